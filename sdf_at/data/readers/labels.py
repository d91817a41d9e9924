"""Turn a file's label column into class indices and names."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sdf_at._core.errors import InputError, NotStatedError
from sdf_at.data.readers.split_names import some_of
from sdf_at.data.stated import Stated

MAX_CLASSES = 100_000
_MISSING = -1
_NO_LABEL = re.compile(r"|nan|n/a|<na>|null|unlabell?ed|#[a-z/0]+[!?]?", re.IGNORECASE)
_NO_NUMBER = re.compile(r"na|none|unknown|missing|[-?.]+", re.IGNORECASE)

Indices = NDArray[np.signedinteger[Any]]


@dataclass(frozen=True)
class Labels:
    """A number for each image, in the smallest type that holds it. A negative one means no label.

    Where the labels are `words`, the numbers are places in that list.
    """

    source: str
    codes: Indices
    words: list[str] | None = None

    @classmethod
    def read(cls, source: str, chunks: Iterable[NDArray[Any]]) -> Self:
        """From indices, one-hot rows or names."""
        parts: list[Indices] = []
        words: dict[str, int] = {}
        rows = 0
        for chunk in chunks:
            values = _one_per_image(source, chunk)
            if values.dtype.kind in "OSU":
                values = np.array([_code_of(word, words) for word in values.tolist()])
            parts.append(_compact(_whole_numbers(source, values, rows)))
            rows += len(values)
        if not rows:
            raise InputError(f"{source} holds no images.")
        return cls(source, np.concatenate(parts), list(words) or None)

    @property
    def are_missing(self) -> bool:
        return bool(self.codes.max() < 0)

    def indices(self, names: Sequence[str]) -> Indices:
        """Each image's place in `names`."""
        count = len(self.words or names)
        if self.codes.min() < 0 or int(self.codes.max()) >= count:
            row = int(((self.codes < 0) | (self.codes >= count)).argmax())
            missing = " or missing" if self.codes[row] == _MISSING else ""
            raise InputError(
                f"{self.source}, row {row}: the label is {self.codes[row]}{missing}, but classes "
                f"run from 0 to {len(names) - 1}."
            )
        if self.words is None:
            return self.codes
        places = {name: place for place, name in enumerate(names)}
        if unknown := sorted(set(self.words) - places.keys()):
            raise InputError(
                f"{self.source} has classes that the training data lacks: {some_of(unknown)}."
            )
        return _compact(np.array([places[word] for word in self.words]))[self.codes]


def class_names_of(columns: Sequence[Labels]) -> list[str]:
    """Words in sorted order, or the numbers up to the highest."""
    if words := {word for labels in columns for word in labels.words or ()}:
        return sorted(words)
    highest = max(int(labels.codes.max()) for labels in columns)
    return [str(index) for index in range(max(2, highest + 1))]


def missing_labels(source: object, words: Collection[str], stated: Stated) -> set[str]:
    """Those of a table's labels that stand for none. One that may be a class is asked about."""
    known = set(stated.known_classes)
    missing = set(filter(_NO_LABEL.fullmatch, words))
    doubtful = {"-1", "NA", "None", "?", "-"} & set(words)
    others = set(words) - missing - doubtful
    if any(map(str.isdecimal, others)) and all(
        word.isdecimal() or _NO_NUMBER.fullmatch(word) for word in others
    ):
        missing |= set(filter(_NO_NUMBER.fullmatch, words))
    elif any(len(word) > 1 for word in others) and "+" not in others:
        missing |= {"?", "-"}
    if stated.purpose in ("validation", "test") and stated.card and stated.classes is None:
        outputs = set(stated.card.class_names or ())
        if others - missing <= outputs:  # The model has it as a class, or could not answer it.
            return (missing | doubtful) - outputs - ({"-1"} if others == {"1"} else set())
    doubtful -= missing | known
    if "+" in others or others == {"1"}:  # Two signs, or -1 and 1.
        doubtful -= {"-", "-1"}
    if doubtful and others and not (stated.classes or stated.purpose == "resume"):
        rest = sorted(others - missing, key=lambda word: (word.isdecimal() and int(word), word))
        raise NotStatedError(
            f"{source} has the label {min(doubtful)}, which may be a class or mean no label.",
            {
                "it is a class": {"data.classes": [*sorted(doubtful), *rest]},
                "those pictures have no label": {"data.classes": rest},
            },
        )
    return (missing | doubtful) - known


def check_stray_words(source: object, labels: Sequence[str], stated: Stated) -> None:
    """A slip among numbers would become a class, and would turn the numbers into names."""
    counts = Counter(labels)
    words = {label for label in counts if not label.lstrip("-").isdecimal()}
    are_few = 10 * sum(counts[word] for word in words) <= len(labels)
    if are_few and not words <= set(stated.known_classes):
        raise NotStatedError(
            f"The labels in {source} are numbers, except for {some_of(sorted(words))}.",
            {"if those are classes, and no slips to correct": {"data.classes": sorted(counts)}},
        )


def _one_per_image(source: str, labels: NDArray[Any]) -> NDArray[Any]:
    if labels.ndim == 2 and labels.shape[1] == 1:
        return labels[:, 0]
    if labels.ndim == 2 and np.isin(labels, (0, 1)).all() and (labels.sum(1) == 1).all():
        return labels.argmax(1)
    if labels.ndim != 1:
        raise InputError(f"{source}: labels of shape {labels.shape} are not one class an image.")
    return labels


def _code_of(word: object, words: dict[str, int]) -> int:
    text = word.decode(errors="replace") if isinstance(word, bytes) else str(word)
    if word is None or _NO_LABEL.fullmatch(text.strip()):
        return _MISSING
    return words.setdefault(text, len(words))


def _whole_numbers(source: str, values: NDArray[Any], first_row: int) -> NDArray[Any]:
    if values.dtype.kind == "f":
        values = np.where(np.isnan(values), _MISSING, values.astype(float))
    wrong = (values >= MAX_CLASSES) | (values <= -MAX_CLASSES)
    if values.dtype.kind == "f":
        wrong |= values != values.round()
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(
            f"{source}, row {first_row + row}: the label is {values[row]}, but classes are whole "
            f"numbers from 0 to {MAX_CLASSES - 1}."
        )
    return values


def _compact(values: NDArray[Any]) -> Indices:
    largest = max(int(values.max(initial=0)), -int(values.min(initial=0)))
    return values.astype(np.min_scalar_type(-largest - 1))
