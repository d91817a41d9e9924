"""How a run's processes start: the strategy, and whether a launcher started the right number."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import torch
from lightning.fabric.plugins.environments.cluster_environment import ClusterEnvironment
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
from sdf_at.runs.train.slurm import fit_to_slurm

# Processes meet after each batch of a measurement; AutoAttack on a large model can take hours.
_COLLECTIVE_TIMEOUT = timedelta(hours=6)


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


def choose_strategy(asked: str | Strategy, processes: int) -> str | Strategy:
    """One device, or any DDP that starts its processes as commands, with our long timeout."""
    if asked == "auto":
        return DDPStrategy(timeout=_COLLECTIVE_TIMEOUT) if processes > 1 else asked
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
            f"and closing evaluation are done. Use --trainer.strategy {cure}: it trains the same."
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
