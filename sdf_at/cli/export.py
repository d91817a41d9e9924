"""`sdf-at export`."""

from pathlib import Path

from sdf_at import InputError
from sdf_at._core.text import say
from sdf_at.cli.arguments import add_model_arguments
from sdf_at.cli.commands import Parser

_FILE_FORMATS = ("safetensors", "onnx")


def run(arguments: list[str]) -> None:
    parser = Parser(
        prog="sdf-at export",
        description="Write a model with its normalisation: for sdf-at, ONNX Runtime or timm.",
    )
    add_model_arguments(parser)
    parser.add_argument("file", type=Path, help="the new FILE.safetensors, FILE.onnx or FOLDER")
    parser.add_argument(
        "--format", choices=(*_FILE_FORMATS, "timm"), help="by default, as the name ends"
    )
    parser.add_argument(
        "--image_size", type=int, metavar="N", help="for ONNX and timm, if not the model's own"
    )
    options = vars(parser.parse_args(arguments))
    file, image_size = options.pop("file"), options.pop("image_size")
    kind = _format(file, options.pop("format"))
    if image_size is not None and (kind == "safetensors" or image_size < 1):
        raise InputError("--image_size is 1 or more, and only for an export to ONNX or timm.")
    if file.exists():
        raise InputError(f"{file} exists. Remove it, or choose another name.")

    from sdf_at.models import load_model, write_safetensors
    from sdf_at.runs.export import input_shape, write_onnx, write_timm

    model = load_model(options.pop("model"), **options)
    file.parent.mkdir(parents=True, exist_ok=True)
    if kind == "safetensors":
        write_safetensors(model, file)
    else:
        write = write_onnx if kind == "onnx" else write_timm
        write(model, input_shape(model, image_size), file)
    say(f"Wrote {file}")
    if kind == "safetensors" and model.card.architecture is None:
        say("Its class keeps no `init_args`, so loading the file will need --architecture.")


def _format(file: Path, asked: str | None) -> str:
    """A file's name must say what it holds."""
    ending = file.suffix.lower().removeprefix(".")
    named = ending if ending in _FILE_FORMATS else None
    if named is not None and asked in (None, named):
        return named
    if asked == "timm" and named is None:
        return asked
    stem = file.with_suffix("") if file.name else "FILE"
    raise InputError(
        f"{file} does not name its format. Write {stem}.safetensors or {stem}.onnx, or a folder "
        "with --format timm."
    )
