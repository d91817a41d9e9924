"""`sdf-at attack`."""

import argparse
from pathlib import Path

from sdf_at._core.norms import NORMS
from sdf_at.cli.arguments import add_model_arguments, number
from sdf_at.cli.commands import Parser

_SOME_FAILED = 1


def run(arguments: list[str]) -> int:
    options = vars(_parser().parse_args(arguments))

    from sdf_at._core.checks import check_counts
    from sdf_at.data import Stated
    from sdf_at.models import load_model
    from sdf_at.runs.attack import PictureAttack
    from sdf_at.runs.evaluate import choose_devices

    own = {name: options.pop(name) for name in ("norm", "budget", "target")}
    check_counts(budget=own["budget"])
    stated = Stated(
        "test", **{name: options.pop(name) for name in ("image_size", "scale", "channels")}
    )
    pictures, output = options.pop("pictures"), options.pop("output")
    (device,) = choose_devices(1, options.pop("accelerator"))
    model = load_model(options.pop("model"), **options).to(device)
    return 0 if PictureAttack(model, stated, **own).run(pictures, output) else _SOME_FAILED


def _parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="sdf-at attack",
        description="Change each picture as little as it takes to change the model's answer. Write "
        "it as a PNG that still fools the model, and a second one that shows the change.",
    )
    add_model_arguments(parser)
    parser.add_argument("pictures", nargs="+", type=Path, metavar="picture", help="an image file")
    add = parser.add_argument_group("attack").add_argument
    add("--norm", choices=NORMS, default="l2", help="of the change (default: l2)")
    add("--target", metavar="CLASS", help="a name or number to reach (default: any other class)")
    add("--budget", type=int, default=100, metavar="N", help="SDF's gradients (default: 100)")
    add = parser.add_argument_group("running").add_argument
    add(
        "--data.image_size",
        "--image_size",
        dest="image_size",
        type=int,
        metavar="N",
        help="resize and crop to this side (default: the model's own)",
    )
    add(
        "--data.scale",
        dest="scale",
        type=number,
        metavar="WHITE",
        help="the stored value that stands for white (default: the model's own)",
    )
    add(
        "--data.channels",
        dest="channels",
        type=int,
        metavar="N",
        help="the model's, to leave out transparency",
    )
    add(
        "--output",
        type=Path,
        default=Path("adversarial"),
        metavar="DIR",
        help="the folder to write to; no file in it is replaced (default: adversarial)",
    )
    add("--accelerator", choices=["auto", "cpu", "cuda"], default="auto", help="where to run")
    return parser
