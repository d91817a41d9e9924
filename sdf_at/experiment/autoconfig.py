"""Choose from the data the settings that the user has left open."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from lightning import LightningDataModule
from torch import Tensor
from torch.nn import functional
from torch.nn.modules.batchnorm import _BatchNorm

from sdf_at._core.errors import InputError
from sdf_at._core.threat import ThreatModel
from sdf_at.data import DataDescription, ImageData
from sdf_at.experiment.config import TrainConfig, resolve
from sdf_at.experiment.config_files import recipes
from sdf_at.experiment.data import channel_statistics, training_examples
from sdf_at.experiment.distributed import devices_a_node
from sdf_at.experiment.finetune import FineTuning
from sdf_at.experiment.layers import Layer, above_recipes, flattened, merged
from sdf_at.experiment.resume import Resumed
from sdf_at.training import AdversarialTraining

_OUR_NETWORK, _OUR_ADVERSARY = "sdf_at.models.SpeedNet", "sdf_at.training.OnePass"
_SAMPLE_VALUES, _MOST_SAMPLES = 50_000_000, 2000
_WIDTHS, _BLOCKS, _GREY_BLOCKS = (32, 64, 128, 256), (0, 1, 1, 0), (0, 1, 0, 0)
_LAST_STAGE_SIDE, _LEAST_SIDE = 3, 4
_MANY_CLASSES, _MANY_IMAGES = 50, 200_000  # Each makes the network half as wide again.
_BATCHES_AN_EPOCH, _LEAST_BATCH, _MOST_BATCH = 40, 32, 256
_STEPS, _LEAST_EPOCHS, _MOST_EPOCHS, _EPOCHS_TO_OVERFIT = 1200, 8, 60, 15
_FINE_TUNING_RATE, _ADAMW_RATE, _ADAMW_FINE_TUNING_RATE = 0.02, 2e-3, 5e-4
_LAMB_RATE = 0.01
_WIDTH_STEP = 16  # Channels come in multiples of this, which the hardware prefers.
_BATCH_SETTINGS = ("batch_size", "crop_padding", "flip", "rand_augment")
_LEAST_FOR_BATCH_NORM = 64  # Images on each device.
_MOST_MAGNITUDE = 16  # Of RandAugment.
_THUMBNAIL_SIDE = 32
_MOST_BACKGROUND_IN_A_PHOTO = 0.4
# Where mirror images belong to the data, each is further from its class half of the time.
_MOST_FURTHER_WHEN_MIRRORED, _STANDARD_ERRORS = 0.53, 2
_QUERIES, _MOST_OVERLAPPING = 48, 0.5
_IMAGES_TO_JUDGE_A_RADIUS = 256


@dataclass
class Choices:
    """A layer to go under the user's settings, which are `asked`, and the same in words."""

    asked: Mapping[str, Any]
    settings: dict[str, Any] = field(default_factory=dict)
    said: list[str] = field(default_factory=list)

    def choose(self, key: str, value: Any, said: str = "") -> Any:
        """Returns the value that the run will have."""
        if key in self.asked:
            return self.asked[key]
        self.settings[key] = value
        if said:
            self.said.append(said)
        return value

    def is_asked(self, section: str) -> bool:
        return any(f"{key}.".startswith(f"{section}.") for key in self.asked)


def fit_to_data(
    config: TrainConfig,
    layers: Sequence[Layer],
    data: LightningDataModule,
    known: DataDescription,
    source: FineTuning | None,
    resumed: Resumed | None,
) -> tuple[TrainConfig, LightningDataModule, list[str]]:
    """The config with the choices, the data in its batches, and the choices in words.

    A recipe's flips and normalisation are for its own data, and are chosen anew for any other.
    With `choose_from_data`, so are the network, the batch, the epochs and the augmentation.
    """
    choices, chooses_all = Choices(above_recipes(layers)), config.choose_from_data
    if chooses_all:
        _training(choices, config, layers, data, known, source)
    elif choices.asked.get("effort", 1) != 1:
        raise InputError("effort sizes a new run of --config robust, and no other.")
    elif _is_the_recipe_s(layers, data):
        return config, data, []
    if resumed is None or chooses_all:
        _preprocessing(choices, config, data, known)
    else:  # It was chosen when the run began.
        stored = flattened(resumed.config)
        for key in ("data.flip", "model.network.mirror", "model.mean", "model.std"):
            if key in stored and key in flattened(config.stored()):
                choices.choose(key, stored[key])

    config = replace(resolve(layers, choices.settings), choose_from_data=False)
    if isinstance(data, ImageData):
        data = data.with_batches(*(config.data[key] for key in _BATCH_SETTINGS))
    return config, data, choices.said


