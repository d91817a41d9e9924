"""Attack single pictures, and write each example as a PNG that still fools the model."""

import io
import itertools
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from PIL import Image, PngImagePlugin
from torch import Tensor

from sdf_at._core.errors import InputError, NotStatedError
from sdf_at._core.files import make_output_folder, replacing
from sdf_at._core.model_access import Averaged, CheckedModel, device_of
from sdf_at._core.model_check import UnfitImagesError, check_model, widen_to_float32
from sdf_at._core.norms import NORMS, NormName, distance_between
from sdf_at._core.text import say
from sdf_at.attacks import superdeepfool
from sdf_at.data import Layout, Stated, load_image
from sdf_at.data.layout import WITH_ALPHA
from sdf_at.evaluation import measuring
from sdf_at.models import Card, Classifier
from sdf_at.report import full_picture, side_by_side
from sdf_at.runs.evaluate import layout_for

_LEVELS = 256
_LARGEST_UNRESIZED = 1024 * 1024  # Pixels. A larger picture is hardly what the model was made for.
_STANDARD_SIDES = {"cifar10": 32, "cifar100": 32, "mnist": 28, "fashion-mnist": 28, "digits": 8}
_CIFAR10_CLASSES = "airplane automobile bird cat deer dog frog horse ship truck"
_DRAWS_TO_ATTACK, _DRAWS_TO_JUDGE = 10, 100  # Of a random model.


@dataclass(frozen=True)
class _Picture:
    """`image` is (1, C, H, W), as the model takes it. `notes` are about the model."""

    path: Path
    image: Tensor
    model: CheckedModel
    notes: list[str]


