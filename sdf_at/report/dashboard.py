"""What W&B shows: the verdict, an attack's histogram, curve and examples, and the workspace."""

import warnings
from collections.abc import Sequence
from typing import Any

from sdf_at.evaluation import Attacked, Results, accuracy_curve
from sdf_at.evaluation.libraries import require
from sdf_at.report.pictures import triple
from sdf_at.report.run_files import PHASE
from sdf_at.report.status import headlines

STEP = "trainer/global_step"
_EXAMPLES_IN_TABLE = 8


def verdict_for_loggers(results: Results) -> dict[str, Any]:
    logged: dict[str, Any] = {}
    for one in headlines(results):
        low, high = one.accuracy.interval
        values = {"accuracy": one.accuracy.accuracy, "low": low, "high": high}
        logged |= {f"verdict/{one.group}/{name}": value for name, value in values.items()}
        if one.status:
            logged[f"verdict/{one.group}/status"] = one.status.value
    return logged


def distance_media(
    prefix: str, attacked: Attacked, with_pictures: bool, class_names: Sequence[str]
) -> dict[str, Any]:
    import wandb

    distance, shown = attacked.distance, attacked.shown
    found = distance[(distance > 0) & distance.isfinite()]
    curve = wandb.Table(["epsilon", "accuracy"], list(map(list, accuracy_curve(distance))))
    media: dict[str, Any] = {
        f"{prefix}/distances": wandb.Histogram(found.tolist(), num_bins=32),
        f"{prefix}/curve": wandb.plot.line(curve, "epsilon", "accuracy", title="Robust accuracy"),
    }
    if not (with_pictures and shown and shown.are_pictures):
        return media
    names = dict(enumerate(class_names))
    columns = ["clean", "perturbation", "adversarial", "answer", "adversarial answer", "distance"]
    table = wandb.Table(list(columns))
    # The attack moves only images that the model gets right, so their answer is their label.
    moved = ((shown.distances > 0) & shown.distances.isfinite()).nonzero().flatten()
    try:
        for row in moved[:_EXAMPLES_IN_TABLE].tolist():
            pictures = map(wandb.Image, triple(shown.images[row], shown.examples[row]))
            classes = int(shown.labels[row]), int(shown.answers[row])
            answers = (names.get(one, str(one)) for one in classes)
            table.add_data(*pictures, *answers, float(shown.distances[row]))
    except OSError as error:  # Pictures pass through a temporary folder, which may be full or gone.
        warnings.warn(f"W&B gets no pictures, and training goes on: {error}", stacklevel=1)
        return media
    return media | {f"{prefix}/examples": table}


def sections(norms: Sequence[str]) -> dict[str, dict[str, list[str]]]:
    """Each section's line plots, with the logged keys that each draws. The first alone is open.

    W&B has no mark for a step, so the phase is a line that jumps from 0 to 1.
    """

    def val(*names: str) -> list[str]:
        return [f"val/{norm}/{name}" for norm in norms for name in names]

    union = ["val/union/robust_accuracy"] if len(norms) > 1 else []
    turns = {"Share of the batches": [f"adversary/{norm}/share" for norm in norms]}
    return {
        "Health": {
            "Validation accuracy": ["val/accuracy", *val("robust_accuracy"), *union, PHASE],
            "Signs of hidden gradients": [*val("attack_gap", "failure_share"), PHASE],
            "Distance to the boundary": val("median_distance"),
            "Loss": ["train/loss", "val/loss", PHASE],
        },
        "Robustness": {
            "Robust accuracy": val("robust_accuracy", "confirmed_accuracy", "sdf_accuracy") + union,
            "Mean distance": val("mean_distance"),
        },
        "Training": {
            "Accuracy": ["train/accuracy", "val/accuracy", PHASE],
            "Learning rate": ["train/learning_rate"],
        },
        "Adversary": {
            "Fooling rate": ["adversary/fooling_rate"],
            "Mean norm": ["adversary/mean_norm"],
            "Fraction capped": ["adversary/share_capped"],
            "Passes an image": ["adversary/forwards", "adversary/backwards"],
            **(turns if union else {}),
        },
        "Speed": {
            "Images a second": ["speed/images_per_second"],
            "Where the time goes": [
                f"speed/{part}_fraction"
                for part in ("loading", "adversary", "update", "validation")
            ],
        },
        "Geometry": {
            "Gradient norm": ["val/curvature/gradient_norm"],
            "Hessian norm": ["val/curvature/hessian_norm"],
            "Normalised curvature": ["val/curvature/normalized"],
            "Cosine with the normal": val("cosine"),
        },
    }


def _example_panels(norm: str) -> list[Any]:
    from wandb_workspaces.reports.v2 import interface as panels

    distances = panels.LinePlot(title=f"Distances in {norm}", x=STEP, y=[f"val/{norm}/distances"])
    curve = panels.CustomChart.from_table(
        f"val/{norm}/curve_table",
        chart_fields={"x": "epsilon", "y": "accuracy"},
        chart_strings={"title": f"Robust accuracy against epsilon, in {norm}"},
    )
    curve.chart_name = "wandb/line/v0"
    return [distances, curve, panels.WeavePanelSummaryTable(table_name=f"val/{norm}/examples")]


def build_workspace(entity: str, project: str, *norms: str) -> Any:
    """A `wandb_workspaces` Workspace. Nothing is sent until its `save`."""
    from wandb_workspaces import workspaces
    from wandb_workspaces.reports.v2 import interface as panels

    built: list[Any] = []
    for name, plots in sections(norms).items():
        shown: list[Any] = [
            panels.LinePlot(title=title, x=STEP, y=list(keys)) for title, keys in plots.items()
        ]
        if name == "Robustness":
            shown += [panel for norm in norms for panel in _example_panels(norm)]
        built.append(workspaces.Section(name=name, panels=shown, is_open=not built))
    # Every other key, such as those of a user's own method, gets a panel below these.
    return workspaces.Workspace(
        entity=entity, project=project, name="sdf-at", sections=built, auto_generate_panels=True
    )


def is_logged_in() -> bool:
    """Whether W&B has credentials at hand. This never prompts, and sends nothing."""
    require("wandb", "W&B")
    import wandb
    from wandb.sdk.lib.wbauth import authenticate_session

    host = wandb.setup().settings.base_url
    try:  # `wandb.login` would look in the same places, but it also asks the server.
        found = authenticate_session(host=host, source="sdf-at", prompt=False, update_session=False)
    except wandb.errors.AuthenticationError:
        return True  # Malformed ones: whatever uses them next says what is wrong.
    return found is not None


def save_workspace(entity: str | None, project: str, norms: Sequence[str]) -> str:
    """Returns the saved workspace's address."""
    require("wandb_workspaces", "A workspace")
    import wandb

    try:
        owner = entity or wandb.Api().default_entity or ""
        return str(build_workspace(owner, project, *norms).save().url)
    except Exception as error:  # The client raises many kinds.
        raise OSError(f"W&B did not save the workspace: {error}") from error
