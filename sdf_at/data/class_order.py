"""Match the data's classes to a model's outputs."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch

from sdf_at._core.errors import InputError, NotStatedError
from sdf_at.data.image_set import ImageSet
from sdf_at.data.readers.picture_names import folded, name_as_text
from sdf_at.data.readers.split_names import some_of

_SYNSET = re.compile(r"n\d{8}(?!\d)")
_IMAGENET_CLASSES = 1000


class ClassMatch(NamedTuple):
    """The model's output for each of the data's classes, and a name for each output."""

    outputs: list[int]
    names: list[str]

    def relabel(self, images: ImageSet) -> ImageSet:
        return replace(images, labels=torch.tensor(self.outputs)[images.labels])


def match_for_training(
    names: list[str], used: Sequence[int], model_names: list[str], given: list[str] | None
) -> ClassMatch | None:
    """A match lets a model keep its head. For other subsets of its classes, it gets a new one."""
    if given is not None:
        return _in_given_order(names, used, given)
    if by_name := _by_name(names, model_names):
        return by_name if len(names) == len(model_names) else None
    return _by_synset(names, model_names, len(model_names))


def _in_given_order(names: list[str], used: Sequence[int], given: list[str]) -> ClassMatch:
    """`used` are the classes that have images. Where the data only numbers them, they get names."""
    if match := _by_name(names, given, used):
        return match
    if _are_numbers(names) and not any(map(str.isdecimal, given)) and max(used) < len(given):
        return ClassMatch(list(range(len(names))), given)
    lacking = some_of(names[index] for index in used if not are_among([names[index]], given))
    raise InputError(f"data.classes lacks some of the data's classes: {lacking}.")


def in_model_order(
    images: ImageSet,
    names: list[str],
    model_names: list[str] | None,
    classes: int,
    given: list[str] | None = None,
) -> tuple[ImageSet, list[str]]:
    """The images with the labels of a model that has `classes` outputs, and a name for each.

    `given` is the user's list of the classes, in the order of those outputs.
    """
    numbers = [str(index) for index in range(classes)]
    own = model_names if model_names and len(model_names) == classes else numbers
    if given is not None and len(given) > classes:
        raise InputError(f"data.classes names {len(given)} classes, but the model has {classes}.")
    if not names:
        return images, own if given is None else given + numbers[len(given) :]
    used = images.classes()
    has_no_names = own in (numbers, [f"LABEL_{number}" for number in numbers])
    if given is not None:
        typed = _in_given_order(names, used, given)
        by_name = None if has_no_names else _by_name(names, own, used)
        if by_name and any(typed.outputs[index] != by_name.outputs[index] for index in used):
            raise InputError(f"data.classes has another order than the model's: {some_of(own)}.")
        return typed.relabel(images), given + numbers[len(given) :]
    if match := _by_name(names, own) or _by_synset(names, [] if own is numbers else own, classes):
        return match.relabel(images), match.names
    if match := _by_name(names, own, used) or _by_name(names, numbers, used):
        return match.relabel(images), own
    if len(names) == classes and has_no_names and not _are_numbers(names):
        return images, names
    if _are_numbers(names) and max(used) < classes:
        return images, own
    present = [names[index] for index in used] if _are_numbers(names) else names
    cause = (
        f"The data's {len(present):,} classes ({some_of(present)}) cannot be matched to the "
        f"model's {classes:,} ({some_of(own)}) by name."
    )
    if len(present) > classes:
        raise InputError(cause)
    meaning = "put these in the order of the model's outputs; any other name skips an output"
    raise NotStatedError(cause, {meaning: {"data.classes": present}})


def _are_numbers(names: list[str]) -> bool:
    return all(map(str.isdecimal, names))


def are_among(names: list[str], model_names: list[str] | None) -> bool:
    """Whether a model has all of these classes, by name or as synsets."""
    own = model_names or []
    return bool(_by_name(names, own) or _by_synset(names, own, len(own)))


def _by_name(
    names: list[str], model_names: list[str], used: Sequence[int] | None = None
) -> ClassMatch | None:
    """Exactly, or else whatever the case and the spacing. "tench, Tinca tinca" is also "tench".

    With `used`, only those classes need a match.
    """
    if model_names and model_names[: len(names)] == names:
        return ClassMatch(list(range(len(names))), model_names)
    used = range(len(names)) if used is None else used
    for spelling in (str, _plain):
        last_first = list(enumerate(model_names))[::-1]
        firsts = [(spelling(name.partition(",")[0]), index) for index, name in last_first]
        counts = Counter(first for first, _ in firsts)
        outputs = {first: index for first, index in firsts if counts[first] == 1}
        outputs |= {spelling(name): index for index, name in last_first}
        found = [outputs.get(spelling(name), -1) for name in names]
        if outputs and len({found[index] for index in used} - {-1}) == len(used):
            return ClassMatch(found, model_names)
    return None


def _plain(name: str) -> str:
    return folded(re.sub(r"(?<=\w)-", " ", name_as_text(name)))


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
    return ClassMatch([outputs[synset] for synset in synsets], model_names or known)
