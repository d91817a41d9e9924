"""What was named to `compare`: a record of results, and the run that trained its model."""

import json
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import yaml
from pydantic import TypeAdapter

from sdf_at._core.errors import InputError
from sdf_at._core.file_names import BEST, CONFIG, LAST, METRICS, RESULTS, SCORES
from sdf_at._core.records import digest_of
from sdf_at.evaluation import Kind, Metric, Radius, Results
from sdf_at.report.compare.cells import Cell, cells_of
from sdf_at.report.compare.settings import settings_of, shaping
from sdf_at.report.compare.validation import validation_results
from sdf_at.report.migration import results_of_scores, scores_of_log
from sdf_at.report.result_files import read_results, read_samples
from sdf_at.report.run_files import (
    method_curves,
    read_config,
    read_curves,
    read_metrics,
    validation_radius,
)
from sdf_at.report.status import leading_rows

NO_RESULTS = "It has no results. Finish it with --resume, or measure it with sdf-at evaluate."
_INCIDENTAL_OPTIONS = ("model", "model_dir", "root", "seed", "save_examples", "threat")
# Of reading a file that is missing, was edited, or is another program's.
_UNREADABLE = (OSError, yaml.YAMLError, LookupError, TypeError, AttributeError, ValueError)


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
        if _is_run(folder):
            try:
                config = _run_s_config(folder)
                return cls(folder, _run_s_results(folder, config), folder, config)
            except InputError:
                raise
            except _UNREADABLE as error:
                cause = f"its {CONFIG} or its figures are lost or changed ({error})"
                raise InputError(f"{folder} is no readable run: {cause}.") from error
        results = read_results(path)
        with suppress(*_UNREADABLE):
            if (source := Path(results.model.source)).exists():
                file = source / LAST if source.is_dir() else source
                return cls(folder, results, file.parent, _run_s_config(file.parent), file.name)
        return cls(folder, results, None, {})

    def on_validation(self) -> Self:
        """A run's last validation in place of its results. An evaluation must be one already."""
        if self.run == self.path:
            failures = self.results.failures if self.results else []
            return replace(self, results=validation_results(self.path, self.config, failures))
        if self.results and self.results.data.split != "validation":
            raise InputError(
                f"{self.path} is not of validation images. Give its run's folder, or evaluate "
                "with --data.split validation."
            )
        return self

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
        options = self.results.settings.items()
        return {f"evaluate.{k}": value for k, value in options if k not in _INCIDENTAL_OPTIONS}

    @cached_property
    def settings(self) -> dict[str, Any]:
        """By the keys of their flags. A class's arguments follow its own key."""
        if self.run is None:
            return self._options | {"evaluate.model": self.name}
        settings = settings_of(self.config)
        if self.weights:
            settings["evaluate.weights"] = self.weights
        return settings | self._options

    @cached_property
    def experiment(self) -> str:
        """Results with the same `experiment` and `images` differ only in their seed."""
        if self.results is None:
            return str(self.path)
        kept = shaping(self.settings, self.weights == BEST)
        model = self.results.model
        if self.run is None:
            kept["evaluate.model"] = model.fingerprint or model.sha256
        return digest_of([kept, self._options and [model.architecture, model.mean]])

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
        """With the last value of whatever its run's method has logged."""
        if self.results is None:
            return {}
        log = read_curves(self.run / METRICS) if self.run else {}
        logged = {key: one[max(one)] for key, one in method_curves(log).items()}
        return cells_of(self.results) | {k: Cell(Metric(k, k, v)) for k, v in logged.items()}

    @cached_property
    def _samples(self) -> list[dict[str, str]]:
        return read_samples(self.path)

    def distances(self, label: str) -> list[float]:
        """Each image's, behind a median. A run's validation keeps none."""
        metric = self.cells[label].metric
        if metric.kind is not Kind.MEDIAN_DISTANCE or not self.knows_its_images:
            return []
        key = f"{(metric.norm or '').partition(' ')[0]}/{metric.attack}"
        rows = self._samples[: metric.samples]
        with suppress(KeyError, TypeError, ValueError):  # The user may have edited that table.
            return [float(row[key]) for row in rows]
        return []

    @property
    def has_failed(self) -> bool:
        return self.results is None or bool(self.results.failures)

    @property
    def warnings(self) -> list[str]:
        return [*self.results.failures, *self.results.warnings] if self.results else [NO_RESULTS]

    @property
    def threats(self) -> list[Radius]:
        if self.results is None:
            return []
        return self.results.threat_models or [row.radius for row in leading_rows(self.results)]


def _is_run(folder: Path) -> bool:
    """One that failed before its first step has only its config."""
    has_only_config = (folder / CONFIG).is_file() and not (folder / RESULTS).exists()
    return has_only_config or (folder / METRICS).is_file() or (folder / SCORES).is_file()


def _run_s_config(folder: Path) -> dict[str, Any]:
    config = read_config(folder)
    validation_radius(config)  # Fails for another program's config.
    return config


def _run_s_results(folder: Path, config: dict[str, Any]) -> Results | None:
    if (folder / RESULTS).exists():
        return read_results(folder)
    logged, has_trained_since = _last_test_figures(folder / METRICS)
    if (folder / SCORES).exists():
        scores = json.loads((folder / SCORES).read_bytes())
    elif "samples" in logged:  # Such a run writes results.json, and was stopped before that.
        return None
    else:
        scores = scores_of_log(logged)
    if (plain := results_of_scores(scores, config, folder.resolve())) is None:
        return None
    if has_trained_since:
        plain["failures"] += ["The run went on training after these figures were measured."]
    return TypeAdapter(Results).validate_python(plain)


def _last_test_figures(log: Path) -> tuple[dict[str, float], bool]:
    """And whether the run has trained since."""
    logged: dict[str, float] = {}
    trained_since = False
    for row in read_metrics(log):
        tested = {key: text for key, text in row.items() if text and key.startswith("test/")}
        if tested and trained_since:
            logged.clear()
        logged |= {key.removeprefix("test/"): float(text) for key, text in tested.items()}
        trained_since = not tested and (trained_since or bool(row.get("train/loss")))
    return logged, bool(logged) and trained_since
