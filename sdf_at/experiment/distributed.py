"""How a run's processes start: the strategy, and what torchrun or SLURM has given the job."""

import math
import multiprocessing
import os
import warnings
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.plugins.environments.cluster_environment import ClusterEnvironment
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.fabric.plugins.environments.slurm import SLURMEnvironment
from lightning.fabric.plugins.environments.torchelastic import TorchElasticEnvironment
from lightning.pytorch.strategies import (
    DDPStrategy,
    DeepSpeedStrategy,
    SingleDeviceStrategy,
    Strategy,
    StrategyRegistry,
)
from torch.distributed.constants import default_pg_timeout

from sdf_at._core.errors import InputError
from sdf_at._core.model_access import modes_of, set_modes
from sdf_at.training import AdversarialTraining

# Processes meet after each batch of a measurement; AutoAttack on a large model can take hours.
_COLLECTIVE_TIMEOUT = timedelta(hours=6)
_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # SLURM numbers a job script's and salloc's steps from here.


def runs_on_cpu(options: Mapping[str, Any]) -> bool:
    accelerator = options["accelerator"]
    return accelerator == "cpu" or (accelerator == "auto" and not torch.accelerator.is_available())


def devices_a_node(options: Mapping[str, Any]) -> int:
    devices = options["devices"]
    if str(devices) in ("auto", "-1"):
        return 1 if runs_on_cpu(options) else torch.accelerator.device_count()
    if isinstance(devices, str):
        devices = int(devices) if devices.isdecimal() else devices.strip(",").split(",")
    return devices if isinstance(devices, int) else len(devices)


def may_skip_weights(module: AdversarialTraining, shape: tuple[int, ...]) -> bool:
    """Whether a weight has no part in the logits, as a spare head or an objective's own has not."""
    weights = [weight for weight in module.parameters() if weight.requires_grad]
    modes = modes_of(module)
    with torch.random.fork_rng([]):
        logits = module.eval()(torch.rand(2, *shape))
    set_modes(module, modes)
    logits.sum().backward()
    is_skipped = any(weight.grad is None for weight in weights)
    module.zero_grad()
    return is_skipped


def choose_strategy(
    asked: str | Strategy, processes: int, finds_unused: bool = False
) -> str | Strategy:
    """One device, or any DDP that starts its processes as commands, with our long timeout."""
    if asked == "auto" and processes == 1:
        return asked
    if asked in ("auto", "ddp"):
        return DDPStrategy(timeout=_COLLECTIVE_TIMEOUT, find_unused_parameters=finds_unused)
    if isinstance(asked, Strategy):
        name, kind, settings = type(asked).__name__, type(asked), vars(asked)
    elif asked in StrategyRegistry:
        entry = StrategyRegistry[asked]
        name, kind, settings = asked, entry["strategy"], entry["init_params"]
    else:
        raise InputError(f"trainer.strategy {asked} is unknown. Use auto or ddp.")
    if issubclass(kind, SingleDeviceStrategy) and processes == 1:
        return asked
    if not issubclass(kind, DDPStrategy) or issubclass(kind, DeepSpeedStrategy):
        raise InputError(
            f"trainer.strategy {name} cannot work: each of the {processes} process(es) attacks "
            "for as long as its images need, so each must hold the whole model. Use ddp."
        )
    if settings.get("start_method", settings.get("_start_method", "popen")) != "popen":
        cure = "ddp" + "".join(name.partition("_find_unused_parameters_")[1:])
        raise InputError(
            f"trainer.strategy {name} trains in processes that end before the run's logs, export "
            f"and final evaluation are done. Use --trainer.strategy {cure}: it trains the same."
        )
    if isinstance(asked, str):
        return kind(**settings, timeout=_COLLECTIVE_TIMEOUT)
    if settings["_timeout"] == default_pg_timeout:  # There is no public way to set it.
        settings["_timeout"] = _COLLECTIVE_TIMEOUT
    return asked


def fit_to_launcher(options: Mapping[str, Any]) -> tuple[Any, list[ClusterEnvironment]]:
    """The `devices` to use under torchrun or SLURM, and any cluster plugin that they need."""
    devices, count, nodes = options["devices"], devices_a_node(options), options["num_nodes"]
    if TorchElasticEnvironment.detect():
        if (started := TorchElasticEnvironment().world_size()) != count * nodes:
            raise InputError(
                f"torchrun started {started} process(es), but the settings ask for {count} "
                f"device(s) on {nodes} node(s). Set --trainer.devices to its --nproc-per-node, "
                "and --trainer.num_nodes to its --nnodes."
            )
        return devices, []
    if not SLURMEnvironment.detect():
        return devices, []
    gpus = 0 if runs_on_cpu(options) else torch.accelerator.device_count()
    return fit_to_slurm(devices, count, nodes, gpus)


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
