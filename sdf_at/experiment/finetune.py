"""Open the source of a fine-tune, and fit to it what the settings ask of the network.

The source's network and normalisation replace those of the layers before it. What a later layer
asks for is used where the weights allow, and is refused where they do not.
"""

import inspect
import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from sdf_at._core.errors import InputError
from sdf_at.data import input_channels
from sdf_at.experiment.config import TrainConfig
from sdf_at.experiment.wandb_log import ARTIFACT_SCHEME, fetch_artifact
from sdf_at.models import (
    ARCHITECTURES,
    Blueprint,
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


def open_source(config: TrainConfig, architecture: Blueprint | None = None) -> OpenedModel:
    source = config.finetune or ""
    path = fetch_artifact(source) if source.startswith(ARTIFACT_SCHEME) else source
    return open_model(path, architecture, trust_card=config.trust_card)


class FineTuning:
    """`asked` holds the user's settings from the layer that names the source on.

    Attributes:
        card: The source's, which says how to resize images.
        given: The user's mean and std, if there are any.
    """

    def __init__(self, config: TrainConfig, asked: Mapping[str, Any]) -> None:
        self._config, self._asked = config, asked
        self._opened: OpenedModel | None = None
        try:
            self._opened = open_source(config)
            self.card = self._opened.model.card
        except UnknownArchitectureError as error:
            if config.model["network"] is None:
                raise
            self.card = error.card
        self.given = self._given_normalisation()

    @property
    def asks_for_mirror(self) -> bool:
        return any(key.endswith(".mirror") for key in self._asked)

    @property
    def channels(self) -> int | None:
        """Those that the source's network takes, if it is known without the config's."""
        return None if self._opened is None else input_channels(self._opened.model)

    def _given_normalisation(self) -> tuple[list[float] | None, list[float] | None]:
        """Half of one is completed from the config, but is never mixed with the source's."""
        own = self._config.finetune_mean, self._config.finetune_std
        configured = self._config.model["mean"], self._config.model["std"]
        asked = [key for key in ("model.mean", "model.std") if key in self._asked]
        if not asked or configured == own:
            return own
        if own != (None, None):
            raise InputError(f"{asked[0]} and finetune_mean or finetune_std differ. Give only one.")
        is_guess = self._opened is not None and self._opened.leaves_open("normalisation")
        if len(asked) == 1 and self.card.mean is not None and not is_guess:
            raise InputError(
                f"{asked[0]} is half of a normalisation, and the source has its own: mean "
                f"{self.card.mean} and std {self.card.std}. Give both, or neither."
            )
        return configured

    def model(
        self,
        configured: nn.Module | None,
        examples: Callable[[Classifier], tuple[Tensor, Tensor] | None],
    ) -> Classifier:
        """`examples` gives images and labels to try a model's guesses on, if there are any."""
        opened = self._in_its_network(configured)
        mean, std = self._config.model["mean"], self._config.model["std"]
        if self.given != (None, None) or {"model.mean", "model.std"} <= self._asked.keys():
            opened = opened.normalised(*self.given)
        elif mean is not None and std is not None:
            opened.suggest(mean, std, "the config's")
        images, labels = (examples(opened.model) if opened.has_guesses else None) or (None, None)
        resizes = self._opened is not None and self._config.data.get("image_size") is None
        model = opened.settle(images, labels, _REMEDIES, resizing=resizes)
        if (blocks := self._config.finetune_blocks) is not None:
            try:
                deepen(model.network, blocks)
            except InputError as error:
                raise InputError(f"finetune_blocks is {blocks}, but {error}") from None
            model.card = replace(model.card, architecture=describe(model.network))
        if configured is not None:
            self._check_is_as_asked(model.network, configured)
        return model

    def _in_its_network(self, configured: nn.Module | None) -> OpenedModel:
        opened = self._opened
        if configured is None:
            return opened or open_source(self._config)
        if opened is None:
            return open_source(self._config, self._blueprint(configured))
        if isinstance(opened.model.network, type(configured)):
            return self._with_its_arguments(opened, configured)
        # A class of the user's own may have the keys of one of ours, and compute something else.
        is_users = type(configured) not in ARCHITECTURES.values() and opened.has_guesses
        if opened.is_from_a_file and (_NETWORK in self._asked or is_users):
            with suppress(InputError):
                return open_source(self._config, self._blueprint(configured))
        return opened

    def _blueprint(self, configured: nn.Module) -> Blueprint:
        """It has the data's classes, so it is sized anew from the weights, if it can be."""
        init_args = getattr(configured, "init_args", None)
        if not isinstance(init_args, dict):
            return Blueprint.of(configured)
        fixed = frozenset(self._asked_arguments(configured)) - _NAMES_FOR_CLASSES
        return Blueprint(type(configured), init_args, fixed, describes=True)

    def _asked_arguments(self, configured: nn.Module) -> dict[str, Any]:
        init_args = getattr(configured, "init_args", {})
        return {k: value for k, value in init_args.items() if f"{_NETWORK}.{k}" in self._asked}

    def _with_its_arguments(self, opened: OpenedModel, configured: nn.Module) -> OpenedModel:
        if type(configured) not in ARCHITECTURES.values():
            return opened
        asked = self._asked_arguments(configured)
        certain = {name: asked[name] for name in _UNSHOWN_ARGUMENTS if name in asked}
        if isinstance(configured, WideResNet):
            certain["dropout"] = configured.init_args["dropout"]
        likely = {k: v for k, v in _unusual_arguments(configured).items() if opened.leaves_open(k)}
        if likely:
            opened = opened.with_arguments(likely, certain=False)
        return opened.with_arguments(certain, certain=True) if certain else opened

    def _check_is_as_asked(self, network: nn.Module, configured: nn.Module) -> None:
        used, is_same_class = (
            getattr(network, "init_args", {}),
            isinstance(network, type(configured)),
        )
        unused = [
            f"{_NETWORK}.{name} {value}"
            for name, value in self._asked_arguments(configured).items()
            if name not in _NAMES_FOR_CLASSES and json.dumps(used.get(name)) != json.dumps(value)
        ]
        if _NETWORK in self._asked and not is_same_class:
            unused.insert(0, f"{_NETWORK} {type(configured).__name__}")
        if unused:
            arguments = ", ".join(f"{name}={value}" for name, value in used.items())
            raise InputError(
                f"{unused[0]} does not fit the weights of --finetune, which belong to "
                f"{type(network).__name__}({arguments}). Leave it out."
            )


def _unusual_arguments(network: nn.Module) -> dict[str, Any]:
    """Those that weights cannot show, where they are not the class's defaults."""
    init_args, defaults = getattr(network, "init_args", {}), inspect.signature(type(network))
    return {
        name: init_args[name]
        for name in _UNSHOWN_ARGUMENTS
        if name in init_args and name in defaults.parameters
        if init_args[name] != defaults.parameters[name].default
    }
