"""`sdf-at export`."""

from pathlib import Path

from sdf_at import InputError
from sdf_at._core.text import say
from sdf_at.cli.arguments import add_model_arguments
from sdf_at.cli.commands import Parser


def run(arguments: list[str]) -> None:
    parser = Parser(
        prog="sdf-at export",
        description="Write a model's weights, architecture and normalisation as safetensors.",
    )
    add_model_arguments(parser)
    parser.add_argument("file", type=Path, help="the new FILE.safetensors")
    options = vars(parser.parse_args(arguments))
    file = options.pop("file")
    if file.suffix.lower() != ".safetensors":
        wanted = file.with_suffix(".safetensors") if file.name else "FILE.safetensors"
        raise InputError(f"An export is a safetensors file, which {file} is not. Name it {wanted}.")
    if file.exists():
        raise InputError(f"{file} exists. Remove it, or choose another name.")

    from sdf_at.models import load_model, write_safetensors

    model = load_model(options.pop("model"), **options)
    file.parent.mkdir(parents=True, exist_ok=True)
    write_safetensors(model, file)
    say(f"Wrote {file}")
    if model.card.architecture is None:
        say("Its class keeps no `init_args`, so loading the file will need --architecture.")
