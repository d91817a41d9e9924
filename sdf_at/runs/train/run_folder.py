"""Where a run's files go, and where a resumed run comes from."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from sdf_at._core.errors import InputError
from sdf_at._core.files import copy_file, numbered, write_text
from sdf_at._core.locks import owning, owning_first
from sdf_at.migrations import migrate_checkpoint
from sdf_at.models import CARD_KEY, Card, read_pickled
from sdf_at.runs.train.checkpoints import CLEAN, LAST

CONFIG = "config.yaml"
_MODEL_CHECKPOINTS = ("metrics", "version_0", "checkpoints")  # Where Lightning puts a user's.


@dataclass(frozen=True)
class Resumed:
    """A run to continue. One that died in its first epoch has a config and no checkpoint.

    A checkpoint that a user's own Trainer wrote has no config.
    """

    folder: Path
    config: str
    checkpoint: Path | None = None
    card: Card | None = None
    epochs: int = 0
    steps: int = 0
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    source_notes: list[str] = field(default_factory=list)

    @classmethod
    def find(cls, path: Path, *, needs_config: bool = True) -> Self:
        checkpoint = path / LAST if path.is_dir() else path
        if not checkpoint.is_file():
            if has_config(path):
                return cls(path, (path / CONFIG).read_text(encoding="utf-8"))
            raise InputError(f"{path} is neither a run's folder nor a checkpoint, to resume.")
        try:
            content = read_pickled(checkpoint)
            own = content.get(CARD_KEY, {}) if isinstance(content, dict) else {}
            if "model" not in own:
                raise InputError("it holds no sdf-at run.")
            own = migrate_checkpoint(own)
            if "optimizer_states" not in content:
                raise InputError("it holds weights only.")
            if needs_config and "config" not in own:
                raise InputError("it holds no config, so give one with --config.")
        except InputError as error:
            raise InputError(
                f"Cannot resume {checkpoint}: {error} To start from weights alone, use --finetune."
            ) from error
        folder, config = checkpoint.parent, own.get("config", "")
        if folder.parts[-len(_MODEL_CHECKPOINTS) :] == _MODEL_CHECKPOINTS:
            folder = folder.parents[len(_MODEL_CHECKPOINTS) - 1]
        if config and checkpoint == folder / LAST:
            config = _newest_config(folder) or config
        shapes = {key: tuple(value.shape) for key, value in content["state_dict"].items()}
        card, epochs = Card.from_stored(own["model"]), content["epoch"] + 1
        steps, notes = content["global_step"], own.get("source_notes", [])
        return cls(folder, config, checkpoint, card, epochs, steps, shapes, notes)

    def continues_in_place(self, output: Path | None) -> bool:
        """Going back to an earlier checkpoint, or to a copied one, starts a new folder."""
        newest = self.checkpoint in (None, self.folder / LAST)
        same = output is None or output.resolve() == self.folder.resolve()
        return newest and same and _newest_config(self.folder) is not None


def _newest_config(folder: Path) -> str | None:
    """A resume's flags are in the folder's config at once, and in a checkpoint an epoch later."""
    if not (folder / CONFIG).is_file():
        return None
    text = (folder / CONFIG).read_text(encoding="utf-8-sig", errors="replace")
    return text if re.search(r"(?m)^format: ", text) else None  # Else it is not a run's.


def has_config(folder: Path) -> bool:
    """Earlier versions could leave an empty one on a full disk."""
    return (folder / CONFIG).is_file() and (folder / CONFIG).stat().st_size > 0


@contextmanager
def owning_run_folder(
    output: Path | None, default_output: Path, config: str, resumed: Resumed | None
) -> Iterator[Path]:
    """The resumed run's folder, or else the first of `output`, `output-2`... that holds no run."""
    if resumed is not None and resumed.continues_in_place(output):
        with owning(resumed.folder):
            write_text(resumed.folder / CONFIG, config)
            print(f"Resuming in {resumed.folder}")
            yield resumed.folder
        return
    with owning_first(numbered(output or default_output), _holds_no_run) as folder:
        if resumed is not None and (resumed.folder / CLEAN).exists():
            copy_file(resumed.folder / CLEAN, folder / CLEAN)
        write_text(folder / CONFIG, config)
        if output not in (None, folder):
            print(f"{output} holds another run, which is kept. To continue that one, use --resume.")
        print(f"Run folder: {folder}")
        yield folder


def _holds_no_run(folder: Path) -> bool:
    return not (has_config(folder) or any(folder.glob("*.ckpt")) or any(folder.glob("report.html")))
