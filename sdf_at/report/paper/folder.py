"""Replace an earlier comparison's files, and touch no other."""

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from sdf_at._core.errors import InputError
from sdf_at._core.files import replacing, write_text

_LIST, _FORMAT = "comparison.json", 1


def replace_comparison(folder: Path, files: Mapping[str, str | bytes]) -> None:
    """A chart that is no longer made is removed, so that no paper goes on showing it."""
    present = {path.name for path in folder.iterdir()}
    ours = _listed(folder) & present
    if foreign := sorted({*files, _LIST} & present - ours):
        raise InputError(
            f"{folder / foreign[0]} is not from an earlier comparison, and would be overwritten. "
            "Choose another --output."
        )
    _list(folder, {*ours, *files})  # First, so that a write that is cut short can be repeated.
    for name, content in files.items():
        if isinstance(content, str):
            write_text(folder / name, content)
            continue
        with replacing(folder / name) as file:
            file.write(content)
    for name in ours - {*files, _LIST}:
        (folder / name).unlink()
    _list(folder, files)


def _listed(folder: Path) -> set[str]:
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads((folder / _LIST).read_bytes())
        if stored["format"] == _FORMAT:
            return {_LIST, *stored["files"]}
    return set()


def _list(folder: Path, names: Iterable[str]) -> None:
    listed = {"format": _FORMAT, "files": sorted({*names} - {_LIST})}
    write_text(folder / _LIST, json.dumps(listed, indent=1) + "\n")
