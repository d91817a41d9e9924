"""From parsed settings to a run that is ready to start. Every check on input happens here."""

import json
import warnings
from collections.abc import Callable
from typing import Any

from jsonargparse import Namespace
from lightning import Callback, seed_everything
from lightning.pytorch.callbacks import EMAWeightAveraging
from torch import nn

from sdf_at._core.checks import check_seed
from sdf_at._core.errors import InputError
from sdf_at.data import DataDescription, ImageData, describe_data
from sdf_at.models import Classifier
from sdf_at.report import format_duration
from sdf_at.runs.train.checkpoints import KeepCheckpoints
from sdf_at.runs.train.cpu_estimate import estimate_seconds
from sdf_at.runs.train.first_contact import adapt_to_model
from sdf_at.runs.train.run import Run
from sdf_at.runs.train.run_folder import Resumed
from sdf_at.runs.train.starting_model import Origin, fit_to_classes, trained_on
from sdf_at.runs.train.trainer import build_trainer, runs_on_cpu
from sdf_at.training import AdversarialTraining
from sdf_at.training.callbacks import (
    AutoAttackCallback,
    MeasuringCallback,
    SeedEachEpoch,
    StopOnDivergence,
)

_SECONDS_WORTH_A_NOTICE = 2 * 3600


def assemble(
    config: Namespace, instantiate: Callable[[Namespace], Namespace], resumed: Resumed | None
) -> Run:
    """Settings, then the data's description, then the model, the module and the trainer."""
    _check(config, resumed.epochs if resumed else 0)
    seed_everything(config.seed, verbose=False)
    origin = Origin.of(config, resumed)
    card = origin.card
    data = ImageData(**config.data).for_model(card.image_size, card.crop_share, card.interpolation)
    description = describe_data(data)

    sized = _sized(config, description)
    parts = instantiate(sized)
    if (configured := parts.model.network) is not None:
        _keep_init_args(configured, sized.model.network)
    model = fit_to_classes(origin.model(configured), description)
    options: dict[str, Any] = {**vars(parts.model), "network": model, "mean": None, "std": None}
    module = AdversarialTraining(**options)
    for note in adapt_to_model(module, description):
        warnings.warn(note, stacklevel=1)

    measurements = _measurements(parts.callbacks)
    nearest = parts.callbacks.minimum_norm
    checkpoints = KeepCheckpoints(nearest.norm if nearest.samples else None)
    callbacks: list[Callback] = [SeedEachEpoch(config.seed), StopOnDivergence(), *measurements]
    if config.ema:
        callbacks.append(EMAWeightAveraging(decay=config.ema))
    trainer_options = {**vars(parts.trainer)}
    if trainer_options["max_epochs"] is None:
        trainer_options["max_epochs"] = module.clean.epochs + module.adversarial.epochs
    trainer = build_trainer(
        trainer_options, [*callbacks, checkpoints], mixed_precision=config.mixed_precision
    )
    if trainer.is_global_zero and runs_on_cpu(trainer_options) and resumed is None:
        _announce_time(module, description)

    data.setup("fit")  # Last, as it may download. Only now are a standard set's classes named.
    data.batch_size_for(trainer.world_size * trainer.accumulate_grad_batches)
    module.model.card = trained_on(module.model.card, describe_data(data))
    settings = _as_used(sized, model, configured)
    return Run(settings, trainer, module, data, checkpoints, measurements, parts.wandb, resumed)


def _check(config: Namespace, epochs_done: int) -> None:
    clean_epochs = 0 if config.finetune is not None else config.model.clean.epochs
    epochs, limit = clean_epochs + config.model.adversarial.epochs, config.trainer.max_epochs
    if epochs == 0:
        skipped = " --finetune skips the clean phase." if config.finetune is not None else ""
        raise InputError(f"There are no epochs to train: set model.adversarial.epochs.{skipped}")
    if (planned := limit if limit is not None and 0 <= limit < epochs else epochs) < epochs_done:
        raise InputError(
            f"The checkpoint has {epochs_done} epochs behind it, but these settings end after "
            f"{planned}. Raise the epochs, or start from its weights with --finetune alone."
        )
    if config.finetune is None and (config.finetune_mean or config.finetune_std):
        raise InputError("finetune_mean and finetune_std need --finetune; otherwise, model.mean.")
    check_seed(config.seed)
    if config.ema is not None and not 0 <= config.ema < 1:
        raise InputError(f"ema is a decay below 1, such as 0.995, not {config.ema}.")
    if config.model.network is None and config.finetune is None:
        raise InputError("model.network is empty: name a class, or use --finetune.")


def _sized(config: Namespace, data: DataDescription) -> Namespace:
    """The settings, with those arguments of the network that are the data's to set."""
    sized = config.clone()
    network = sized.model.network
    sizes = {"classes": data.classes, "channels": data.shape[0], "image_size": data.shape[1]}
    for name, size in sizes.items():
        if network is not None and name in network.get("init_args", {}):
            network.init_args[name] = size
    if sized.finetune is not None:
        sized.model.clean.epochs = 0
    return sized


def _as_used(config: Namespace, model: Classifier, configured: nn.Module | None) -> Namespace:
    """The settings, with the architecture and normalisation that the run really has."""
    used = config.clone()
    if model.network is not configured:
        described = model.card.architecture
        used.model.network = described and Namespace(
            class_path=described["class_path"], init_args=Namespace(**described["init_args"])
        )
    used.model.mean, used.model.std = model.card.mean, model.card.std
    return used


def _measurements(callbacks: Namespace) -> list[MeasuringCallback[Any]]:
    suites = [
        AutoAttackCallback(norm=norm, **callbacks[f"autoattack_{norm}"]) for norm in ("l2", "linf")
    ]
    return [callbacks.minimum_norm, *suites, callbacks.curvature]


def _keep_init_args(network: nn.Module, settings: Namespace) -> None:
    """Let a user's own class be rebuilt from a checkpoint, if its arguments are plain values."""
    init_args = settings.get("init_args", Namespace()).as_dict()
    if "class_path" not in json.dumps(init_args, default=lambda _: "class_path"):
        vars(network).setdefault("init_args", init_args)


def _announce_time(module: AdversarialTraining, data: DataDescription) -> None:
    seconds = estimate_seconds(module, data)
    if seconds > _SECONDS_WORTH_A_NOTICE:
        print(
            f"There is no GPU in use: on this CPU, training would take roughly "
            f"{format_duration(seconds)}. Press Ctrl-C to stop.\nFor a two-minute tour, run with "
            "--config quickstart; for CIFAR-10 on a laptop, with --config cifar10-cpu.",
            flush=True,
        )
