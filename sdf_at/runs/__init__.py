"""What the commands do. `train` and `evaluate` each have a face: only one needs Lightning."""

from sdf_at._core.files import write_text as write_text
from sdf_at.runs.allocator import keep_freed_memory as keep_freed_memory
from sdf_at.runs.defaults import EVALUATION_DEFAULTS as EVALUATION_DEFAULTS
