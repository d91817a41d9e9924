"""Where a run's files go, and where a resumed run comes from."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from sdf_at._core.errors import InputError, check_format
from sdf_at._core.files import make_output_folder, numbered, write_text
from sdf_at.models import CARD_KEY, CHECKPOINT_FORMAT, Card, read_pickled
from sdf_at.runs.train.checkpoints import CLEAN, LAST

CONFIG = "config.yaml"


@dataclass(frozen=True)
class Resumed:
    """A run to continue. One that died in its first epoch has a config and no checkpoint."""

    folder: Path
    config: str
    checkpoint: Path | None = None
    card: Card | None = None
    epochs: int = 0
    steps: int = 0

    @classmethod
    def find(cls, path: Path) -> Self:
        checkpoint = path / LAST if path.is_dir() else path
        if not checkpoint.is_file():
            if (path / CONFIG).is_file():
                return cls(path, (path / CONFIG).read_text(encoding="utf-8"))
            raise InputError(f"--resume {path} is neither a run's folder nor a checkpoint file.")
        try:
            content = read_pickled(checkpoint)
            own = content.get(CARD_KEY, {}) if isinstance(content, dict) else {}
            if "config" not in own:
                raise InputError("it holds no sdf-at run.")
            check_format("checkpoint", own["format"], CHECKPOINT_FORMAT)
        except InputError as error:
            raise InputError(
                f"Cannot resume {checkpoint}: {error} To start from weights alone, use --finetune."
            ) from error
        card, epochs = Card.from_stored(own["model"]), content["epoch"] + 1
        return cls(
            checkpoint.parent, own["config"], checkpoint, card, epochs, content["global_step"]
        )

    def continues_in_place(self, output: Path | None) -> bool:
        """Going back to an earlier checkpoint, or to a copied one, starts a new folder."""
        newest = self.checkpoint is None or self.checkpoint.name == LAST
        same = output is None or output.resolve() == self.folder.resolve()
        return newest and same and (self.folder / CONFIG).exists()


def claim_folder(wanted: Path, config: str, resumed: Resumed | None) -> Path:
    """Take `wanted`, or the first of `wanted-2`, `wanted-3`... that holds no run."""
    for folder in numbered(wanted):
        make_output_folder(folder)
        if any(folder.glob("*.ckpt")) or (folder / "report.html").exists():
            continue
        try:
            (folder / CONFIG).touch(exist_ok=False)  # Two jobs at once cannot both do this.
        except FileExistsError:
            continue
        break
    write_text(folder / CONFIG, config)
    if resumed is not None and (resumed.folder / CLEAN).exists():
        shutil.copyfile(resumed.folder / CLEAN, folder / CLEAN)
    return folder
