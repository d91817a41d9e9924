"""A run's metrics.csv, and the loggers that a user adds with `trainer.logger`."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only

from sdf_at._core.errors import InputError
from sdf_at._core.file_names import METRICS
from sdf_at._core.files import append_line, write_text
from sdf_at.experiment.building import build_setting
from sdf_at.experiment.config import TrainConfig
from sdf_at.experiment.own_classes import RUN_FOLDER
from sdf_at.experiment.resume import Resumed
from sdf_at.report.run_files import PHASE, parse_metrics, read_metrics


class CsvLog(Logger):
    """One row for each logging call, written at once. Lightning's would be deleted on a resume."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._columns: list[str] = []

    @property
    def name(self) -> str:
        return "metrics"

    @property
    def version(self) -> int:
        return 0

    @property
    def save_dir(self) -> str:
        """Where Lightning's own callbacks, such as ModelCheckpoint, put their files."""
        return str(self._path.parent)

    def log_hyperparams(self, *args: Any, **kwargs: Any) -> None:
        """They are in config.yaml."""

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        row = {"step": step, **metrics}
        if not row.keys() <= set(self._columns):
            self._rewrite(list(row))
        line = io.StringIO()
        csv.DictWriter(line, self._columns).writerow(row)
        append_line(self._path, line.getvalue())

    def complete(self, row: Mapping[str, float], step: int) -> None:
        """Add an epoch's row, if a kill came between that epoch's checkpoint and its logging."""
        rows = read_metrics(self._path)
        if row and not any(one.get(PHASE) and int(one["step"]) == step for one in rows):
            self.log_metrics(row, step)

    def _rewrite(self, new_columns: list[str]) -> None:
        """Widen the header. This also drops half a line that a kill may have left."""
        rows = read_metrics(self._path)
        self._columns = list(dict.fromkeys([*(rows[0] if rows else ()), *new_columns]))
        _write_rows(self._path, self._columns, rows)


def inherit_log(resumed: Resumed, path: Path) -> None:
    """A branch's log begins with its parent's training and validation, up to the checkpoint."""
    logged = parse_metrics(resumed.log) if resumed.log else read_metrics(resumed.folder / METRICS)
    filled = ({key: text for key, text in row.items() if text} for row in logged)
    rows = [
        row
        for row in filled
        if int(row.get("step", 0)) < resumed.steps
        and not any(key.startswith(("test/", "before/")) for key in row)
    ]
    if batch_size := resumed.trained_under.get("data.batch_size"):
        for row in (row for row in rows if PHASE in row):  # The branch may take other batches.
            row.setdefault("speed/images", str(batch_size * resumed.steps / resumed.epochs))
    if rows:
        _write_rows(path, list(dict.fromkeys(key for row in rows for key in row)), rows)
    CsvLog(path).complete(resumed.last_row, resumed.steps - 1)


def _write_rows(path: Path, columns: list[str], rows: list[dict[str, str]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, columns)
    writer.writeheader()
    writer.writerows(rows)
    write_text(path, text.getvalue())


def own_loggers(config: TrainConfig, folder: Path) -> list[Logger]:
    setting = config.trainer["logger"]
    entries = setting if isinstance(setting, list) else [setting]
    entries = [_in_folder(entry, folder) for entry in entries if isinstance(entry, dict)]
    if not entries:
        return []
    try:
        return build_setting("trainer.logger", list[Logger], entries)
    except ImportError as error:
        raise InputError(f"trainer.logger: {' '.join(str(error).split())[:300]}") from error


def _in_folder(entry: dict[str, Any], folder: Path) -> dict[str, Any]:
    arguments = dict(entry.get("init_args", {}))
    if arguments.get("save_dir") == RUN_FOLDER:
        arguments["save_dir"] = str(folder)
        if entry["class_path"].endswith("TensorBoardLogger") and arguments["version"] is None:
            arguments["version"] = 0  # So a resumed run continues its curves.
    return {**entry, "init_args": arguments}