def _is_the_recipe_s(layers: Sequence[Layer], data: LightningDataModule) -> bool:
    """A stored run is a recipe too, for the files or the DataModule that it names."""
    recipe = merged(layer for layer in layers if layer.is_recipe)
    if not isinstance(data, ImageData):
        return "data" in recipe and "data" not in above_recipes(layers)
    if recipe.get("data.root") is not None:
        return bool(recipe["data.root"] == data.root)
    return data.is_standard_set(recipe.get("data.dataset", "cifar10"))


def _training(
    choices: Choices,
    config: TrainConfig,
    layers: Sequence[Layer],
    data: LightningDataModule,
    known: DataDescription,
    source: FineTuning | None,
) -> None:
    recipe = recipes()["robust"]
    naming = [one for one in layers if one.flat.get("threat") and Path(one.source) != recipe]
    if not naming:
        raise InputError(
            "This recipe needs a threat model: give --threat NORM:RADIUS, as in --threat "
            "linf:8/255 or --threat l2:0.5. Radii are for pixels in [0, 1]."
        )
    suits_sdf = all(threat.geometry.trains_on_sdf for threat in config.threats)
    is_ours = config.finetune is None and config.model["network"]["class_path"] == _OUR_NETWORK
    wider, longer = _split_effort(config.effort, choices, is_ours)
    if is_ours:
        _network(choices, known, suits_sdf, wider)
        _lower_rates(choices, config, longer)
    else:
        _optimiser(choices, config, source)
    is_one_pass = (config.model["adversary"] or {}).get("class_path") == _OUR_ADVERSARY
    if is_one_pass and not suits_sdf and not choices.is_asked("model.adversary"):
        choices.choose("model.adversary", "sdf_at.training.NoisyFGSM")
    epochs = _schedule(choices, config, data, known, source, longer)
    if isinstance(data, ImageData):
        _augmentation(choices, data, known, epochs, config.effort)


def _split_effort(effort: float, choices: Choices, is_ours: bool) -> tuple[float, float]:
    """The factors of the width and of the epochs. Compute goes with the width's square."""
    can_widen = is_ours and "model.network.widths" not in choices.asked
    can_lengthen = "model.adversarial.epochs" not in choices.asked
    if effort != 1 and not (can_widen or can_lengthen):
        raise InputError("effort has nothing to scale, as the network and the epochs are given.")
    wider = effort**0.25 if can_widen else 1.0
    return wider, effort / wider**2 if can_lengthen else 1.0


def _network(choices: Choices, known: DataDescription, suits_sdf: bool, wider: float) -> None:
    """Stages halve the image until 3 × 3 places or fewer are left. Large images get a stem."""
    if len(known.shape) != 3 or min(known.shape[1:]) < _LEAST_SIDE:
        raise InputError(
            f"No network can be chosen for inputs of shape {known.shape}, which are not images "
            f"of {_LEAST_SIDE} pixels a side or more. Name yours with --model.network."
        )
    side = math.sqrt(math.prod(known.shape[1:]))
    stages = max(2, math.ceil(math.log2(side / _LAST_STAGE_SIDE)))
    scale = 1.0
    if known.classes > _MANY_CLASSES:
        scale += 0.5
    if (known.train_images or 0) > _MANY_IMAGES:
        scale += 0.5
    wanted = (wider * scale * width for width in _extended(_WIDTHS, stages))
    widths = [_WIDTH_STEP * round(width / _WIDTH_STEP) for width in wanted]
    widths = _extended(widths, len(choices.asked.get("model.network.blocks", widths)))
    widths = choices.choose("model.network.widths", widths, f"stages of {widths} channels")
    # SDF needs a smooth network. Where every value may move far, a network must ignore all
    # that lies below a threshold, which a ReLU can.
    activation = "silu" if suits_sdf else "relu"
    choices.choose("model.network.activation", activation, f"the activation {activation}")
    blocks = _GREY_BLOCKS if known.shape[0] == 1 else _BLOCKS
    choices.choose("model.network.blocks", _extended(blocks, len(widths)))


def _lower_rates(choices: Choices, config: TrainConfig, longer: float) -> None:
    """A longer run does better with shorter steps."""
    for phase in ("clean", "adversarial"):
        rate = config.model[phase]["learning_rate"] / longer**0.25
        choices.choose(f"model.{phase}.learning_rate", float(f"{rate:.3g}"))


