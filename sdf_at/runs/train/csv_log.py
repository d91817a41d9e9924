"""The run's metrics.csv. Lightning's CSVLogger would delete it on a resume."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only

from sdf_at._core.files import append_line, write_text
from sdf_at.report import read_metrics


class CsvLog(Logger):
    """One row for each logging call, written at once. A resumed run adds to the file."""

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

    def _rewrite(self, new_columns: list[str]) -> None:
        """Widen the header. This also drops half a line that a kill may have left."""
        rows = read_metrics(self._path)
        self._columns = list(dict.fromkeys([*(rows[0] if rows else ()), *new_columns]))
        text = io.StringIO()
        writer = csv.DictWriter(text, self._columns)
        writer.writeheader()
        writer.writerows(rows)
        write_text(self._path, text.getvalue())
