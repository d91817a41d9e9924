"""Which folder a run writes to. It replaces no file there that it did not write."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sdf_at._core.errors import InputError
from sdf_at._core.file_names import (
    BEST,
    CLASSES,
    CLEAN,
    CONFIG,
    EXPORT,
    LAST,
    LAST_GOOD,
    METRICS,
    PAGE,
    PARENT,
    RESULTS,
    SAMPLES,
    SCORES,
    WANDB_PROJECT,
    WANDB_RUN,
)
from sdf_at._core.files import copy_file, numbered, write_text
from sdf_at._core.locks import owning, owning_first
from sdf_at._core.text import say
from sdf_at.experiment.checkpoints import branch_checkpoint
from sdf_at.experiment.config import TrainConfig
from sdf_at.experiment.loggers import inherit_log
from sdf_at.experiment.resume import Resumed

PARTS = "closing"
FILES = {
    LAST: "Last checkpoint",
    CLEAN: "Before the adversarial phase",
    BEST: "Best on validation",
    LAST_GOOD: "Last good weights",
    EXPORT: "Final weights",
    RESULTS: "Results",
    METRICS: "Log",
    PAGE: "Page",
    CONFIG: "Config",
}
_CHOOSES_THE_BEST = {
    "threat",
    *(f"callbacks.minimum_norm.{name}" for name in ("norm", "epsilon", "budget", "samples")),
}


@contextmanager
def run_folder(
    config: TrainConfig, default: Path, resumed: Resumed | None, is_first_process: bool
) -> Iterator[Path]:
    """The resumed run's folder, or else the first of `output`, `output-2`... that holds no run.

    Only the first process touches it, so the others need not agree on its name.
    """
    output = Path(config.output).expanduser() if config.output else None
    if not is_first_process:
        yield Path()
    elif resumed is not None and resumed.continues_in_place(output):
        with owning(resumed.folder) as folder:
            if resumed.trains_on(config):
                _clear_outdated(folder, config, resumed)
            _keep_clean_checkpoint(folder, config, resumed)
            write_text(folder / CONFIG, config.text())
            say(f"Resuming in {folder}")
            yield folder
    else:
        with owning_first(numbered(output or default), _holds_no_run) as folder:
            _check_replaces_nothing(folder)
            if resumed is not None and resumed.checkpoint is not None:
                # First, so that at no moment does the folder look like a run with no weights yet.
                branch_checkpoint(resumed, config, folder / LAST)
                _keep_clean_checkpoint(folder, config, resumed)
                inherit_log(resumed, folder / METRICS)
                write_text(folder / PARENT, json.dumps(resumed.as_parent()._asdict()))
            write_text(folder / CONFIG, config.text())
            if output not in (None, folder):
                say(f"{output} holds another run, which is kept. To continue it, use --resume.")
            say(f"Run folder: {folder}")
            yield folder


def _holds_no_run(folder: Path) -> bool:
    has_config = (folder / CONFIG).is_file() and (folder / CONFIG).stat().st_size > 0
    return not (has_config or (folder / PAGE).exists() or any(folder.glob("*.ckpt")))


def _check_replaces_nothing(folder: Path) -> None:
    others = SAMPLES, CLASSES, PARTS, PARENT, WANDB_RUN, WANDB_PROJECT
    for name in (*FILES.keys() - {CONFIG}, *others):
        if (folder / name).exists():
            raise InputError(f"The run would replace {folder / name}. Choose another --output.")


def _clear_outdated(folder: Path, config: TrainConfig, resumed: Resumed) -> None:
    """An earlier end's results go. A best checkpoint by another measure gets another name."""
    for name in (RESULTS, SAMPLES, CLASSES, SCORES, EXPORT):
        (folder / name).unlink(missing_ok=True)
    if (folder / BEST).exists() and not _CHOOSES_THE_BEST.isdisjoint(resumed.changed_keys(config)):
        (folder / BEST).replace(folder / f"best-until-epoch-{resumed.epochs}.ckpt")


def _keep_clean_checkpoint(folder: Path, config: TrainConfig, resumed: Resumed) -> None:
    """The end of the clean phase may lie behind the run, or be where it goes on from."""
    clean_epochs, earlier = config.model["clean"]["epochs"], resumed.folder / CLEAN
    if resumed.checkpoint is None or (folder / CLEAN).exists():
        return
    if resumed.epochs == clean_epochs:
        copy_file(resumed.checkpoint, folder / CLEAN)
    elif resumed.epochs > clean_epochs and earlier.exists():
        copy_file(earlier, folder / CLEAN)
