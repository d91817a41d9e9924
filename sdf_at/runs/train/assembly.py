"""From parsed settings to a run that is ready to start. Every check on input happens here."""

import json
from collections.abc import Callable
from typing import Any

from jsonargparse import Namespace
from lightning import Callback, seed_everything
from lightning.pytorch.callbacks import EMAWeightAveraging
from torch import nn

from sdf_at._core.checks import check_seed
from sdf_at._core.errors import InputError
from sdf_at.data import ImageData, Outline
from sdf_at.models import Card, Classifier
from sdf_at.report import format_duration
from sdf_at.runs.train.checkpoints import KeepCheckpoints
from sdf_at.runs.train.cpu_estimate import estimate_seconds
from sdf_at.runs.train.run import Run
from sdf_at.runs.train.run_folder import Resumed
from sdf_at.runs.train.starting_model import fit_to_classes, load_for_finetuning, note_data
from sdf_at.runs.train.trainer import build_trainer, runs_on_cpu
from sdf_at.training import AdversarialTraining
from sdf_at.training.callbacks import AutoAttackCallback, SeedEachEpoch, StopOnDivergence

_SECONDS_WORTH_A_NOTICE = 2 * 3600


def assemble(
    config: Namespace, instantiate: Callable[[Namespace], Namespace], resumed: Resumed | None
) -> Run:
    """`config` is updated to say what the run really uses, such as a fine-tuned architecture."""
    _check(config, resumed.epochs if resumed else 0)
    seed_everything(config.seed, verbose=False)
    data = ImageData(**config.data)
    _size_network(config.model.network, data._outline())
    if config.finetune is not None:
        config.model.clean.epochs = 0
    parts = instantiate(config)
    model = _starting_model(config, parts.model.network, data, resumed)
    options: dict[str, Any] = {**vars(parts.model), "network": model, "mean": None, "std": None}
    module = AdversarialTraining(**options)

    nearest = parts.callbacks.minimum_norm
    suites = [
        AutoAttackCallback(norm=norm, **parts.callbacks[f"autoattack_{norm}"])
        for norm in ("l2", "linf")
    ]
    measurements = [nearest, *suites, parts.callbacks.curvature]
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
        _announce_time(module, data._outline())
    note_data(module.model, data)
    data.setup("fit")
    data._batch_size_for(trainer.world_size * trainer.accumulate_grad_batches)
    return Run(trainer, module, data, checkpoints, measurements, parts.wandb, resumed)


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


def _size_network(network: Namespace | None, outline: Outline) -> None:
    """Arguments with these names are the data's to set."""
    sizes = {
        "classes": outline.classes,
        "channels": outline.shape[0],
        "image_size": outline.shape[1],
    }
    for name, size in sizes.items():
        if network is not None and name in network.get("init_args", {}):
            network.init_args[name] = size


def _starting_model(
    config: Namespace, network: nn.Module | None, data: ImageData, resumed: Resumed | None
) -> Classifier:
    if network is not None:
        _keep_init_args(network, config.model.network)
    if network is not None and resumed is not None and resumed.card is not None:
        model = Classifier(network, resumed.card)
    elif network is not None and config.finetune is None:
        model = Classifier(network, Card(mean=config.model.mean, std=config.model.std))
    else:
        mean, std = config.finetune_mean, config.finetune_std
        model = load_for_finetuning(config.finetune, network, mean, std)
    data._adopt_preprocessing(
        model.card.image_size, model.card.crop_share, model.card.interpolation
    )
    model = fit_to_classes(model, data._outline())
    if model.network is not network:
        described = model.card.architecture
        config.model.network = described and Namespace(
            class_path=described["class_path"], init_args=Namespace(**described["init_args"])
        )
    config.model.mean, config.model.std = model.card.mean, model.card.std
    return model


def _keep_init_args(network: nn.Module, settings: Namespace) -> None:
    """Let a user's own class be rebuilt from a checkpoint, if its arguments are plain values."""
    init_args = settings.get("init_args", Namespace()).as_dict()
    if "class_path" not in json.dumps(init_args, default=lambda _: "class_path"):
        vars(network).setdefault("init_args", init_args)


def _announce_time(module: AdversarialTraining, outline: Outline) -> None:
    seconds = estimate_seconds(module, outline)
    if seconds > _SECONDS_WORTH_A_NOTICE:
        print(
            f"There is no GPU in use: on this CPU, training would take roughly "
            f"{format_duration(seconds)}. Press Ctrl-C to stop.\nFor a two-minute tour, run with "
            "--config quickstart; for CIFAR-10 on a laptop, with --config cifar10-cpu.",
            flush=True,
        )
