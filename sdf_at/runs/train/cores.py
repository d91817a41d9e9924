"""Say so when a run's data workers outnumber its cores."""

import multiprocessing
import os
import warnings
from typing import Any

from lightning import Callback, LightningModule, Trainer

from sdf_at.runs.train.slurm import is_started_by_srun


class WarnOfTooFewCores(Callback):
    """Counts the data workers that really run, whoever built the loader."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._others, self._has_looked = set(multiprocessing.active_children()), False

    def on_sanity_check_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._others = set(multiprocessing.active_children())  # Validation's stay, but idle.

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if self._has_looked or not trainer.is_global_zero:
            return
        self._has_looked = True
        workers = len(set(multiprocessing.active_children()) - self._others)
        cores = cores_a_rank(trainer.num_devices)
        if workers > cores:
            cure = f"SLURM for --cpus-per-task={workers}" if "SLURM_JOB_ID" in os.environ else ""
            warnings.warn(
                f"Each device has {workers} data workers but {cores} core(s), so loading may hold "
                f"training up. Ask {cure or 'for more cores'}, or lower --data.workers.",
                stacklevel=1,
            )


def cores_a_rank(ranks_a_node: int) -> int:
    if is_started_by_srun() and (cores := os.environ.get("SLURM_CPUS_PER_TASK")):
        return int(cores)
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(int(os.environ.get("SLURM_CPUS_ON_NODE") or usable or 1) // ranks_a_node, 1)