@dataclass(frozen=True)
class PictureAttack:
    """`target` is a class's name or number. With none, any class but the model's answer will do."""

    model: Classifier
    stated: Stated
    norm: NormName
    budget: int
    target: str | None

    def run(self, paths: Sequence[Path], folder: Path) -> bool:
        """Print a few lines for each picture, and return whether all were fooled."""
        pictures = self._read(paths)
        target = self._target(pictures[0].model.traits.classes)
        make_output_folder(folder)
        for note in dict.fromkeys(note for picture in pictures for note in picture.notes):
            warnings.warn(note, stacklevel=1)
        with measuring(self.model):
            fooled = [self._attack(picture, target, folder) for picture in pictures]
        return all(fooled)

    def _read(self, paths: Sequence[Path]) -> list[_Picture]:
        """Every picture is read and tried on the model before the first is attacked."""
        side = self.stated.image_size or _side_of(self.model.card)
        layout, pictures = layout_for(self.model, side), []
        met: dict[torch.Size, tuple[CheckedModel, list[str]]] = {}
        for path in paths:
            image = _read_one(path, layout, replace(self.stated, card=self.model.card))
            if image.shape not in met:
                notes = widen_to_float32(self.model, image)
                try:
                    adapted = check_model(self.model, image)
                except InputError as error:
                    is_unfit = isinstance(error, UnfitImagesError)
                    hint = " Give its size with --image_size." if is_unfit else ""
                    raise InputError(f"{path}: {error}{hint}") from error
                if adapted.traits.no_gradient:
                    raise InputError(adapted.traits.no_gradient)
                if side is None:
                    notes.append("The model names no image size, so pictures keep their own.")
                met[image.shape] = adapted, notes + adapted.traits.notes
            pictures.append(_Picture(path, image, *met[image.shape]))
        return pictures

    def _target(self, classes: int) -> int | None:
        if self.target is None:
            return None
        if self.target.isdecimal() and int(self.target) < classes:
            return int(self.target)
        names = [self._name(index, classes).casefold() for index in range(classes)]
        if self.target.casefold() not in names:  # As in "tench, Tinca tinca".
            names = [name.partition(",")[0] for name in names]
        if self.target.casefold() not in names:
            raise InputError(
                f"The model has no class {self.target!r}. Give a number from 0 to {classes - 1}, "
                f"or a name such as {names[0]!r}."
            )
        return names.index(self.target.casefold())

    def _name(self, index: int, classes: int) -> str:
        names = self.model.card.class_names or []
        name = names[index] if len(names) == classes else str(index)
        return f"class {name}" if name.isdecimal() else name

    def _attack(self, picture: _Picture, target: int | None, folder: Path) -> bool:
        traits = picture.model.traits
        image = picture.image.to(device_of(self.model, picture.image.device))
        attacked, judge = (
            Averaged(picture.model, draws if traits.random else 1)
            for draws in (_DRAWS_TO_ATTACK, _DRAWS_TO_JUDGE)
        )
        label = judge(image).argmax(1)
        before = self._name(int(label), traits.classes)
        if int(label) == target:
            say(f"{picture.path}: the model already answers {before}, so nothing was written.")
            return True
        result = superdeepfool(
            attacked,
            image,
            label,
            targets=None if target is None else torch.full_like(label, target),
            norm=self.norm,
            budget=self.budget,
            levels=_LEVELS,
        )
        # What counts is the file: the verdict and the distance are those of its pixels.
        png = full_picture(result.adversarial[0])
        if image.shape[1] == WITH_ALPHA:
            png = Image.merge("RGBA", [full_picture(band[None]) for band in result.adversarial[0]])
        example = load_image(
            Image.open(io.BytesIO(_encoded(png, []))), Layout(channels=image.shape[1])
        )[None].to(image)
        answer = int(judge(example).argmax(1))
        if not result.success or answer == int(label) or target not in (None, answer):
            say(
                f"{picture.path}: no 8-bit picture that fools the model was found. That is no "
                "proof of robustness; try a larger --budget."
            )
            return False
        after, distance = self._name(answer, traits.classes), self._distance(image, example)
        summary = f"{before} becomes {after}, at {distance}"
        if traits.random:
            summary += (
                f", and {1 - float(judge.share_right(example, label)):.0%} of draws are fooled"
            )
        view = side_by_side(image[0], example[0], [before, distance, after])
        record = [summary, *self.model.notes, *picture.notes]
        files = _free_names(folder, picture.path.stem)
        for file, content in zip(files, (png, view), strict=True):
            with replacing(file) as stream:
                stream.write(_encoded(content, record))
        say(f"{picture.path}: {summary}.")
        say(f"  Adversarial   {files[0]} ({png.width} x {png.height}; do not resize it)")
        say(f"  Side by side  {files[1]}")
        return True

    def _distance(self, image: Tensor, example: Tensor) -> str:
        distance = float(distance_between(example, image, self.norm))
        return f"{self.norm} distance {NORMS[self.norm].format_length(distance, digits=3)}"


def _side_of(card: Card) -> int | None:
    """A model that was trained on images at their own size names none, but its data may tell."""
    is_cifar10 = " ".join(card.class_names or []) == _CIFAR10_CLASSES
    return card.image_size or _STANDARD_SIDES.get("cifar10" if is_cifar10 else card.dataset or "")


def _read_one(path: Path, layout: Layout, stated: Stated) -> Tensor:
    if not path.is_file():
        raise InputError(f"{path} is {'a folder, not a picture' if path.is_dir() else 'missing'}.")
    image = load_image(path, layout, stated)
    if layout.size is None and image[0].numel() > _LARGEST_UNRESIZED:
        raise NotStatedError(
            f"{path} has {image.shape[2]} x {image.shape[1]} pixels, and the model names no size.",
            {"the model's own side, such as ImageNet's": {"data.image_size": 224}},
        )
    return image[None]


def _encoded(picture: Image.Image, record: Sequence[str]) -> bytes:
    """A PNG that carries the record as its description."""
    content, texts = io.BytesIO(), PngImagePlugin.PngInfo()
    texts.add_text("Description", "\n".join(record))
    picture.save(content, "png", pnginfo=texts)
    return content.getvalue()


def _free_names(folder: Path, stem: str) -> list[Path]:
    stems = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    pairs = ([folder / f"{one}-adversarial.png", folder / f"{one}-view.png"] for one in stems)
    return next(pair for pair in pairs if not any(map(os.path.lexists, pair)))
