"""Read what was named to `compare`: an evaluation, or else a run."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from sdf_at._core.errors import InputError
from sdf_at._core.records import digest_of
from sdf_at.evaluation import Metric, Radius, Results, status_of, worst_case_status
from sdf_at.report.compared import Cell, Compared, attacks_in, row_of
from sdf_at.report.compared_runs import METRICS, experiment_of, read_config, read_run, settings_of
from sdf_at.report.migration import with_outcomes
from sdf_at.report.result_files import RESULTS, SAMPLES, read_results
from sdf_at.report.scores import SCORES
from sdf_at.report.status import leading_rows

_NOT_MEASURED = ("model", "model_dir", "root", "seed", "save_examples", "threat")


def read_compared(path: Path) -> Compared:
    """From an evaluation's or a run's folder, or from a file of results in it."""
    folder = path.parent if path.name in (SCORES, METRICS) else path
    is_run = any((folder / name).is_file() for name in (SCORES, METRICS))
    if is_run and not (path / RESULTS).exists():
        return read_run(folder)
    samples = (path if path.is_dir() else path.parent) / SAMPLES
    return _from_evaluation(path, with_outcomes(read_results(path), samples))


def _from_evaluation(path: Path, results: Results) -> Compared:
    options = {key: value for key, value in results.settings.items() if key not in _NOT_MEASURED}
    settings = {f"evaluate.{key}": value for key, value in options.items()}
    data, model = results.data, results.model
    file, config = _trained_as(results) or (None, {})
    if file is None:
        trained_as: object = model.fingerprint or model.sha256
        settings |= {"evaluate.model": model.name}
    else:
        trained_as = [experiment_of(config), file.name]
        settings = settings_of(config) | {"evaluate.weights": file.name} | settings
    leading = [Radius(row.norm, row.epsilon) for row in leading_rows(results)]
    source = data.source if data.split in ("test", "given") else f"{data.source}, {data.split}"
    images = data.sha256
    if inputs := results.settings.get("inputs"):  # Other bounds or another mask are another task.
        limits = [results.settings["threat"][0][key] for key in ("bounds", "mask")]
        source, images = f"{source}, with {inputs}", digest_of([images, limits])
    return Compared(
        path=path,
        name=model.name,
        is_run=False,
        experiment=digest_of([trained_as, model.architecture, model.mean, options]),
        seed=str((config or results.settings).get("seed")),
        data=source,
        images=images,
        cells=_cells(results),
        warnings=results.warnings,
        settings=settings,
        run=file and file.parent,
        threats=results.threat_models or leading,
        curves={row.norm: row.curve for row in results.minimum_norm},  # The last is the best.
    )


def _cells(results: Results) -> dict[str, Cell]:
    cells = {"Images": Cell(Metric("samples", "Images", results.clean.samples))}
    cells |= {row_of(metric): Cell(metric) for metric in results.metrics if row_of(metric)}
    has_failed = any(check.passed is False for check in results.checks)
    unnamed = frozenset(["surrogate"] if results.surrogate else [])
    for row in results.robust_accuracy:
        metric, least = row.metric(), row.worst_case
        is_in_doubt = has_failed and least.correct > 0
        cells[row_of(metric)] = Cell(
            metric, attacks=unnamed, is_in_doubt=is_in_doubt, status=status_of(row, results)
        )
        same_radius = (
            other.correct
            for other in results.robust_accuracy
            if (other.norm, other.epsilon) == (row.norm, row.epsilon)
        )
        worst = replace(metric, value=least.accuracy, attack="all attacks", outcomes=least.outcomes)
        cells[row_of(worst)] = Cell(
            worst,
            needed=least.correct < min(same_radius),
            attacks=attacks_in(row.norm, results.metrics) | unnamed,
            is_in_doubt=is_in_doubt,
            status=worst_case_status(row, results),
        )
    return cells


def _trained_as(results: Results) -> tuple[Path, dict[str, Any]] | None:
    """The model's file and the config of the run that made it, if its folder is still there."""
    with suppress(InputError, OSError, ValueError):
        source = Path(results.model.source)
        if source.exists():
            file = source / "last.ckpt" if source.is_dir() else source
            return file, read_config(file.parent)
    return None
