"""What a run says of itself before it starts."""

import math
import shutil
import sys
import textwrap
from collections.abc import Sequence

import torch
from lightning import LightningDataModule, Trainer

from sdf_at._core.hardware import MIXED_PRECISIONS, native_half_precision
from sdf_at._core.text import say
from sdf_at._core.threat import threat_models
from sdf_at.data import DataDescription, ImageData
from sdf_at.experiment.config import TrainConfig
from sdf_at.experiment.resume import Resumed
from sdf_at.experiment.time_estimate import Estimate
from sdf_at.models import Classifier
from sdf_at.report import describe_class, describe_normalisation, format_duration
from sdf_at.training import AdversarialTraining
from sdf_at.training.callbacks import MeasuringCallback, MinimumNormCallback

_SECONDS_WORTH_A_NOTICE = 2 * 3600
_LABEL_WIDTH = 15
_PRECISIONS = {"32-true": "float32", "16-mixed": "fp16, mixed", "bf16-mixed": "bf16, mixed"}


def print_summary(
    config: TrainConfig,
    trainer: Trainer,
    module: AdversarialTraining,
    data: LightningDataModule,
    described: DataDescription,
    measurements: Sequence[MeasuringCallback],
    resumed: Resumed | None,
    choices: Sequence[str],
) -> None:
    if not trainer.is_global_zero:
        return
    card, epochs_done = module.model.card, resumed.epochs if resumed else 0
    _print_row("Devices", _devices(trainer))
    _print_row("Precision", _precision(trainer))
    _print_row("Data", _data(data, described))
    _print_row("Model", _model(module.model))
    _print_row("Normalisation", describe_normalisation(card.mean, card.std))
    _print_row("Threat model", ", ".join(map(str, threat_models(card.threat))))
    _print_row("Training", _phases(module, epochs_done))
    if config.ema:
        _print_row(
            "Weight average", f"decay {config.ema}, after a warm-up. It is measured and saved"
        )
    if choices:
        _print_row("Chosen", f"from the data: {'; '.join(choices)}. A flag overrides any of them")
    _print_row(
        "Validation", _validation(module, measurements) if trainer.limit_val_batches else "none"
    )


def print_expected_time(
    trainer: Trainer, module: AdversarialTraining, estimate: Estimate, is_resumed: bool
) -> None:
    final = f"{format_expected(estimate.final)} for the final evaluation"
    total = sum(estimate)
    if math.isnan(estimate.final):
        text = "unknown, as a step could not be timed on a copy of the model"
    elif math.isnan(total):
        text = f"unknown, as the data has no length; roughly {final}"
    else:
        text = f"roughly {format_duration(total)}, with {final}{_at_most_steps(module, estimate)}"
    _print_row("Expected time", text)
    is_on_cpu = trainer.strategy.root_device.type == "cpu"
    if total > _SECONDS_WORTH_A_NOTICE and is_on_cpu and not is_resumed:
        say(
            "There is no GPU in use. Press Ctrl-C to stop. For a two-minute tour, run with",
            "--config quickstart; for CIFAR-10 on a laptop, with --config cifar10-cpu.",
        )


def _print_row(label: str, text: str) -> None:
    width = shutil.get_terminal_size().columns - 1 if sys.stdout.isatty() else sys.maxsize
    lines = textwrap.wrap(
        text, max(width - _LABEL_WIDTH, 20), break_long_words=False, break_on_hyphens=False
    )
    say(label.ljust(_LABEL_WIDTH) + lines[0], *(" " * _LABEL_WIDTH + line for line in lines[1:]))


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _devices(trainer: Trainer) -> str:
    device, processes = trainer.strategy.root_device, trainer.world_size
    nodes = f", on {trainer.num_nodes} nodes" if trainer.num_nodes > 1 else ""
    if device.type == "cpu":
        threads = _count(torch.get_num_threads(), "thread")
        return (
            f"CPU, {processes} processes of {threads}{nodes}"
            if processes > 1
            else f"CPU, {threads}"
        )
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type.upper()
    indices = ", ".join(f"{device.type}:{index}" for index in trainer.device_ids)
    return f"{processes} x {name} ({indices}){nodes}"


def _precision(trainer: Trainer) -> str:
    name = _PRECISIONS.get(trainer.precision, trainer.precision)
    if name == "float32":
        return name
    dtype = MIXED_PRECISIONS.get(trainer.precision)
    is_native = dtype in native_half_precision(trainer.strategy.root_device.type)
    slow = "" if is_native else ". This device lacks that precision, so float32 may be faster"
    return f"{name}; measurements in float32{slow}"


def _data(data: LightningDataModule, described: DataDescription) -> str:
    count = described.train_images
    images = "images" if count is None else _count(count, "training image")
    text = f"{images} of {'x'.join(map(str, described.shape))}, {described.classes} classes"
    if isinstance(data, ImageData):
        return f"{data.root or data.dataset}: {text}, batches of {data.batch_size}"
    return f"{type(data).__name__}: {text}"


def _model(model: Classifier) -> str:
    described = model.card.architecture or {"class_path": type(model.network).__name__}
    parameters = sum(parameter.numel() for parameter in model.parameters())
    return f"{describe_class(described)}, {_count(parameters, 'parameter')}"


def _phases(module: AdversarialTraining, epochs_done: int) -> str:
    adversary, phases = module.adversary, []
    if module.clean.epochs:
        phases.append(_count(module.clean.epochs, "clean epoch"))
    if module.adversarial.epochs:
        epochs = _count(module.adversarial.epochs, "epoch")
        norms = " and ".join(track.adversary.norm for track in module.curriculum.tracks)
        phases.append(f"{epochs} against {type(adversary).__name__} in {norms}")
        phases[-1] += f", with the loss {type(module.objective).__name__}"
        if module.ramp:
            phases[-1] += f" and the radius ramped over {module.ramp:.0%} of them"
    return ", then ".join(phases) + (f"; {epochs_done} done" if epochs_done else "")


def _validation(module: AdversarialTraining, measurements: Sequence[MeasuringCallback]) -> str:
    for one in measurements:
        if isinstance(one, MinimumNormCallback) and one.samples:
            threats = one.validated_at(module.threats)
            return f"clean accuracy, and an estimate of robust accuracy at {threats}"
    return "clean accuracy"


def _at_most_steps(module: AdversarialTraining, estimate: Estimate) -> str:
    steps, most = module.adversary.first_steps, module.adaptive_steps
    if most <= steps:
        return ""
    adversarial = estimate.adversarial * (2 * most + 3) / (2 * steps + 3)
    longest = sum(estimate._replace(adversarial=adversarial))
    return f"; up to {format_duration(longest)} if the adversary needs all {most} steps"


def format_expected(seconds: float) -> str:
    return "unknown" if math.isnan(seconds) else format_duration(seconds)
