"""Self-contained pages: templates that escape their text, and pictures as data URLs."""

import base64
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from sdf_at._core.files import write_text
from sdf_at._core.text import printable
from sdf_at.evaluation import Evaluation, GalleryItem, Results
from sdf_at.evaluation.libraries import require
from sdf_at.report import status, tables
from sdf_at.report.by_class import ByClass
from sdf_at.report.evaluation_charts import accuracy_charts, geometry_charts
from sdf_at.report.formatting import format_distance
from sdf_at.report.pictures import triple
from sdf_at.report.recipe import describe_recipe
from sdf_at.report.run_files import read_config, read_curves, read_parent, validation_radius
from sdf_at.report.training_charts import TrainingCharts


def check_page_libraries() -> None:
    """Call it before the work that a page reports."""
    for library in ("jinja2", "matplotlib"):
        require(library, "The report's page")


def evaluation_page(evaluation: Evaluation) -> str:
    results = evaluation.results
    return render_page(
        "evaluation.html",
        results=results,
        curves=accuracy_charts(results),
        geometry=geometry_charts(results),
        by_class=ByClass(results),
        gallery=[_captioned_pictures(item, results) for item in evaluation.gallery],
    )


def notebook_html(evaluation: Evaluation) -> str:
    """The verdict, then the whole page in a frame, which keeps its styles out of the notebook.

    Viewers that drop frames, as GitHub's does, still show the verdict.
    """
    page = evaluation_page(evaluation)
    return render_page("notebook.html", results=evaluation.results, page=page)


def write_training_page(
    path: Path,
    log: Path,
    results: Results | None,
    notes: Sequence[str] | None = None,
    suites: Mapping[str, str] | None = None,
) -> None:
    """The recipe is read from the config beside the log. `suites` labels further curves.

    A run that has ended has `notes`, which are shown if it has no results.
    """
    config, parent = read_config(log.parent), read_parent(log.parent)
    inherited = parent.epochs if parent else 0
    page = render_page(
        "training.html",
        folder=path.parent,
        results=results,
        notes=notes,
        charts=TrainingCharts(read_curves(log), validation_radius(config), suites or {}, inherited),
        recipe=describe_recipe(config, parent.checkpoint if parent else None),
    )
    write_text(path, page)


def render_page(template: str, **values: Any) -> str:
    """A template may call the functions of the modules `status` and `tables`."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sdf_at.report"),
        autoescape=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.globals.update(status=status, tables=tables, ByClass=ByClass)
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return environment.get_template(template).render(**values)


def _captioned_pictures(item: GalleryItem, results: Results) -> list[tuple[str, bytes]]:
    distance = format_distance(item.distance, item.norm, results)
    captions = [item.label, f"{item.norm} {distance}", item.prediction]
    found = []
    for caption, picture in zip(captions, triple(item.image, item.example), strict=True):
        content = io.BytesIO()
        picture.save(content, "png")
        found.append((caption, content.getvalue()))
    return found
