"""Match the data's classes to a model's outputs."""

import re
import warnings
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import torch

from sdf_at._core.errors import InputError
from sdf_at.data.image_set import ImageSet
from sdf_at.data.readers.split_names import some_of
from sdf_at.data.readers.text import folded, name_as_text

_SYNSET = re.compile(r"n\d{8}(?!\d)")
_IMAGENET_CLASSES = 1000


class ClassMatch(NamedTuple):
    """The model's output for each of the data's classes, a name for each output, and how."""

    outputs: list[int]
    names: list[str]
    note: str

    @property
    def notes(self) -> list[str]:
        return [] if self.outputs == list(range(len(self.outputs))) else [self.note]

    def relabel(self, images: ImageSet) -> ImageSet:
        return replace(images, labels=torch.tensor(self.outputs)[images.labels])


def match_for_training(names: list[str], model_names: list[str]) -> ClassMatch | None:
    """A match lets a model keep its head. For other subsets of its classes, it gets a new one."""
    if by_name := _by_name(names, model_names):
        return by_name if len(names) == len(model_names) else None
    return _by_synset(names, model_names, len(model_names))


def in_model_order(
    images: ImageSet,
    names: list[str],
    model_names: list[str] | None,
    classes: int,
    notes: list[str],
) -> tuple[ImageSet, list[str]]:
    """The images with the labels of a model that has `classes` outputs, and a name for each."""
    own = model_names if model_names and len(model_names) == classes else []
    numbers = [str(index) for index in range(classes)]
    if not names:
        return images, own or numbers
    match = _by_name(names, own) or _by_synset(names, own, classes)
    if match is None and (by_number := _by_name(names, numbers)):
        match = by_number._replace(
            names=own or numbers, note="The class names are read as indices."
        )
    if match is not None:
        notes += match.notes
        return match.relabel(images), match.names
    labels = images.labels[images.rows]
    if (highest := int(labels.max())) >= classes:
        from_1 = highest == classes and int(images.labels.min()) == 1
        raise InputError(
            f"The data has class {highest}, but the model has classes 0 to {classes - 1}."
            + (" If the labels count from 1, subtract 1 from them." if from_1 else "")
        )
    if all(name.isdecimal() for name in names):
        return images, own or numbers
    if len(names) != classes or (own and own != numbers):
        notes.append(
            f"The data's {len(names):,} classes ({some_of(names)}) could not be matched to the "
            f"model's {classes:,} by name, so they are taken to be in the model's order. If they "
            "are not, name or number them as the model does."
        )
    return images, (names + numbers[len(names) :])[:classes]


def are_among(names: list[str], model_names: list[str] | None) -> bool:
    """Whether a model has all of these classes, by name or as synsets."""
    own = model_names or []
    return bool(_by_name(names, own) or _by_synset(names, own, len(own)))


def _by_name(names: list[str], model_names: list[str]) -> ClassMatch | None:
    """Exactly, or else whatever the case and the spacing. "tench, Tinca tinca" is also "tench"."""
    note = "The data's classes were matched to the model's by name."
    if model_names and model_names[: len(names)] == names:
        return ClassMatch(list(range(len(names))), model_names, note)
    for spelling in (str, _plain):
        last_first = list(enumerate(model_names))[::-1]
        firsts = [(spelling(name.partition(",")[0]), index) for index, name in last_first]
        counts = Counter(first for first, _ in firsts)
        outputs = {first: index for first, index in firsts if counts[first] == 1}
        outputs |= {spelling(name): index for index, name in last_first}
        wanted = [spelling(name) for name in names]
        found = [outputs[name] for name in wanted if name in outputs]
        if outputs and len(set(found)) == len(names):
            return ClassMatch(found, model_names, note)
    return None


def _plain(name: str) -> str:
    return folded(name_as_text(name).replace("-", " "))


def _by_synset(names: list[str], model_names: list[str], classes: int) -> ClassMatch | None:
    """WordNet ids such as n01440764, for a model with ImageNet's outputs."""
    synsets = [found[0] for name in names if (found := _SYNSET.match(name))]
    background = classes - _IMAGENET_CLASSES  # TensorFlow's models put one such class first.
    has_other_synsets = any(map(_SYNSET.match, model_names))
    if len(synsets) < len(names) or background not in (0, 1) or has_other_synsets:
        return None
    with warnings.catch_warnings(action="ignore"):  # Its own use of torch.jit.
        from timm.data import ImageNetInfo
    known = ["background"] * background + list(ImageNetInfo().label_names())
    outputs = {synset: index for index, synset in enumerate(known)}
    if not set(synsets) <= outputs.keys():
        return None
    note = "The data's classes are ImageNet synsets, and were given their indices in ImageNet"
    note += ", after a first class for the background." if background else "."
    return ClassMatch([outputs[synset] for synset in synsets], model_names or known, note)