def _optimiser(choices: Choices, config: TrainConfig, source: FineTuning | None) -> None:
    """Muon's rates suit our own network. Another gets AdamW, which suits nearly any."""
    if "model.optimizer" in choices.asked:
        return
    architecture = config.model["network"] if source is None else source.card.architecture
    is_ours = (architecture or {}).get("class_path") == _OUR_NETWORK
    if is_ours or choices.is_asked("model.optimizer"):
        choices.choose("model.optimizer.rescale", False, "a rate for fine-tuning")
        rate = _FINE_TUNING_RATE
    elif source is not None and source.is_backbone:
        rate = _backbone_optimiser(choices, source)
    else:
        choices.choose(
            "model.optimizer", "torch.optim.AdamW", "AdamW, for a network that is not ours"
        )
        rate = _ADAMW_RATE if config.finetune is None else _ADAMW_FINE_TUNING_RATE
    for phase in ("clean", "adversarial"):
        choices.choose(f"model.{phase}.learning_rate", rate)


def _backbone_optimiser(choices: Choices, source: FineTuning) -> float:
    """Pretrained tensors can have any length, so LAMB's steps are in proportion to each."""
    lamb = {"class_path": "timm.optim.Lamb", "init_args": {"always_adapt": True}}
    choices.choose("model.optimizer", lamb, "LAMB, for a pretrained backbone")
    choices.choose("model.clean.warmup", 1.0)
    # Batch norm undoes most of what a long step does. Without it, such a step ruins the features.
    has_batch_norm = any(isinstance(layer, _BatchNorm) for layer in source.model.modules())
    return _LAMB_RATE if has_batch_norm else _LAMB_RATE / 10


