"""Load the source of a fine-tune, by the rule of `load_model`.

The source's network and normalisation replace those of the layers before it. What a later layer
asks for is used where the weights allow, and is refused where they do not.
"""

import json
import pkgutil
from collections.abc import Collection, Sequence
from dataclasses import replace

import torch
from torch import nn

from sdf_at._core.errors import InputError, NotStatedError
from sdf_at._core.model_access import frozen
from sdf_at.data import input_channels
from sdf_at.experiment.base_layers import asked_of_the_source
from sdf_at.experiment.building import built_arguments
from sdf_at.experiment.config import TrainConfig
from sdf_at.experiment.layers import Layer
from sdf_at.experiment.wandb_log import ARTIFACT_SCHEME, fetch_artifact
from sdf_at.models import (
    NAMES_FOR_CLASSES,
    UNSHOWN,
    Blueprint,
    Classifier,
    Normalisation,
    RobustBench,
    Torchvision,
    UnknownArchitectureError,
    WideResNet,
    Zoo,
    deepen,
    describe,
    load_classifier,
    pretrained_options,
)

_NETWORK = "model.network"
# A backbone halves its input five times. Halving a single pixel also gives garbage gradients in
# torch's bf16 convolution for CPUs.
_LEAST_SIDE = 32


def load_source(
    config: TrainConfig,
    architecture: Blueprint | None = None,
    normalisation: Normalisation | None = None,
) -> Classifier:
    source = config.finetune or ""
    path = fetch_artifact(source) if source.startswith(ARTIFACT_SCHEME) else source
    mean, std = normalisation or (config.finetune_mean, config.finetune_std)
    return load_classifier(
        path, architecture, mean, std, trust_card=config.trust_card, needs_head=False
    )


class FineTuning:
    """The source's `model`, and the `normalisation` that the user gave it, if any."""

    def __init__(self, config: TrainConfig, layers: Sequence[Layer]) -> None:
        self._config, self._asked = config, asked_of_the_source(layers)
        self.normalisation = self._given_normalisation()
        self.model = self._load(layers)
        network = self.model.network
        arguments = (config.model["network"] or {}).get("init_args", {})
        if isinstance(network, WideResNet) and "dropout" in arguments:
            _set_dropout(network, arguments["dropout"])  # A setting of training, as the rate is.
        if (blocks := config.finetune_blocks) is not None:
            try:
                deepen(network, blocks)
            except InputError as error:
                raise InputError(f"finetune_blocks is {blocks}, but {error}") from None
        self.card = self.model.card = replace(self.model.card, architecture=describe(network))
        self.channels = input_channels(self.model)
        self.asks_for_mirror = any(key.endswith(".mirror") for key in self._asked)

    @property
    def is_backbone(self) -> bool:
        """Whether nothing says that it was trained to be robust."""
        return self.card.threat is None and not isinstance(self.model.network, RobustBench)

    def shrink_to(self, side: int) -> None:
        """Take smaller images than its own as they are, if the network can.

        Enlarging them would cost time, and would change what a radius means.
        """
        network, own, side = self.model.network, self.card.image_size, max(side, _LEAST_SIDE)
        if own is None or own <= side or not isinstance(network, Zoo):
            return
        network.set_image_size(side)
        try:
            with frozen(network):
                network(torch.zeros(2, self.channels or 3, side, side))
        except (RuntimeError, ValueError, AssertionError):
            network.set_image_size(own)
            return
        smaller = replace(self.card, image_size=side, architecture=describe(network))
        self.card = self.model.card = smaller

    def _given_normalisation(self) -> Normalisation | None:
        config = self._config
        own = Normalisation.given(config.finetune_mean, config.finetune_std)
        asked = [key for key in ("model.mean", "model.std") if key in self._asked]
        if not asked:
            return own
        if len(asked) == 1:
            raise InputError(f"{asked[0]} is half of a normalisation. Give both mean and std.")
        given = Normalisation.given(config.model["mean"], config.model["std"])
        if own not in (None, given):
            raise InputError("model.mean and finetune_mean, or their stds, differ. Give only one.")
        return given or Normalisation([0.0], [1.0])

    def _load(self, layers: Sequence[Layer]) -> Classifier:
        config, normalisation = self._config, self.normalisation
        if config.model["network"] is None:
            return load_source(config, None, normalisation)
        keys = [key for key in self._asked if f"{key}.".startswith(f"{_NETWORK}.")]
        if keys:
            typed = {key.split(".")[2] for key in keys if key != _NETWORK}
            try:
                return load_source(config, _blueprint(config, typed), normalisation)
            except NotStatedError:
                raise
            except InputError as error:
                raise InputError(f"{error} The settings give {' and '.join(keys)}.") from error

        # A run's own config names its source together with the network that this turned out to be.
        naming = [layer.flat for layer in layers if layer.flat.get("finetune")]
        is_recorded = bool(naming) and _NETWORK in naming[-1]
        blueprint = _blueprint(config, UNSHOWN if is_recorded else ())
        try:
            return load_source(config, None, normalisation)
        except UnknownArchitectureError:
            return load_source(config, blueprint, normalisation)
        except NotStatedError as question:
            # A class of the user's own may have the keys of one of ours, and compute otherwise.
            if blueprint.is_ours and not is_recorded:
                raise
            try:
                return load_source(config, blueprint, normalisation)
            except InputError as error:
                raise (error if isinstance(error, NotStatedError) else question) from None


def _blueprint(config: TrainConfig, typed: Collection[str]) -> Blueprint:
    """The config's network. The weights set its classes, and its sizes but for the typed ones."""
    described = config.model["network"]
    kind, plain = pkgutil.resolve_name(described["class_path"]), described.get("init_args", {})
    arguments = built_arguments(kind, plain) | described.get("dict_kwargs", {})
    if kind is Torchvision and (usual := pretrained_options(arguments["name"])):
        arguments["options"] = usual | (arguments["options"] or {})
    has_only_values = "class_path" not in json.dumps(plain)
    fixed = frozenset(typed).intersection(arguments).difference(NAMES_FOR_CLASSES)
    return Blueprint(kind, arguments, fixed, describes=has_only_values)


def _set_dropout(network: WideResNet, rate: float) -> None:
    for layer in network.modules():
        if isinstance(layer, nn.Dropout):
            layer.p = rate
    if "dropout" in network.init_args:
        network.init_args["dropout"] = rate
