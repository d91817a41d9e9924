"""Hugging Face's image classifiers, built only from the classes that transformers itself holds."""

import importlib
import inspect
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import functional

from sdf_at._core.errors import InputError
from sdf_at._core.file_names import LAST
from sdf_at.models.loading.card import Card
from sdf_at.models.loading.image_processors import preprocessing_of
from sdf_at.models.loading.state_dicts import some
from sdf_at.models.loading.zoos import Zoo

_FILES = ("config.json", "model.safetensors", "pytorch_model.bin")
# A config can name code to fetch, such as an attention kernel. Labels belong on the card.
_LEFT_OUT = re.compile(
    r"_.*|.*_implementation|auto_map|custom_pipelines|text_config|(torch_)?dtype|id2label|label2id"
)
_ANY_SIZE = "interpolate_pos_encoding"  # Without it, a ViT takes only its own size.
_UNNAMED = re.compile(r"LABEL_\d+")


class HuggingFace(Zoo):
    """An image classifier of transformers, untrained.

    An image that lacks the processor's size is resized inside it, as the processor would do.

    Args:
        name: Its name on the Hub, or its folder.
        classes: Number of logits, if not its own.
        config: Its config.json. With this and `processor`, nothing is read from `name`.
        processor: The normalisation and the resizing, as on a card, and `bgr`.
    """

    def __init__(
        self,
        name: str,
        classes: int | None = None,
        config: dict[str, Any] | None = None,
        processor: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.labels: list[str] = []
        self._has_head = True
        if config is None or processor is None:
            config, processor, self.labels = _read_description(name)
        classes, config = classes or len(self.labels) or None, _plain(config)
        self.init_args = dict(name=name, classes=classes, config=config, processor=processor)
        self._card = Card.checked({k: v for k, v in processor.items() if k != "bgr"})
        with _using_transformers() as library:
            options = config | ({"num_labels": classes} if classes else {})
            self.network = library.AutoModelForImageClassification.from_config(
                _config_class(config.get("model_type")).from_dict(options), trust_remote_code=False
            )
        self._interpolates = _ANY_SIZE in inspect.signature(self.network.forward).parameters

    @property
    def has_head(self) -> bool:
        return self._has_head

    @property
    def states_normalisation(self) -> bool:
        return self._card.mean is not None

    @classmethod
    def pretrained(cls, name: str, model_dir: Path) -> Self:
        config, processor, labels = _read_description(name)
        with torch.device("meta"):
            model = cls(name, len(labels), config, processor)
        kind: Any = type(model.network)
        with _using_transformers():
            network, loading = kind.from_pretrained(
                _place(name),
                config=model.network.config,
                dtype=torch.float32,
                output_loading_info=True,
            )
        missing = sorted(loading["missing_keys"])
        if inner := [key for key in missing if key.startswith(f"{network.base_model_prefix}.")]:
            raise InputError(f"its weights lack {some(inner)}.")
        # A classifier has no use for the pooler of the backbone that it was made from.
        unused = sorted(key for key in loading["unexpected_keys"] if "pooler." not in key)
        if unused and not missing:
            raise InputError(f"it holds {some(unused)}, which {kind.__name__} would leave out.")
        model._has_head = not missing
        model.network, model.labels = network, [] if missing else labels
        return model

    def usual_card(self) -> Card:
        is_named = len(self.labels) == self.init_args["classes"]
        is_named &= not all(map(_UNNAMED.fullmatch, self.labels))
        return replace(self._card, class_names=self.labels if is_named else None)

    def forward(self, images: Tensor) -> Tensor:
        images = images.flip(1) if self.init_args["processor"].get("bgr") else images
        options = {"pixel_values": _fitted(images, self._card), "return_dict": True}
        if self._interpolates:
            options[_ANY_SIZE] = True
        return self.network(**options).logits

    def set_image_size(self, side: int | None) -> None:
        self.init_args["processor"] = self.init_args["processor"] | {"image_size": side}
        self._card = replace(self._card, image_size=side)


def saved_model_folder(path: Path) -> Path | None:
    """The folder that `save_pretrained` wrote, if the path is that or one of its files."""
    folder = path.parent if path.name in _FILES else path
    config = folder / _FILES[0]
    is_saved = config.is_file() and b'"model_type"' in config.read_bytes()
    return folder if is_saved and not (folder / LAST).exists() else None


def _fitted(images: Tensor, card: Card) -> Tensor:
    side, (height, width) = card.image_size, images.shape[-2:]
    if side is None or height == width == side:
        return images
    if card.fit != "crop_only":
        short = round(side / card.crop_share)
        least = (height, width) if card.fit == "squash" else (min(height, width),) * 2
        height, width = short * height // least[0], short * width // least[1]
        mode = "bicubic" if card.interpolation in ("bicubic", "lanczos") else "bilinear"
        images = functional.interpolate(images, (height, width), mode=mode, antialias=True)
    top, left = (height - side) // 2, (width - side) // 2
    return functional.pad(images, (-left, side + left - width, -top, side + top - height))


def _read_description(name: str) -> tuple[dict[str, Any], dict[str, Any], list[str]]:
    """Its config, what its processor does, and its labels."""
    with _using_transformers() as library:
        stored = library.PretrainedConfig.get_config_dict(place := _place(name))[0]
        if not stored:
            raise InputError(f"there is no config.json in {name}.")
        implied = "timm_wrapper" if "architecture" in stored else ""  # timm names no type.
        kind = _config_class(stored.get("model_type", implied))
        if stored.get("quantization_config"):
            raise InputError("its weights are quantised, and give no gradient. Name the original.")
        config = kind.from_dict(_plain(stored) | {"id2label": stored.get("id2label")})
        if Path(place).is_dir() and not any(Path(place).glob("*processor_config.json")):
            side = getattr(config, "image_size", None)
            preprocessing = {"image_size": side} if isinstance(side, int) else {}
        else:
            processor = library.AutoImageProcessor.from_pretrained(place, trust_remote_code=False)
            preprocessing = preprocessing_of(processor, getattr(config, "num_channels", 3))
    labels = [str(label) for _, label in sorted(config.id2label.items())]
    return _plain(json.loads(config.to_json_string(use_diff=False))), preprocessing, labels


def _config_class(model_type: object) -> Any:
    if model_type == "timm_wrapper":
        raise InputError("it is a timm model. Name it as timm:NAME, or timm:hf-hub:OWNER/NAME.")
    auto = importlib.import_module("transformers.models.auto")
    if model_type not in auto.modeling_auto.MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING_NAMES:
        raise InputError(
            f"transformers has no image classifier of the type {model_type!r}, and a repository's "
            "own code is never run. If you trust that code, give a factory that returns the model."
        )
    return auto.CONFIG_MAPPING[model_type]


def _plain(config: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: _plain(value) if isinstance(value, Mapping) else value
        for key, value in config.items()
        if not _LEFT_OUT.fullmatch(str(key))
    }


def _place(name: str) -> str:
    return str(Path(name).expanduser()) if name.startswith("~") else name


@contextmanager
def _using_transformers() -> Iterator[ModuleType]:
    """Without its log and its bars, and with each of its errors as one line."""
    try:
        library = importlib.import_module("transformers")
    except ImportError as error:
        raise InputError(
            f"Hugging Face models need transformers ({error}): pip install 'sdf-at[hf]'"
        ) from error
    log = library.logging
    level, had_bars = log.get_verbosity(), log.is_progress_bar_enabled()
    log.set_verbosity_error()
    try:
        log.disable_progress_bar()
        yield library
    except InputError:
        raise
    except Exception as error:  # The Hub, the files and the constructors each have their own kinds.
        raise InputError(f"transformers says: {str(error).strip()[:400]}") from error
    finally:
        log.set_verbosity(level)
        if had_bars:
            log.enable_progress_bar()
