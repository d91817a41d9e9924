"""What the commands that measure a model do. None of them needs Lightning."""

from sdf_at._core.files import write_text as write_text
from sdf_at.runs.allocator import keep_freed_memory as keep_freed_memory
from sdf_at.runs.defaults import EVALUATION_DEFAULTS as EVALUATION_DEFAULTS
