"""Tell a file's, folder's or array's split by its name."""

import re
from collections.abc import Iterable
from pathlib import Path

_SPLIT_WORDS = {
    "train": {"train", "training"},
    "test": {"test", "testing"},
    "validation": {"val", "valid", "validation"},
}
_NAMES_TO_LIST = 5


def words_of(name: str) -> set[str]:
    return set(re.findall("[a-z]+", name.lower()))


def split_of(name: str) -> str | None:
    """The last part of a path that names a split decides, so that no file is in two.

    >>> [split_of(name) for name in ("train_test_split/val-0", "train_val", "train_test", "all")]
    ['validation', 'train', None, None]
    """
    for part in reversed(Path(name).parts):
        named = [split for split, words in _SPLIT_WORDS.items() if words & words_of(part)]
        if named and named[:2] != ["train", "test"]:
            return named[0]
    return None


def split_meant_by(name: str) -> str | None:
    """Also by rarer names, which count only for tables and where no usual one is found.

    >>> [split_meant_by(name) for name in ("trainLabels.csv", "dev", "testset", "device")]
    ['train', 'validation', 'test', None]
    """
    spaced = re.sub(r"(?=[A-Z][a-z])|(?i:(?=(set|data|images|labels)\b))", " ", name)
    is_rare = Path(name).stem.lower() in ("dev", "eval", "evaluation", "holdout")
    return split_of(name) or split_of(spaced) or ("validation" if is_rare else None)


def is_split_name(name: str) -> bool:
    return any(name.lower() in words for words in _SPLIT_WORDS.values())


def is_clutter(name: str) -> bool:
    """What operating systems and notebooks leave beside data."""
    return name.startswith(".") or name in ("__MACOSX", "__pycache__", "@eaDir")


def files_in(root: Path, pattern: str, depth: int = 0) -> list[Path]:
    """`root` if it is a file, or the files down to `depth` folders below it, whose names match."""
    below = (path for level in range(depth + 1) for path in root.glob("*/" * level + "*"))
    if root.is_file():
        return [root] if re.fullmatch(pattern, root.name, re.IGNORECASE) else []
    return sorted(
        path
        for path in below
        if re.fullmatch(pattern, path.name, re.IGNORECASE)
        and not any(map(is_clutter, path.relative_to(root).parts))
        and path.is_file()
    )


def some_of(names: Iterable[object]) -> str:
    """A list that stays short enough for a message.

    >>> some_of(range(8))
    '0, 1, 2, 3, 4 and 3 more'
    """
    texts = [str(name) for name in names]
    more = len(texts) - _NAMES_TO_LIST
    return ", ".join(texts[:_NAMES_TO_LIST]) + (f" and {more:,} more" if more > 0 else "")
