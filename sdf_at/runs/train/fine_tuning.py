"""Open the source of a fine-tune, and decide between what it says and what the settings say.

A config's `model.network`, `model.mean` and `model.std` describe a new network, so the source's
own replace them. The same keys as flags are about this run, and win wherever the weights allow.
Whatever gives way is told.
"""

import inspect
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from jsonargparse import Namespace
from torch import Tensor, nn

from sdf_at._core.errors import InputError
from sdf_at.data import input_channels
from sdf_at.models import (
    ARCHITECTURES,
    Blueprint,
    Card,
    Classifier,
    OpenedModel,
    UnknownArchitectureError,
    WideResNet,
    deepen,
    describe,
    open_model,
)

_NETWORK = "model.network"
_UNSHOWN_ARGUMENTS = ("activation", "activated_shortcut", "mirror")
_NAMES_FOR_CLASSES = {"classes", "num_classes", "n_classes"}
_REMEDIES = {
    "weights": "add #NAME to the file's name",
    "normalisation": "give --finetune_mean and --finetune_std",
    "argument": "give --model.network sdf_at.models.{kind} --model.network.{name} VALUE",
    "transform_input": "export the file with --architecture {network},transform_input=VALUE",
}


class FineTuning:
    """`typed` holds the keys that were given as flags.

    Attributes:
        card: The source's, which says how to resize images.
        given: The user's mean and std, if there are any.
    """

    def __init__(self, config: Namespace, typed: Iterable[str]) -> None:
        self._typed = {key.replace(".init_args", "").removesuffix(".class_path") for key in typed}
        self._configured = config.model.mean, config.model.std
        self._blocks = config.finetune_blocks
        self._open = partial(open_model, config.finetune, trust_card=config.trust_card)
        self._opened: OpenedModel | None = None
        try:
            self._opened = self._open()
            self.card = self._opened.model.card
        except UnknownArchitectureError as error:
            if config.model.network is None:
                raise
            self.card = error.card
        self._resizes = self._opened is not None and config.data.get("image_size") is None
        self.given = config.finetune_mean, config.finetune_std
        if self.given == (None, None) and self._takes_the_flags_normalisation():
            self.given = self._configured

    @property
    def channels(self) -> int | None:
        """Those that the source's network takes, if it is known without the config's."""
        return None if self._opened is None else input_channels(self._opened.model)

    def _takes_the_flags_normalisation(self) -> bool:
        """Half of one is completed from the config, but is never mixed with the source's."""
        flags = {"model.mean", "model.std"} & self._typed
        is_guess = self._opened is not None and self._opened.leaves_open("normalisation")
        return len(flags) == 2 or (bool(flags) and (is_guess or self.card.mean is None))

    def model(
        self,
        configured: nn.Module | None,
        examples: Callable[[Classifier], tuple[Tensor, Tensor] | None],
    ) -> Classifier:
        """`examples` gives images and labels to try a model's guesses on, if there are any."""
        opened = self._in_its_network(configured)
        if self.given != (None, None):
            opened = opened.normalised(*self.given)
        elif None not in self._configured:
            opened.suggest(*self._configured, "the config's")
        images, labels = (examples(opened.model) if opened.has_guesses else None) or (None, None)
        model = opened.settle(images, labels, _REMEDIES, resizing=self._resizes)
        if self._blocks is not None:
            try:
                deepen(model.network, self._blocks)
            except InputError as error:
                raise InputError(f"finetune_blocks is {self._blocks}, but {error}") from None
            model.card = replace(model.card, architecture=describe(model.network))
        model.notes += self._unused_settings(model, configured)
        return model

    def _in_its_network(self, configured: nn.Module | None) -> OpenedModel:
        opened = self._opened
        if configured is None:
            return opened or self._open()
        if opened is None:
            return self._open(architecture=self._blueprint(configured))
        if isinstance(opened.model.network, type(configured)):
            return self._with_its_arguments(opened, configured)
        # A class of the user's own may have the keys of one of ours, and compute something else.
        is_users = type(configured) not in ARCHITECTURES.values() and opened.has_guesses
        if opened.is_from_a_file and (_NETWORK in self._typed or is_users):
            with suppress(InputError):
                return self._open(architecture=self._blueprint(configured))
        return opened

    def _blueprint(self, configured: nn.Module) -> Blueprint:
        """It has the data's classes, so it is sized anew from the weights, if it can be."""
        init_args = getattr(configured, "init_args", None)
        if not isinstance(init_args, dict):
            return Blueprint.of(configured)
        typed = frozenset(self._typed_arguments(configured)) - _NAMES_FOR_CLASSES
        return Blueprint(type(configured), init_args, typed, describes=True)

    def _typed_arguments(self, configured: nn.Module) -> dict[str, Any]:
        """Arguments with a flag of their own, or in a mapping that `--model.network` was given."""
        in_a_mapping = _unusual_arguments(configured) if _NETWORK in self._typed else {}
        init_args = getattr(configured, "init_args", {})
        return in_a_mapping | {
            k: v for k, v in init_args.items() if f"{_NETWORK}.{k}" in self._typed
        }

    def _with_its_arguments(self, opened: OpenedModel, configured: nn.Module) -> OpenedModel:
        if type(configured) not in ARCHITECTURES.values():
            return opened
        typed = self._typed_arguments(configured)
        certain = {name: typed[name] for name in _UNSHOWN_ARGUMENTS if name in typed}
        if isinstance(configured, WideResNet):
            certain["dropout"] = configured.init_args["dropout"]
        likely = {k: v for k, v in _unusual_arguments(configured).items() if opened.leaves_open(k)}
        if likely:
            opened = opened.with_arguments(likely, certain=False)
        return opened.with_arguments(certain, certain=True) if certain else opened

    def _unused_settings(self, model: Classifier, configured: nn.Module | None) -> list[str]:
        notes, (mean, std) = [], self._configured
        if (mean or std) and not _are_about_equal(self._configured, model.card):
            notes.append(
                f"model.mean {mean} and model.std {std} are not used: they are for a new network, "
                "and fine-tuning keeps its source's normalisation. To replace that, give "
                "--finetune_mean and --finetune_std."
            )
        network, used = model.network, getattr(model.network, "init_args", {})
        if configured is None or (type(network) is type(configured) and not used):
            return notes
        wanted = _unusual_arguments(configured) | self._typed_arguments(configured)
        unused = [f"{k}={v}" for k, v in wanted.items() if k not in used or used[k] != v]
        if _NETWORK in self._typed and not isinstance(network, type(configured)):
            unused.insert(0, type(configured).__name__)
        if unused:
            notes.append(
                f"Of model.network, {', '.join(unused)} is not used, as the weights belong to "
                f"{type(network).__name__}({', '.join(f'{k}={v}' for k, v in used.items())})."
            )
        return notes


def _unusual_arguments(network: nn.Module) -> dict[str, Any]:
    """Those that weights cannot show, where they are not the class's defaults."""
    init_args, defaults = getattr(network, "init_args", {}), inspect.signature(type(network))
    return {
        name: init_args[name]
        for name in _UNSHOWN_ARGUMENTS
        if name in init_args and name in defaults.parameters
        if init_args[name] != defaults.parameters[name].default
    }


def _are_about_equal(statistics: tuple[list[float] | None, ...], card: Card) -> bool:
    """People round a data set's statistics to three or four places."""
    ours, theirs = (
        [value for values in pair for value in values or ()]
        for pair in (statistics, (card.mean, card.std))
    )
    return len(ours) == len(theirs) and all(
        abs(one - other) < 1e-3 for one, other in zip(ours, theirs, strict=True)
    )
