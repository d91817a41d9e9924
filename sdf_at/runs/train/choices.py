"""Choose from the data those settings that the user has left open, for `choose_from_data`."""

import math
from collections.abc import Collection, Sequence
from typing import Any

from jsonargparse import Namespace
from lightning import LightningDataModule

from sdf_at._core.errors import InputError
from sdf_at._core.threat import ThreatModel
from sdf_at.data import DataDescription, ImageData
from sdf_at.runs.train.data_traits import are_drawn, keep_their_class_when_flipped
from sdf_at.runs.train.examples import training_examples
from sdf_at.runs.train.launch import devices_a_node
from sdf_at.runs.train.normalisation import channel_statistics

_OUR_NETWORK = "sdf_at.models.SpeedNet"
_SAMPLE_VALUES, _MOST_SAMPLES = 50_000_000, 2000
_WIDTHS, _BLOCKS, _GREY_BLOCKS = (32, 64, 128, 256), (0, 1, 1, 0), (0, 1, 0, 0)
_LAST_STAGE_SIDE, _LEAST_SIDE = 3, 4
_MANY_CLASSES, _MANY_IMAGES = 50, 200_000  # Each makes the network half as wide again.
_BATCHES_AN_EPOCH, _LEAST_BATCH, _MOST_BATCH = 40, 32, 256
_STEPS, _LEAST_EPOCHS, _MOST_EPOCHS, _EPOCHS_TO_OVERFIT = 1200, 8, 60, 15
_FINE_TUNING_RATE, _ADAMW_RATE, _ADAMW_FINE_TUNING_RATE = 0.02, 2e-3, 5e-4


