"""Build the Lightning Trainer of a run."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.fabric.plugins.environments.slurm import SLURMEnvironment
from lightning.fabric.plugins.environments.torchelastic import TorchElasticEnvironment
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.strategies import DDPStrategy

from sdf_at._core.checks import check_counts
from sdf_at._core.errors import InputError
from sdf_at.runs.train.checkpoints import AtomicCheckpointIO
from sdf_at.runs.train.progress import PhaseProgressBar
from sdf_at.training import CpuBatchNormSync

# Processes meet after each batch of a measurement; AutoAttack on a large model can take hours.
_COLLECTIVE_TIMEOUT = timedelta(hours=6)


def runs_on_cpu(options: Mapping[str, Any]) -> bool:
    accelerator = options["accelerator"]
    return accelerator == "cpu" or (accelerator == "auto" and not torch.accelerator.is_available())


def build_trainer(
    options: Mapping[str, Any], callbacks: Sequence[Callback], *, mixed_precision: bool
) -> Trainer:
    """`options` are the user's Trainer arguments. What they leave open is chosen here."""
    check_counts(accumulate_grad_batches=options["accumulate_grad_batches"])
    chosen, on_cpu = dict(options), runs_on_cpu(options)
    chosen["callbacks"] = [*callbacks, *_as_list(options["callbacks"])]
    has_bar = any(isinstance(callback, ProgressBar) for callback in chosen["callbacks"])
    if options["enable_progress_bar"] is not False and not has_bar:
        chosen["callbacks"].append(PhaseProgressBar())
    chosen["plugins"] = [AtomicCheckpointIO(), *_as_list(options["plugins"])]
    if SLURMEnvironment.detect() and not TorchElasticEnvironment.detect():
        # Lightning's requeue saves inside the signal handler, in the middle of a step.
        chosen["plugins"].append(SLURMEnvironment(auto_requeue=False))
    if _processes(options, on_cpu) > 1:
        if options["strategy"] in ("auto", "ddp"):
            chosen["strategy"] = DDPStrategy(timeout=_COLLECTIVE_TIMEOUT)
        if on_cpu and options["sync_batchnorm"]:
            chosen["sync_batchnorm"] = False
            chosen["plugins"].append(CpuBatchNormSync())
    if options["precision"] is None and mixed_precision:
        chosen["precision"] = _fastest_precision(on_cpu)
    if str(options["precision"]).startswith(("64", "16-true", "bf16-true", "transformer")):
        raise InputError("trainer.precision is 32, 16-mixed or bf16-mixed: attacks need float32.")
    try:
        return Trainer(**chosen, logger=False)
    except (MisconfigurationException, ValueError, RuntimeError) as error:
        raise InputError(f"The trainer settings do not work here: {error}") from error


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _processes(options: Mapping[str, Any], on_cpu: bool) -> int:
    devices = options["devices"]
    if str(devices) in ("auto", "-1"):
        devices = 1 if on_cpu else torch.accelerator.device_count()
    elif isinstance(devices, str):
        devices = int(devices) if devices.isdecimal() else devices.strip(",").split(",")
    return int(options["num_nodes"]) * (devices if isinstance(devices, int) else len(devices))


def _fastest_precision(on_cpu: bool) -> str:
    """Half precision only where the hardware has instructions for it: emulating it is slower."""
    if on_cpu:
        native = torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()  # noqa: SLF001
        return "bf16-mixed" if native else "32-true"
    if not torch.cuda.is_available() or torch.cuda.get_device_capability() < (7, 0):
        return "32-true"
    return "bf16-mixed" if torch.cuda.is_bf16_supported(including_emulation=False) else "16-mixed"
