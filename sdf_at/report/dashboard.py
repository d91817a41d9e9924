"""The W&B workspace."""

from collections.abc import Sequence
from typing import Any

STEP = "trainer/global_step"


def sections(norms: Sequence[str]) -> dict[str, dict[str, list[str]]]:
    """Each section's line plots, with the logged keys that each draws."""

    def val(*names: str) -> list[str]:
        return [f"val/{norm}/{name}" for norm in norms for name in names]

    union = ["val/union/robust_accuracy"] * (len(norms) > 1)
    turns = {"Share of the batches": [f"adversary/{norm}/share" for norm in norms]}
    return {
        "Robustness": {
            "Robust accuracy": val("robust_accuracy", "sdf_accuracy") + union,
            "Distance to the boundary": val("median_distance", "mean_distance"),
            "Attack failures": val("failure_share"),
        },
        "Training": {
            "Loss": ["train/loss", "val/loss"],
            "Accuracy": ["train/accuracy", "val/accuracy"],
            "Learning rate": ["train/learning_rate"],
            "Adversarial phase": ["train/adversarial_phase"],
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


def build_workspace(entity: str, project: str, *norms: str) -> Any:
    """A `wandb_workspaces` Workspace. Nothing is sent until its `save`."""
    from wandb_workspaces import workspaces
    from wandb_workspaces.reports.v2 import interface as panels

    built = []
    for name, plots in sections(norms).items():
        shown: list[Any] = [
            panels.LinePlot(title=title, x=STEP, y=list(keys)) for title, keys in plots.items()
        ]
        for norm in norms if name == "Robustness" else ():
            shown += [
                panels.LinePlot(title=f"Distances in {norm}", x=STEP, y=[f"val/{norm}/distances"]),
                panels.CustomChart.from_table(
                    f"val/{norm}/curve_table",
                    chart_fields={"x": "epsilon", "y": "accuracy"},
                    chart_strings={"title": f"Robust accuracy against epsilon, in {norm}"},
                ),
                panels.WeavePanelSummaryTable(table_name=f"val/{norm}/examples"),
            ]
            shown[-2].chart_name = "wandb/line/v0"
        built.append(workspaces.Section(name=name, panels=shown, is_open=True))
    return workspaces.Workspace(entity=entity, project=project, name="sdf-at", sections=built)


def is_logged_in() -> bool:
    """Whether W&B has credentials at hand. This never prompts, and sends nothing."""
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
    import wandb

    try:
        owner = entity or wandb.Api().default_entity or ""
        return str(build_workspace(owner, project, *norms).save().url)
    except Exception as error:  # The client raises many kinds.
        raise OSError(f"W&B did not save the workspace: {error}") from error
