"""Build the Lightning Trainer of a run, and fit with it."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any, cast

from lightning import Callback, LightningDataModule, Trainer
from lightning.fabric.plugins.environments.cluster_environment import ClusterEnvironment
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.plugins import LayerSync
from torch.optim import Optimizer

from sdf_at._core.checks import check_counts
from sdf_at._core.errors import InputError
from sdf_at._core.hardware import MIXED_PRECISIONS, native_half_precision
from sdf_at.data import DataDescription, ImageData
from sdf_at.evaluation import is_out_of_memory, tf32
from sdf_at.experiment.building import built_arguments
from sdf_at.experiment.callbacks import (
    AverageWeights,
    ExactResume,
    RefuseUnevenShards,
    StopOnDivergence,
    TuneKernels,
)
from sdf_at.experiment.checkpoints import AtomicCheckpointIO, KeepCheckpoints
from sdf_at.experiment.config import TrainConfig
from sdf_at.experiment.distributed import (
    WarnOfTooFewCores,
    choose_strategy,
    devices_a_node,
    fit_to_launcher,
    may_skip_weights,
    runs_on_cpu,
)
from sdf_at.experiment.progress import PhaseProgressBar
from sdf_at.experiment.rehearsal import images_a_batch
from sdf_at.experiment.resume import Resumed
from sdf_at.experiment.stopping import HoldLifeline
from sdf_at.experiment.throughput import LogThroughput
from sdf_at.models import read_pickled
from sdf_at.runs.gpus import check_gpu, check_gpu_driver
from sdf_at.runs.threads import choose_threads
from sdf_at.training import AdversarialTraining
from sdf_at.training.optimizers import check_clipping
from sdf_at.training.sync_batch_norm import BatchNormSync


def build_trainer(
    config: TrainConfig,
    module: AdversarialTraining,
    shape: tuple[int, ...],
    watchers: Sequence[Callback],
    checkpoints: KeepCheckpoints,
) -> Trainer:
    """With the user's arguments. What they leave open is chosen here. Its loggers come later."""
    options = built_arguments(Trainer, {**config.trainer, "logger": False})
    check_counts(accumulate_grad_batches=options["accumulate_grad_batches"])
    if options["accelerator"] != "cpu":
        check_gpu_driver()
    if options["max_epochs"] is None:
        options["max_epochs"] = config.epochs
    if options["precision"] is None and config.mixed_precision:
        options["precision"] = _fastest_precision(runs_on_cpu(options))
    if str(options["precision"]).startswith(("64", "16-true", "bf16-true", "transformer")):
        raise InputError("trainer.precision is 32, 16-mixed or bf16-mixed: attacks need float32.")
    options["callbacks"] = _callbacks(config, options, watchers, checkpoints)
    options["plugins"] = [AtomicCheckpointIO(), *_as_list(options["plugins"])]
    try:
        _spread_over_processes(options, module, shape)
        trainer = Trainer(**options)
    except InputError:
        raise
    except (MisconfigurationException, ValueError, RuntimeError) as error:
        raise InputError(f"The trainer settings do not work here: {error}") from error
    check_gpu(trainer.strategy.root_device)
    _check_optimizer(module, trainer)
    return trainer


def fit(
    trainer: Trainer,
    module: AdversarialTraining,
    data: LightningDataModule,
    resumed: Resumed | None,
) -> None:
    checkpoint = resumed.checkpoint if resumed else None
    try:
        # torch gives TF32 to a GPU's convolutions by default, but not to its matrix products.
        with tf32(True) if trainer.strategy.root_device.type == "cuda" else nullcontext():
            trainer.fit(module, datamodule=data, ckpt_path=checkpoint)
    except (MisconfigurationException, RuntimeError) as error:
        if is_out_of_memory(error):
            raise InputError(_out_of_memory(trainer, data)) from error
        # Lightning finds a monitored key missing only now. EarlyStopping has no error class.
        if isinstance(error, RuntimeError) and not str(error).startswith("Early stopping"):
            raise
        raise InputError(str(error).partition(" HINT:")[0]) from error
    if resumed and checkpoint and trainer.global_step == resumed.steps:
        # With no epoch left, Lightning never swaps a weight average in. The file holds it.
        module.load_state_dict(read_pickled(checkpoint)["state_dict"])


def _out_of_memory(trainer: Trainer, data: LightningDataModule) -> str:
    cure = f"--trainer.accumulate_grad_batches {2 * trainer.accumulate_grad_batches}"
    if not isinstance(data, ImageData):
        cure += ", and halve your DataModule's batch"
    return (
        f"A training step does not fit in the device's memory. To train on the same batches in "
        f"smaller parts, add {cure}."
    )


def threads_for(
    trainer: Trainer, module: AdversarialTraining, data: LightningDataModule, known: DataDescription
) -> int | None:
    if trainer.strategy.root_device.type != "cpu":
        return None
    batch_size = images_a_batch(trainer, data)
    return choose_threads(module.model, known.shape, batch_size, trainer.num_devices)


def _callbacks(
    config: TrainConfig,
    options: Mapping[str, Any],
    watchers: Sequence[Callback],
    checkpoints: KeepCheckpoints,
) -> list[Callback]:
    callbacks = [WarnOfTooFewCores(), LogThroughput(), ExactResume(config.seed), StopOnDivergence()]
    callbacks += watchers
    if config.ema:
        callbacks.append(AverageWeights(config.ema))
    # Our checkpoints come after the user's callbacks, so they hold what those made of the epoch.
    callbacks += [*_as_list(options["callbacks"]), checkpoints]
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if options["enable_progress_bar"] is not False and not has_bar:
        callbacks.append(PhaseProgressBar())
    if not runs_on_cpu(options) and options["benchmark"] is None and not options["deterministic"]:
        callbacks.append(TuneKernels())
    return callbacks


def _spread_over_processes(
    options: dict[str, Any], module: AdversarialTraining, shape: tuple[int, ...]
) -> None:
    if not any(isinstance(plugin, ClusterEnvironment) for plugin in options["plugins"]):
        options["devices"], cluster = fit_to_launcher(options)
        options["plugins"] += cluster
    processes = options["num_nodes"] * devices_a_node(options)
    finds_unused = processes > 1 and may_skip_weights(module, shape)
    options["strategy"] = choose_strategy(options["strategy"], processes, finds_unused)
    if processes > 1:
        options["callbacks"].insert(0, HoldLifeline())  # First: another's hook may hang.
        options["callbacks"].insert(1, RefuseUnevenShards())
    if options["sync_batchnorm"] and not any(isinstance(p, LayerSync) for p in options["plugins"]):
        options["sync_batchnorm"] = False
        if processes > 1:
            options["plugins"].append(BatchNormSync())


def _check_optimizer(module: AdversarialTraining, trainer: Trainer) -> None:
    """Build the configured optimiser and scheduler once, so that a bad one is refused early."""
    if type(module).configure_optimizers is AdversarialTraining.configure_optimizers:
        with warnings.catch_warnings(action="ignore"):  # They come when it is built for use.
            optimizer = cast(Optimizer, module.configure_optimizers())
            module.build_schedule(optimizer)
        check_clipping(optimizer, trainer)


def _as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


def _fastest_precision(on_cpu: bool) -> str:
    names = {dtype: name for name, dtype in MIXED_PRECISIONS.items()}
    native = native_half_precision("cpu" if on_cpu else "cuda")
    return names[native[0]] if native else "32-true"
