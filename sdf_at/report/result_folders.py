"""What was named to `compare`: a record of results, and the run that trained its model."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from sdf_at._core.errors import InputError
from sdf_at._core.records import digest_of
from sdf_at.evaluation import Radius, Results
from sdf_at.report.cells import Cell, cells_of
from sdf_at.report.migration import SCORES
from sdf_at.report.result_files import RESULTS, read_results
from sdf_at.report.run_folders import (
    METRICS,
    experiment_of,
    is_run,
    read_config,
    read_run,
    settings_of,
)
from sdf_at.report.status import leading_rows

_NOT_MEASURED = ("model", "model_dir", "root", "seed", "save_examples", "threat")
_NO_RESULTS = "It has no results. Finish it with --resume, or measure it with sdf-at evaluate."


@dataclass(frozen=True)
class ResultFolder:
    """An evaluation's or a run's.

    Attributes:
        results: A run that has failed, or has not ended, has none.
        run: The folder of the run that trained the model, if it is still there, with its `config`.
        weights: The file of that run which was evaluated. None if these are the run's own results.
    """

    path: Path
    results: Results | None
    run: Path | None
    config: dict[str, Any]
    weights: str | None = None

    @classmethod
    def read(cls, path: Path) -> Self:
        """From a folder, or from a file of results in it."""
        folder = path.parent if path.name in (RESULTS, SCORES, METRICS) else path
        if is_run(folder):
            config = read_config(folder)
            return cls(folder, read_run(folder, config), folder, config)
        results = read_results(path)
        with suppress(InputError, OSError, ValueError):
            if (source := Path(results.model.source)).exists():
                file = source / "last.ckpt" if source.is_dir() else source
                return cls(path, results, file.parent, read_config(file.parent), file.name)
        return cls(path, results, None, {})

    @property
    def name(self) -> str:
        if self.results is None or self.run == self.path:
            return self.path.resolve().name
        return self.results.model.name

    @property
    def seed(self) -> str:
        return str(self.config.get("seed", self.results and self.results.settings.get("seed")))

    @cached_property
    def _options(self) -> dict[str, Any]:
        """Those of `evaluate`. A run's own are in its config."""
        if self.results is None or self.run == self.path:
            return {}
        return {k: value for k, value in self.results.settings.items() if k not in _NOT_MEASURED}

    @cached_property
    def settings(self) -> dict[str, Any]:
        """By dotted key."""
        options = {f"evaluate.{key}": value for key, value in self._options.items()}
        if self.run is None:
            return options | {"evaluate.model": self.name}
        weights = {"evaluate.weights": self.weights} if self.weights else {}
        return settings_of(self.config) | weights | options

    @cached_property
    def experiment(self) -> str:
        """Results with the same `experiment` and `images` differ only in their seed."""
        if self.results is None:
            return str(self.path)
        model = self.results.model
        trained_as = experiment_of(self.config, self.weights) if self.run else model.fingerprint
        evaluated = [model.architecture, model.mean, self._options] if self._options else None
        return digest_of([trained_as or model.sha256, self.weights, evaluated])

    @property
    def data(self) -> str:
        if self.results is None:
            return ""
        data, inputs = self.results.data, self.results.settings.get("inputs")
        source = data.source if data.split in ("test", "given") else f"{data.source}, {data.split}"
        return f"{source}, with {inputs}" if inputs else source

    @property
    def knows_its_images(self) -> bool:
        """The older records of runs only name theirs."""
        return bool(self.results and self.results.data.sha256)

    @cached_property
    def images(self) -> str:
        if self.results is None:
            return ""
        settings, limits = self.results.settings, None
        if settings.get("inputs"):  # Other bounds or another mask are another task.
            limits = [settings["threat"][0][key] for key in ("bounds", "mask")]
        return digest_of([self.results.data.sha256 or settings["images"], limits])

    @cached_property
    def cells(self) -> dict[str, Cell]:
        return cells_of(self.results) if self.results else {}

    @property
    def has_failed(self) -> bool:
        return self.results is None or bool(self.results.failures)

    @property
    def warnings(self) -> list[str]:
        return [*self.results.failures, *self.results.warnings] if self.results else [_NO_RESULTS]

    @property
    def threats(self) -> list[Radius]:
        if self.results is None:
            return []
        return self.results.threat_models or [row.radius for row in leading_rows(self.results)]

    @property
    def curves(self) -> dict[str, list[tuple[float, float]]]:
        """Accuracy against the radius, by norm. The last attack in each is the best."""
        rows = self.results.minimum_norm if self.results else []
        return {row.norm: row.curve for row in rows if row.curve}
