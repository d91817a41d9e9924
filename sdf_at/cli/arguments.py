"""Arguments that several commands share."""

import argparse
from fractions import Fraction


def number(text: str) -> float:
    """A decimal or a fraction.

    >>> number("8/255") == 8 / 255
    True
    """
    try:
        return float(Fraction(text.replace(" ", "").strip("[],")))
    except (ValueError, ZeroDivisionError, OverflowError):
        raise argparse.ArgumentTypeError(f"{text!r} is no number, such as 0.5 or 8/255") from None


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model",
        help="a checkpoint, state dict or safetensors file; a run's folder; a name that "
        "`sdf-at models` lists; timm:NAME, torchvision:NAME, robustbench:NAME; hf:NAME, "
        "or a folder that transformers saved; or package.module:factory. FILE#KEY picks one of a "
        "file's sets of weights",
    )
    group = parser.add_argument_group("model")
    group.add_argument(
        "--architecture",
        metavar="NAME",
        help="for a file whose keys do not tell: timm:NAME, torchvision:NAME, hf:NAME, "
        "robustbench:NAME, package.module:factory or one of our classes, with any arguments after "
        "commas, as in WideResNet,activation=silu",
    )
    group.add_argument(
        "--trust_card",
        action="store_true",
        help="build whatever the file's card names, even if that reads files or runs code",
    )
    for name in ("mean", "std"):
        group.add_argument(
            f"--{name}", type=number, nargs="+", metavar="X", help=f"the input's {name} by channel"
        )
    group.add_argument(
        "--model_dir",
        default="models",
        metavar="DIR",
        help="where RobustBench keeps its weights (default: %(default)s)",
    )
