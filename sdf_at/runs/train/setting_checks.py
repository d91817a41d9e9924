"""Refuse settings that cannot work together, before a run starts."""

import warnings
from collections.abc import Collection

from jsonargparse import Namespace
from torch import nn

from sdf_at._core.checks import check_counts, check_seed, check_sizes
from sdf_at._core.errors import InputError
from sdf_at.runs.train.run_folder import Resumed


def clean_epochs_of(config: Namespace) -> int:
    """A recipe's clean phase is meant for a new network, so a fine-tune has a key of its own."""
    return config.model.clean.epochs if config.finetune is None else config.finetune_clean_epochs


def check_settings(config: Namespace, resumed: Resumed | None, typed: Collection[str]) -> None:
    """`typed` holds the keys that were given as flags."""
    epochs_done, card = (resumed.epochs, resumed.card) if resumed else (0, None)
    check_counts(0, finetune_clean_epochs=config.finetune_clean_epochs)
    clean_epochs = clean_epochs_of(config)
    if "model.clean.epochs" in typed and clean_epochs != config.model.clean.epochs:
        warnings.warn(
            f"model.clean.epochs is not used with --finetune. The key finetune_clean_epochs takes "
            f"its place, and is {clean_epochs}.",
            stacklevel=1,
        )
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
    if config.finetune is None and config.finetune_blocks is not None:
        raise InputError(
            "finetune_blocks needs --finetune. Set it to null to train model.network from scratch."
        )
    normalisation = config.model.mean, config.model.std
    # A recipe's own may be for other channels, and then the run's came from its data.
    is_meant = card is not None and (
        {"model.mean", "model.std"} & {*typed}
        or len(card.mean or ()) == len(config.model.mean or card.mean or ())
    )
    if card and is_meant and config.finetune is None and normalisation != (card.mean, card.std):
        raise InputError(
            f"A resumed run keeps its normalisation: model.mean {card.mean} and model.std "
            f"{card.std}. To start another from its weights, use --finetune."
        )
    if config.finetune is None and "finetune_clean_epochs" in typed:
        raise InputError("finetune_clean_epochs needs --finetune; otherwise, model.clean.epochs.")
    check_seed(config.seed)
    if config.ema is not None and not 0 <= config.ema < 1:
        raise InputError(f"ema is a decay below 1, such as 0.995, not {config.ema}.")
    if config.model.network is None and config.finetune is None:
        raise InputError("model.network is empty: name a class, or use --finetune.")
    check_sizes(gradient_clip_val=config.trainer.gradient_clip_val)
    phases = [(config.model.clean, clean_epochs), (config.model.adversarial, epochs - clean_epochs)]
    if config.model.scheduler is not None and any(
        length and (phase.schedule != "steps" or phase.milestones or phase.warmup)
        for phase, length in phases
    ):
        warnings.warn(
            "model.scheduler takes the place of the phases' schedule, milestones and warmup.",
            stacklevel=1,
        )


def check_weights_fit(module: nn.Module, resumed: Resumed | None) -> None:
    """A resumed run keeps its newest settings, so those that cannot load must never be stored."""
    if resumed is None or resumed.checkpoint is None:
        return
    shapes = {key: tuple(value.shape) for key, value in module.state_dict().items()}
    if differing := sorted({key for key, _ in shapes.items() ^ resumed.shapes.items()}):
        raise InputError(
            f"{resumed.checkpoint} does not fit these settings: {differing[0]} is missing or has "
            "another shape. A resumed run keeps its network, its classes and any weights of its "
            "objective. To start another from its weights, use --finetune."
        )
