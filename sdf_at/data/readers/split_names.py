"""Tell training data from test data by a file's, folder's or array's name."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

_TRAIN = {"train", "training"}
_TEST = {"test", "testing"}
_VALIDATION = {"val", "valid", "validation"}


def words_of(name: str) -> set[str]:
    return set(re.split(r"[^a-z]+", name.lower()))


def by_split(items: Iterable[T], name_of: Callable[[T], str]) -> dict[str, list[T]]:
    """Group items as `train` and `test`. A validation set is the test set where there is none."""
    named = [(words_of(name_of(item)), item) for item in items]
    train, test, validation = (
        [item for words, item in named if words & split] for split in (_TRAIN, _TEST, _VALIDATION)
    )
    groups = {"train": train, "test": test or validation}
    return {split: group for split, group in groups.items() if group}


def is_clutter(path: Path) -> bool:
    """What operating systems and notebooks leave beside data."""
    return path.name.startswith(".") or path.name in ("__MACOSX", "__pycache__", "@eaDir")
