"""A training run: its assembly, its folder and its logs."""

from sdf_at.runs.train.assembly import assemble as assemble
from sdf_at.runs.train.own_loggers import RUN_FOLDER as RUN_FOLDER
from sdf_at.runs.train.run_folder import Resumed as Resumed, has_config as has_config
from sdf_at.runs.train.wandb_log import WandbSettings as WandbSettings
