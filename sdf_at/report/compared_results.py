"""Read what was named to `compare`: an evaluation, or else a run."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from sdf_at._core.errors import InputError
from sdf_at._core.records import digest_of
from sdf_at.evaluation import Metric, Results
from sdf_at.report.compared import Cell, Compared, row_of
from sdf_at.report.compared_runs import METRICS, experiment_of, read_config, read_run
from sdf_at.report.result_files import RESULTS, read_results
from sdf_at.report.scores import SCORES

_NOT_MEASURED = ("model", "model_dir", "root", "seed", "save_examples", "threat")


def read_compared(path: Path) -> Compared:
    """From an evaluation's or a run's folder, or from a file of results in it."""
    folder = path.parent if path.name in (SCORES, METRICS) else path
    is_run = any((folder / name).is_file() for name in (SCORES, METRICS))
    if is_run and not (path / RESULTS).exists():
        return read_run(folder)
    return _from_evaluation(path, read_results(path))


def _from_evaluation(path: Path, results: Results) -> Compared:
    cells = {"Images": Cell(Metric("samples", "Images", results.clean.samples))}
    cells |= {row_of(metric): Cell(metric) for metric in results.metrics if row_of(metric)}
    for row in results.robust_accuracy:
        same_radius = (
            other.correct
            for other in results.robust_accuracy
            if (other.norm, other.epsilon) == (row.norm, row.epsilon)
        )
        worst = replace(row.metric(), value=row.worst_case.accuracy, attack="all attacks")
        cells[row_of(worst)] = Cell(worst, needed=row.worst_case.correct < min(same_radius))
    fingerprint = results.model.fingerprint or results.model.sha256
    model, seed = _trained_as(results) or (fingerprint, results.settings.get("seed"))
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
