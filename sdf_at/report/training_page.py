"""A run's report.html: its verdict, its curves and its recipe."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from sdf_at.evaluation import Results
from sdf_at.report.html import write_page
from sdf_at.report.recipe import describe_recipe, validation_radius
from sdf_at.report.status import advice, explanation, figures_before, headlines
from sdf_at.report.tables import accuracy_table, checklist_table, details_table
from sdf_at.report.training_charts import TrainingCharts
from sdf_at.report.training_log import read_curves


def write_training_page(
    path: Path,
    log: Path,
    results: Results | None,
    notes: Sequence[str] | None = None,
    suites: Mapping[str, str] | None = None,
) -> None:
    """The recipe is read from the config.yaml beside the log. `suites` labels further curves.

    A run that has ended has `notes`, which are shown if it has no results.
    """
    config = yaml.safe_load(log.with_name("config.yaml").read_text(encoding="utf-8"))
    curves = TrainingCharts(read_curves(log), validation_radius(config), suites)
    verdict: dict[str, Any] = {}
    if results is not None:
        verdict = {
            "headlines": headlines(results),
            "before": figures_before(results),
            "explanation": explanation(results),
            "advice": advice(results, path.parent),
            "tables": [details_table(results), accuracy_table(results), checklist_table(results)],
        }
    write_page(
        path,
        "training.html",
        name=path.resolve().parent.name,
        results=results,
        notes=notes,
        epochs=curves.epochs,
        recipe=describe_recipe(config),
        sections=curves.sections() if curves.epochs.last else {},
        **verdict,
    )
