"""Read what was named to `compare`: an evaluation, or else a run."""

from contextlib import suppress
from pathlib import Path

from sdf_at._core.errors import InputError
from sdf_at._core.records import digest_of
from sdf_at.evaluation import Accuracy, Results, format_radius
from sdf_at.report.compared import Cell, Compared
from sdf_at.report.compared_runs import METRICS, experiment_of, read_config, read_run
from sdf_at.report.formatting import (
    CURVATURE_LABELS,
    format_interval,
    format_median,
    format_number,
    format_share,
)
from sdf_at.report.result_files import RESULTS, read_results
from sdf_at.report.scores import SCORES

_NOT_MEASURED = ("model", "model_dir", "root", "seed", "save_examples")


def read_compared(path: Path) -> Compared:
    """From an evaluation's or a run's folder, or from a file of results in it."""
    folder = path.parent if path.name in (SCORES, METRICS) else path
    is_run = any((folder / name).is_file() for name in (SCORES, METRICS))
    if is_run and not (path / RESULTS).exists():
        return read_run(folder)
    return _from_evaluation(path, read_results(path))


def _from_evaluation(path: Path, results: Results) -> Compared:
    def accuracy(row: Accuracy, needed: bool = True) -> Cell:
        text = f"{format_share(row.accuracy)} ({format_interval(row.interval)})"
        return Cell(row.accuracy, text, True, needed=needed)

    count = results.clean.samples
    cells = {"Images": Cell(count, str(count)), "Clean": accuracy(results.clean)}
    for row in results.robust_accuracy:
        cells[f"Robust, {format_radius(row.norm, row.epsilon)} ({row.suite})"] = accuracy(row)
    for row in results.robust_accuracy:
        same_radius = (
            other.correct
            for other in results.robust_accuracy
            if (other.norm, other.epsilon) == (row.norm, row.epsilon)
        )
        label = f"Robust, {format_radius(row.norm, row.epsilon)} (all attacks)"
        cells[label] = accuracy(row.worst_case, row.worst_case.correct < min(same_radius))
    for found in results.minimum_norm:
        cells[f"Median {found.norm} ({found.attack})"] = Cell(found.median, format_median(found))
    for name, spread in results.curvature.items():
        text = f"{format_number(spread.mean)} ± {format_number(spread.std)}"
        cells[CURVATURE_LABELS[name]] = Cell(spread.mean, text)
    model, seed = _trained_as(results) or (results.model.sha256, results.settings.get("seed"))
    options = {key: value for key, value in results.settings.items() if key not in _NOT_MEASURED}
    data = results.data
    return Compared(
        path=path,
        name=results.model.name,
        is_run=False,
        experiment=digest_of([model, results.model.architecture, results.model.mean, options]),
        seed=str(seed),
        data=data.source if data.split in ("test", "given") else f"{data.source}, {data.split}",
        images=data.sha256,
        cells=cells,
        warnings=results.warnings,
    )


def _trained_as(results: Results) -> tuple[object, object] | None:
    """The experiment and seed of the run that made the model, if its folder is still there."""
    with suppress(InputError, OSError, ValueError):
        source = Path(results.model.source)
        if source.exists():
            file = source / "last.ckpt" if source.is_dir() else source
            config = read_config(file.parent)
            return [experiment_of(config), file.name], config.get("seed")
    return None
