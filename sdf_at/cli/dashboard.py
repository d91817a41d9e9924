"""`sdf-at dashboard`."""

from sdf_at import InputError
from sdf_at._core.text import say
from sdf_at.cli.commands import Parser


def run(arguments: list[str]) -> None:
    parser = Parser(
        prog="sdf-at dashboard",
        description="Save a W&B workspace that opens on the charts of a run's health.",
    )
    parser.add_argument("--entity", help="the W&B user or team (default: your own)")
    parser.add_argument("--project", default="sdf-at", help="(default: %(default)s)")
    parser.add_argument(
        "--threat",
        default="l2:0.5",
        metavar="NORM:RADIUS",
        help="that of the runs (default: l2:0.5)",
    )
    options = parser.parse_args(arguments)

    from sdf_at._core.threat import threat_models
    from sdf_at.report.dashboard import is_logged_in, save_workspace

    norms = dict.fromkeys(threat.norm for threat in threat_models(options.threat))
    if not is_logged_in():
        raise InputError(
            "A workspace needs a W&B account: run `wandb login`. Without one, each run's "
            "report.html has the same curves."
        )
    say(save_workspace(options.entity, options.project, list(norms)))
