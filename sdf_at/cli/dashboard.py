"""`sdf-at dashboard`."""

import argparse

from sdf_at import InputError


def run(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="sdf-at dashboard",
        description="Save a W&B workspace with sections for training, adversary, robustness and "
        "geometry.",
    )
    parser.add_argument("--entity", help="the W&B user or team (default: your own)")
    parser.add_argument("--project", default="sdf-at", help="(default: %(default)s)")
    parser.add_argument(
        "--norm", choices=["l2", "linf"], default="l2", help="the runs' callbacks.minimum_norm.norm"
    )
    options = parser.parse_args(arguments)

    from sdf_at.report import is_logged_in, save_workspace

    if not is_logged_in():
        raise InputError(
            "A workspace needs a W&B account: run `wandb login`. Without one, each run's "
            "report.html has the same curves."
        )
    print(save_workspace(options.entity, options.project, options.norm))
