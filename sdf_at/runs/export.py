"""Hand a model over as ONNX or as timm's folder. It takes its name only once it is read back."""

import json
import logging
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sdf_at._core.errors import InputError, NotStatedError
from sdf_at._core.files import naming_failed_writes, new_folder, write_bytes
from sdf_at._core.model_access import logits_of
from sdf_at.data import input_channels
from sdf_at.data.readers.standard_sets import DOWNLOADS
from sdf_at.evaluation.libraries import require
from sdf_at.models import Classifier, Timm

Shape = tuple[int, int, int]

_TOLERANCE = 1e-3  # In the logits.
_CHECKED_BATCHES = (1, 5)
_COLOUR_CHANNELS = 3
_ON_THE_CARD = ("class_names", "crop_share", "interpolation", "fit", "exif_rotation", "scale")


def input_shape(model: Classifier, image_size: int | None) -> Shape:
    """That of the images which it was trained on, unless a size is given."""
    card = model.card
    trained = card.data.shape if card.data else []
    if not trained and card.dataset in DOWNLOADS:
        trained = list(DOWNLOADS[card.dataset].shape)
    normalised = len(card.mean) if card.mean else _COLOUR_CHANNELS
    channels = trained[0] if trained else input_channels(model) or normalised
    if side := image_size or card.image_size:
        return channels, side, side
    if not trained:
        usual = {f"{side} x {side} pixels": {"image_size": side} for side in (28, 32, 224)}
        raise NotStatedError("The model does not state the size of its images.", usual)
    return channels, trained[1], trained[2]


def write_onnx(model: Classifier, shape: Shape, path: Path) -> None:
    """The graph takes `images`, of pixels in [0, 1] and any batch size, and gives `logits`."""
    for library in ("onnx", "onnxscript", "onnxruntime"):
        require(library, "An export to ONNX")
    import onnxruntime

    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    try:
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            program: Any = torch.onnx.export(
                _Logits(model).eval(),
                (torch.rand(2, *shape),),
                input_names=["images"],
                output_names=["logits"],
                dynamic_shapes=({0: "batch"},),
                verbose=False,
            )
        facts = {name: getattr(model.card, name) for name in _ON_THE_CARD}
        facts["image_size"] = shape[1] if shape[1] == shape[2] else shape[1:]
        program.model.metadata_props.update({name: json.dumps(facts[name]) for name in facts})
        content = program.model_proto.SerializeToString()
    except Exception as error:  # torch and protobuf have errors of many kinds.
        cause = str(error.__cause__ or error).strip().splitlines()[0]
        raise InputError(f"The model has no ONNX form for images of {shape}: {cause}") from error

    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    _check(model, shape, lambda x: torch.from_numpy(session.run(None, {"images": x.numpy()})[0]))
    write_bytes(path, content)


class _Logits(torch.nn.Module):
    def __init__(self, model: Classifier) -> None:
        super().__init__()
        self.model = model

    def forward(self, images: Tensor) -> Tensor:
        return logits_of(self.model, images)


def write_timm(model: Classifier, shape: Shape, folder: Path) -> None:
    """`timm.create_model("local-dir:FOLDER", pretrained=True)` opens it."""
    card, zoo = model.card, model.network
    if not isinstance(zoo, Timm):
        raise InputError(f"timm cannot build a {type(zoo).__name__}. Export it as FILE.onnx.")
    if card.mirror or card.fit == "crop_only":
        step = "average over mirror images" if card.mirror else "crop without resizing"
        raise InputError(f"A timm model cannot {step}, as this one does. Export it as FILE.onnx.")
    from timm.models._hub import save_for_hf

    network: Any = zoo.network
    mean, std = card.mean or [0.0], card.std or [1.0]
    network.pretrained_cfg = {
        "architecture": network.pretrained_cfg["architecture"],
        "num_classes": network.num_classes,
        "input_size": shape,
        "mean": mean * (shape[0] // len(mean)),
        "std": std * (shape[0] // len(std)),
        "crop_pct": card.crop_share,
        "crop_mode": "squash" if card.fit == "squash" else "center",
        "interpolation": card.interpolation,
    }
    options = zoo.init_args["options"] or {}
    arguments = {"in_chans": shape[0], "num_classes": network.num_classes, **options}
    with naming_failed_writes(folder), new_folder(folder) as whole:
        save_for_hf(network, whole, {"label_names": card.class_names}, arguments, True)
        _check(model, shape, _opened_by_timm(whole))


def _opened_by_timm(folder: Path) -> Callable[[Tensor], Tensor]:
    """From its files alone, as the timm that robustbench pins has no `local-dir:`."""
    import timm
    from torchvision.transforms import Normalize

    config = json.loads((folder / "config.json").read_text(encoding="utf-8"))
    network = timm.create_model(
        config["architecture"],
        checkpoint_path=str(folder / "model.safetensors"),
        **config["model_args"],
    )
    normalise = Normalize(config["pretrained_cfg"]["mean"], config["pretrained_cfg"]["std"])
    return torch.nn.Sequential(normalise, network).eval()


@torch.no_grad()
def _check(model: Classifier, shape: Shape, exported: Callable[[Tensor], Tensor]) -> None:
    generator = torch.Generator().manual_seed(0)
    for count in _CHECKED_BATCHES:
        images = torch.rand(count, *shape, generator=generator)
        gap = float((exported(images) - logits_of(model, images)).abs().max())
        if not gap <= _TOLERANCE:
            raise InputError(f"The export's logits differ by {gap:.2g}, so it was not written.")
