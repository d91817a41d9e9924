"""An evaluation: from the command's settings to its results."""

from sdf_at.runs.evaluate.job import Job as Job
from sdf_at.runs.evaluate.settings import Settings as Settings
from sdf_at.runs.evaluate.workers import choose_devices as choose_devices
