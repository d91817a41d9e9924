"""Fit a run to the tasks that SLURM started, or say what to change in the job."""

import math
import os
import warnings
from typing import Any

from lightning.fabric.plugins.environments.cluster_environment import ClusterEnvironment
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.fabric.plugins.environments.slurm import SLURMEnvironment

from sdf_at._core.errors import InputError

_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # SLURM numbers a job script's and salloc's steps from here.


def fit_to_slurm(
    devices: Any, count: int, nodes: int, gpus: int
) -> tuple[Any, list[ClusterEnvironment]]:
    """The setting `devices` stands for `count` on each node. `gpus` is 0 for a run on CPUs."""
    cure = f"`#SBATCH --nodes={nodes} --ntasks-per-node={count}`"
    tasks, is_srun = int(os.environ["SLURM_NTASKS"]), is_started_by_srun()
    if count * nodes == 1 and not is_srun:
        return devices, [LightningEnvironment()]  # One process, whatever the job holds.
    job_nodes = int(os.environ.get("SLURM_NNODES", nodes))
    tasks_a_node = math.ceil(tasks / job_nodes)
    if is_srun and gpus and tasks_a_node > gpus:
        raise InputError(_too_few_gpus(tasks_a_node, gpus))
    if devices == "auto" and (is_srun or tasks == nodes == 1):
        if tasks_a_node < count:
            some, verb = ("one", "is") if tasks_a_node == 1 else (tasks_a_node, "are")
            used = f"{some} of the {count} GPUs {verb}"
            warnings.warn(
                f"SLURM started too few tasks, so {used} used. For all of them, put {cure} in the "
                "job script, and start the command with srun.",
                stacklevel=1,
            )
        devices = count = tasks_a_node
    if count * nodes > 1 and not is_srun:
        raise InputError(
            f"The settings ask for {count * nodes} processes, and under SLURM only srun starts "
            f"them. Put srun before the command, and {cure} in the job script."
        )
    is_uneven = "," in os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")
    if (tasks, job_nodes) != (count * nodes, nodes) or is_uneven:
        raise InputError(
            f"SLURM runs {tasks} task(s) on {job_nodes} node(s), which does not match the "
            f"settings' {count} device(s) on each of {nodes} node(s). Each device needs a task. "
            f"Put {cure} in the job script, or change --trainer.devices and --trainer.num_nodes."
        )
    # Lightning's requeue saves inside the signal handler, in the middle of a step.
    return devices, [_CheckedSlurm(auto_requeue=False)]


def is_started_by_srun() -> bool:
    return int(os.environ.get("SLURM_STEP_ID", _FIRST_SPECIAL_STEP)) in range(_FIRST_SPECIAL_STEP)


def _too_few_gpus(tasks_a_node: int, gpus: int) -> str:
    cause = f"SLURM runs {tasks_a_node} tasks on a node, but this one sees {gpus} GPU(s)."
    if "SLURM_GPUS_PER_TASK" in os.environ or "SLURM_GPU_BIND" in os.environ:
        return (
            f"{cause} --gpus-per-task and --gpu-bind hide the other tasks' GPUs, which each must "
            f"see. Ask for --gpus-per-node={tasks_a_node} in their place."
        )
    return (
        f"{cause} Each task needs a GPU of its own. For more cores and not more GPUs, ask for "
        f"--ntasks-per-node={gpus} --cpus-per-task={tasks_a_node // gpus}."
    )


class _CheckedSlurm(SLURMEnvironment):
    """Lightning's own checks refuse `--ntasks`, and go by the whole job's layout, not srun's."""

    @staticmethod
    def _validate_srun_variables() -> None:
        pass

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        pass
