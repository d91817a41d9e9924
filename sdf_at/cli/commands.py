"""Choose the command, and turn bad input into a short message."""

import argparse
import importlib
import io
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, NoReturn

from sdf_at import InputError, __version__
from sdf_at._core.errors import NotStatedError
from sdf_at._core.text import printable, say
from sdf_at.cli.asking import command_with
from sdf_at.runs import keep_freed_memory

_COMMANDS = {
    "train": "train a network on clean images, then on adversarial ones",
    "evaluate": "measure a model's robustness, and write a report",
    "attack": "make pictures that fool a model",
    "compare": "set evaluations or training runs side by side",
    "models": "list the shipped models, with their threat models and scores",
    "export": "write a model as safetensors that describe themselves",
    "dashboard": "build a W&B workspace for training runs",
}


class Parser(argparse.ArgumentParser):
    """For every command. Its errors quote the arguments, which may be names of any files."""

    def error(self, message: str) -> NoReturn:
        super().error(printable(message))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status: 2 for bad input, 3 for a run that
    collapsed, and 1 for another failure."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    listing = "\n".join(f"  {name:10} {purpose}" for name, purpose in _COMMANDS.items())
    parser = Parser(
        prog="sdf-at",
        usage="sdf-at [--help] [--version] COMMAND ...",
        description=f"Adversarial training with SuperDeepFool.\n\ncommands:\n{listing}",
        epilog="Start with: sdf-at train --config quickstart\nEach command has its own --help.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"sdf-at {__version__}")
    parser.add_argument("command", choices=_COMMANDS, metavar="COMMAND", help=argparse.SUPPRESS)
    parser.parse_args(arguments[:1] or ["--help"])
    return _exit_status(arguments)


def _exit_status(command: list[str]) -> int:
    """Run one command. Bad input becomes a short message."""
    run = importlib.import_module(f"sdf_at.cli.{command[0]}").run
    keep_freed_memory()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A name may lie outside its encoding.
            stream.reconfigure(errors="backslashreplace")
    if "" not in sys.path:
        sys.path.append("")  # An installed command would not find the user's own modules.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = run(command[1:])
    except NotStatedError as error:
        message = error.message(partial(command_with, command))
        say(*f"error: {message}".split("\n"), stderr=True)
        return 2
    except (InputError, OSError) as error:
        say(f"error: {error}", stderr=True)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
    return status or 0


def _show_warning(message: Warning | str, *origin: Any, **rest: Any) -> None:
    say("Warning: " + str(message).strip().replace("\n", " "), stderr=True)