def _schedule(
    choices: Choices,
    config: TrainConfig,
    data: LightningDataModule,
    known: DataDescription,
    source: FineTuning | None,
    longer: float,
) -> int:
    """A small set gets smaller batches and more epochs, so that it has as many steps."""
    images, trainer = known.train_images, config.trainer
    batch = getattr(data, "batch_size", _MOST_BATCH)
    if isinstance(data, ImageData) and images:
        wanted = 2 ** round(math.log2(max(images / _BATCHES_AN_EPOCH, 1)))
        parts = devices_a_node(trainer) * trainer["num_nodes"] * trainer["accumulate_grad_batches"]
        batch = math.ceil(min(max(wanted, _LEAST_BATCH), _MOST_BATCH) / parts) * parts
        batch = choices.choose("data.batch_size", batch, f"batches of {batch}")
    processes = devices_a_node(trainer) * trainer["num_nodes"]
    if processes > 1 and batch / processes < _LEAST_FOR_BATCH_NORM:
        choices.choose("trainer.sync_batchnorm", True, "batch norm over all devices")
    epochs = min(max(round(_STEPS * batch / (images or math.inf)), _LEAST_EPOCHS), _MOST_EPOCHS)
    epochs = round(longer * epochs)
    if config.finetune is None:
        clean = max(1, epochs // 10)
        choices.choose("model.clean.epochs", clean)
    elif source is not None and source.is_backbone:
        epochs //= 2
        clean = choices.choose("finetune_clean_epochs", max(1, epochs // 10))
    else:
        epochs, clean = epochs // 2, 0
    whole = max(epochs - clean, 1)
    epochs = choices.choose("model.adversarial.epochs", whole, f"{epochs} epochs")
    is_cut_short = epochs < whole or choices.is_asked("trainer.limit_train_batches")
    choices.choose("expect_robustness", not is_cut_short)
    choices.choose("callbacks.minimum_norm.every_n_epochs", max(2, epochs // 5))
    return int(epochs)


def _augmentation(
    choices: Choices, data: ImageData, known: DataDescription, epochs: int, effort: float
) -> None:
    """It costs a short run more than it gives, so it grows with the run."""
    is_drawn, side = are_drawn(_plain_examples(data, known)[0]), min(known.shape[1:])
    padding = 0 if is_drawn else round(side / 32)
    if epochs > _EPOCHS_TO_OVERFIT:
        padding = side // 12
    said = f"shifts of up to {padding} pixel(s)" if padding else ""
    choices.choose("data.crop_padding", padding, said)
    # A rare class that is drawn again and again would be learnt by heart, and gain nothing.
    magnitude = round(2 * math.log2(effort) + 5 * math.log2(data.most_repeats()))
    magnitude = min(magnitude, _MOST_MAGNITUDE)
    if magnitude > 0 and not is_drawn:  # Its changes of colour and contrast suit photos alone.
        choices.choose("data.rand_augment", magnitude, f"RandAugment of magnitude {magnitude}")


def _preprocessing(
    choices: Choices, config: TrainConfig, data: LightningDataModule, known: DataDescription
) -> None:
    normalises = config.choose_from_data or config.model["mean"] or config.model["std"]
    if normalises and not (config.finetune or choices.asked.keys() & {"model.mean", "model.std"}):
        mean, std = channel_statistics(data)
        choices.choose("model.mean", mean)
        choices.choose("model.std", std, "the normalisation")
    if isinstance(data, ImageData) and data.flip and "data.flip" not in choices.asked:
        _flips(choices, config, data, known)


def _flips(choices: Choices, config: TrainConfig, data: ImageData, known: DataDescription) -> None:
    images, labels = _plain_examples(data, known)
    if not are_drawn(images) and keep_their_class_when_flipped(images, labels):
        choices.choose("data.flip", True, "flips")
        return
    choices.choose("data.flip", False, "no flips, as mirror images do not look like this data")
    if (config.model["network"] or {}).get("init_args", {}).get("mirror"):
        choices.choose("model.network.mirror", False)


def _plain_examples(data: ImageData, known: DataDescription) -> tuple[Tensor, Tensor]:
    count = min(_MOST_SAMPLES, _SAMPLE_VALUES // math.prod(known.shape))
    return training_examples(data.with_batches(data.batch_size, 0, False, 0), count)


def _extended(values: Collection[int], length: int) -> list[int]:
    """The first `length` values, with the first one repeated in front if there are too few."""
    listed = list(values)
    missing = max(length - len(listed), 0)
    return listed[:1] * missing + listed[:length]


def are_drawn(images: Tensor) -> bool:
    """Whether much of each image is one plain background, as in digits, text or scans."""
    return float(_background_fraction(images).median()) > _MOST_BACKGROUND_IN_A_PHOTO


def _background_fraction(images: Tensor) -> Tensor:
    levels = (images.mean(1).flatten(1) * 63).round()
    return (levels == levels.mode(1, keepdim=True).values).float().mean(1)


def keep_their_class_when_flipped(images: Tensor, labels: Tensor) -> bool:
    """Whether an image's mirror image lies as near to the others of its class as it does itself."""
    height, width = (min(side, _THUMBNAIL_SIDE) for side in images.shape[2:])
    small = functional.adaptive_avg_pool2d(images, (height, width))
    small = small - small.mean((1, 2, 3), keepdim=True)
    plain, mirrored = (functional.normalize(one.flatten(1)) for one in (small, small.flip(3)))
    others = (labels[:, None] == labels).fill_diagonal_(False)
    own, flipped = ((one @ plain.T).where(others, -math.inf).amax(1) for one in (plain, mirrored))
    further = (flipped < own)[others.any(1)].float()
    if len(further) < _QUERIES:
        return False  # Leaving flips out costs a little. Flipping text costs a lot.
    allowed = _MOST_FURTHER_WHEN_MIRRORED + _STANDARD_ERRORS * 0.5 / math.sqrt(len(further))
    return float(further.mean()) < allowed


def radius_notes(module: AdversarialTraining, data: LightningDataModule) -> list[str]:
    unusual = [one for one in module.threats if one.radius not in one.geometry.paper_radii]
    if not unusual or not module.adversarial.epochs:
        return []
    examples = training_examples(data, _IMAGES_TO_JUDGE_A_RADIUS)
    return [text for one in unusual for text in radius_warnings(*examples, one)]


def radius_warnings(images: Tensor, labels: Tensor, threat: ThreatModel) -> list[str]:
    """Two images of different classes that lie within two radii cannot both be robust."""
    rows, overlapping = images.flatten(1), []
    for row, label in zip(rows[:_QUERIES], labels, strict=False):
        distances = threat.geometry.for_shape(images.shape[1:]).length(rows[labels != label] - row)
        overlapping.append(bool((distances <= 2 * threat.radius).any()))
    if (fraction := sum(overlapping) / len(overlapping)) <= _MOST_OVERLAPPING:
        return []
    return [
        f"The threat model {threat} is too large for this data: it lets {fraction:.0%} of the "
        "images that were tried meet an image of another class, so no model can be robust on "
        "both. Expect a model that gives one answer. Radii are for pixels in [0, 1]."
    ]
