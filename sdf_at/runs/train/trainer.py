"""Build the Lightning Trainer of a run."""

from collections.abc import Mapping, Sequence
from typing import Any

from lightning import Callback, Trainer
from lightning.fabric.plugins.environments.cluster_environment import ClusterEnvironment
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.plugins import LayerSync

from sdf_at._core.checks import check_counts
from sdf_at._core.errors import InputError
from sdf_at._core.hardware import MIXED_PRECISIONS, native_half_precision
from sdf_at.runs.gpus import check_gpu, check_gpu_driver
from sdf_at.runs.train.checkpoints import AtomicCheckpointIO
from sdf_at.runs.train.cores import WarnOfTooFewCores
from sdf_at.runs.train.kernels import TuneKernels
from sdf_at.runs.train.launch import choose_strategy, devices_a_node, fit_to_launcher, runs_on_cpu
from sdf_at.runs.train.progress import PhaseProgressBar
from sdf_at.runs.train.stopping import HoldLifeline
from sdf_at.runs.train.throughput import LogThroughput
from sdf_at.training import BatchNormSync


def build_trainer(
    options: Mapping[str, Any], callbacks: Sequence[Callback], *, mixed_precision: bool
) -> Trainer:
    """`options` are the user's Trainer arguments. What they leave open is chosen here."""
    check_counts(accumulate_grad_batches=options["accumulate_grad_batches"])
    if options["accelerator"] != "cpu":
        check_gpu_driver()
    chosen, on_cpu = dict(options), runs_on_cpu(options)
    first = [WarnOfTooFewCores(), LogThroughput()]
    chosen["callbacks"] = [*first, *callbacks, *_as_list(options["callbacks"])]
    has_bar = any(isinstance(callback, ProgressBar) for callback in chosen["callbacks"])
    if options["enable_progress_bar"] is not False and not has_bar:
        chosen["callbacks"].append(PhaseProgressBar())
    if not on_cpu and options["benchmark"] is None and not options["deterministic"]:
        chosen["callbacks"].append(TuneKernels())
    chosen["plugins"] = [AtomicCheckpointIO(), *_as_list(options["plugins"])]
    if options["precision"] is None and mixed_precision:
        chosen["precision"] = _fastest_precision(on_cpu)
    if str(options["precision"]).startswith(("64", "16-true", "bf16-true", "transformer")):
        raise InputError("trainer.precision is 32, 16-mixed or bf16-mixed: attacks need float32.")
    try:
        _spread_over_processes(chosen)
        trainer = Trainer(**chosen, logger=False)
    except InputError:
        raise
    except (MisconfigurationException, ValueError, RuntimeError) as error:
        raise InputError(f"The trainer settings do not work here: {error}") from error
    check_gpu(trainer.strategy.root_device)
    return trainer


def _spread_over_processes(chosen: dict[str, Any]) -> None:
    if not any(isinstance(plugin, ClusterEnvironment) for plugin in chosen["plugins"]):
        chosen["devices"], cluster = fit_to_launcher(chosen)
        chosen["plugins"] += cluster
    processes = chosen["num_nodes"] * devices_a_node(chosen)
    chosen["strategy"] = choose_strategy(chosen["strategy"], processes)
    chosen["callbacks"][:0] = [HoldLifeline()] * (processes > 1)  # First: another's hook may hang.
    if chosen["sync_batchnorm"] and not any(isinstance(p, LayerSync) for p in chosen["plugins"]):
        chosen["sync_batchnorm"] = False
        chosen["plugins"] += [BatchNormSync()] if processes > 1 else []


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _fastest_precision(on_cpu: bool) -> str:
    names = {dtype: name for name, dtype in MIXED_PRECISIONS.items()}
    native = native_half_precision("cpu" if on_cpu else "cuda")
    return names[native[0]] if native else "32-true"