class Choices:
    """Writes into `config`, and into `data` where that is ours.

    Attributes:
        made: What was chosen, in words.
    """

    def __init__(
        self,
        config: Namespace,
        users_keys: Collection[str],
        data: LightningDataModule,
        known: DataDescription,
    ) -> None:
        self._config, self._users_keys, self._data, self._known = config, users_keys, data, known
        self.made: list[str] = []

    def make(self, threats: Sequence[ThreatModel], source: dict[str, Any] | None) -> None:
        """`source` is the architecture on the card of the model that is fine-tuned."""
        network = self._config.model.network
        is_ours = self._config.finetune is None and network.class_path == _OUR_NETWORK
        suits_sdf = all(threat.geometry.trains_on_sdf for threat in threats)
        if is_ours:
            self._network(suits_sdf)
        self._optimiser(is_ours, source)
        if not suits_sdf:
            self._fixed_radius_adversary(threats[0])
        epochs = self._schedule()
        if self._config.finetune is None and not self._is_typed("model.mean", "model.std"):
            self._config.model.mean, self._config.model.std = channel_statistics(self._data)
            self.made.append("the normalisation")
        if isinstance(self._data, ImageData):
            self._augmentation(epochs)
        self._config.choose_from_data = False  # The stored config holds the outcome.

    def _is_typed(self, *keys: str) -> bool:
        """A class is named by its key alone, or by that key's `class_path`."""
        return any({key, key.removesuffix(".class_path")} & {*self._users_keys} for key in keys)

    def _set(self, key: str, value: Any, said: str = "") -> Any:
        if not self._is_typed(key.replace(".init_args", "")):
            self._config[key] = value
            self.made += [said] if said else []
            if key.startswith("data."):
                setattr(self._data, key.removeprefix("data."), value)
        return self._config[key]

    def _network(self, suits_sdf: bool) -> None:
        """Stages halve the image until 3 × 3 places or fewer are left. Large images get a stem."""
        known, key = self._known, "model.network.init_args"
        if len(known.shape) != 3 or min(known.shape[1:]) < _LEAST_SIDE:
            raise InputError(
                f"No network can be chosen for inputs of shape {known.shape}, which are not images "
                f"of {_LEAST_SIDE} pixels a side or more. Name yours with --model.network."
            )
        stages = max(
            2, math.ceil(math.log2(math.sqrt(math.prod(known.shape[1:])) / _LAST_STAGE_SIDE))
        )
        scale = (
            1 + (known.classes > _MANY_CLASSES) / 2 + ((known.train_images or 0) > _MANY_IMAGES) / 2
        )
        widths = [round(scale * width) for width in _extended(_WIDTHS, stages)]
        if self._is_typed("model.network.blocks"):
            widths = _extended(widths, len(self._config[f"{key}.blocks"]))
        widths = self._set(f"{key}.widths", widths, f"stages of {widths} channels")
        # SDF needs a smooth network. Where every value may move far, a network must ignore all
        # that lies below a threshold, which a ReLU can.
        activation = "silu" if suits_sdf else "relu"
        self._set(f"{key}.activation", activation, f"the activation {activation}")
        self._set(
            f"{key}.blocks",
            _extended(_GREY_BLOCKS if known.shape[0] == 1 else _BLOCKS, len(widths)),
        )

    def _optimiser(self, is_ours: bool, source: dict[str, Any] | None) -> None:
        """Muon's rates suit our own network. Another gets AdamW, which suits nearly any."""
        config, rate = self._config, None
        if is_ours or self._is_typed("model.optimizer.class_path"):
            return
        if (source or {}).get("class_path") == _OUR_NETWORK or any(
            k.startswith("model.optimizer.") for k in self._users_keys
        ):
            self._set("model.optimizer.init_args.rescale", False, "a rate for fine-tuning")
            rate = _FINE_TUNING_RATE
        else:
            config.model.optimizer = Namespace(
                class_path="torch.optim.AdamW", init_args=Namespace()
            )
            self._set("model.momentum", 0.9, "AdamW, for a network that is not ours")
            rate = _ADAMW_RATE if config.finetune is None else _ADAMW_FINE_TUNING_RATE
        for phase in ("clean", "adversarial"):
            self._set(f"model.{phase}.learning_rate", rate)

    def _fixed_radius_adversary(self, threat: ThreatModel) -> None:
        if not any(key.startswith("model.adversary") for key in self._users_keys):
            arguments = Namespace(epsilon=threat.radius, norm=threat.norm)
            self._config.model.adversary = Namespace(
                class_path="sdf_at.training.NoisyFGSM", init_args=arguments
            )

    def _schedule(self) -> int:
        """A small set gets smaller batches and more epochs, so that it has as many steps."""
        images, trainer = self._known.train_images, self._config.trainer
        batch = getattr(self._data, "batch_size", _MOST_BATCH)
        if isinstance(self._data, ImageData) and images:
            wanted = 2 ** round(math.log2(max(images / _BATCHES_AN_EPOCH, 1)))
            parts = (
                devices_a_node(vars(trainer)) * trainer.num_nodes * trainer.accumulate_grad_batches
            )
            batch = math.ceil(min(max(wanted, _LEAST_BATCH), _MOST_BATCH) / parts) * parts
            batch = self._set("data.batch_size", batch, f"batches of {batch}")
        epochs = min(max(round(_STEPS * batch / (images or math.inf)), _LEAST_EPOCHS), _MOST_EPOCHS)
        if self._config.finetune is not None:
            epochs = epochs // 2
        clean = max(1, epochs // 10) if self._config.finetune is None else 0
        if clean:
            self._set("model.clean.epochs", clean)
        epochs = self._set("model.adversarial.epochs", epochs - clean, f"{epochs} epochs")
        self._set("callbacks.minimum_norm.every_n_epochs", max(2, epochs // 5))
        return int(epochs)

    def _augmentation(self, epochs: int) -> None:
        """Shifts cost a short run more than they give, so they grow with the epochs."""
        count = min(_MOST_SAMPLES, _SAMPLE_VALUES // math.prod(self._known.shape))
        images, labels = training_examples(self._data, count)
        is_drawn, side = are_drawn(images), min(self._known.shape[1:])
        flips = not is_drawn and keep_their_class_when_flipped(images, labels)
        reason = "" if flips else ", as mirror images do not look like this data"
        self._set("data.flip", flips, f"{'' if flips else 'no '}flips{reason}")
        padding = side // 12 if epochs > _EPOCHS_TO_OVERFIT else 0 if is_drawn else round(side / 32)
        self._set(
            "data.crop_padding", padding, f"shifts of up to {padding} pixel(s)" * bool(padding)
        )


def _extended(values: Collection[int], length: int) -> list[int]:
    """The first `length` values, with the first one repeated in front if there are too few."""
    listed = list(values)
    return listed[:1] * (length - len(listed)) + listed[:length]
