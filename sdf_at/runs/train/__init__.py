"""A training run: its assembly, its folder and its logs."""

from sdf_at.runs.train.assembly import assemble as assemble
from sdf_at.runs.train.run_folder import Resumed as Resumed
from sdf_at.runs.train.wandb_log import WandbSettings as WandbSettings
