"""Refuse bad settings with a short message that says where they came from."""

import argparse
import difflib
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from jsonargparse import Namespace, set_parsing_settings
from lightning.pytorch.cli import LightningArgumentParser

from sdf_at import InputError


@contextmanager
def checking_nulls() -> Iterator[None]:
    """By default the parser takes null for "not given", and lets it through whatever the type."""
    set_parsing_settings(unset_sentinel=True)
    try:
        yield
    finally:
        set_parsing_settings(unset_sentinel=False)


def check_sections(settings: Mapping[str, Any], defaults: Namespace, prefix: str = "") -> None:
    """A section that holds no mapping could mean "off" or "as it was", so it is refused."""
    for name, value in settings.items():
        default = defaults.get(key := f"{prefix}{name}")
        if not isinstance(default, Namespace) or "class_path" in default:
            continue
        if not isinstance(value, Mapping):
            example = next(iter(default.keys()))
            raise InputError(f"{key} is a section. Give it keys, such as {example}, or remove it.")
        check_sections(value, defaults, f"{key}.")


@contextmanager
def explained(parser: LightningArgumentParser, source: str) -> Iterator[None]:
    """Shorten the parser's errors, name where the setting came from, and suggest a key."""
    try:
        yield
    except (argparse.ArgumentError, ValueError, TypeError) as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, InputError):
            cause = cause.__cause__ or cause.__context__
        message = str(cause) if cause else _shortened(str(error), parser)
        raise InputError(f"{source}: {message}") from error


def _shortened(message: str, parser: LightningArgumentParser) -> str:
    lines = (line.strip(" -") for line in message.splitlines())
    noise = re.compile(r"Does not validate against|Subtypes:|Errors:|Given value type|.*NoneType")
    short = " ".join(dict.fromkeys(line for line in lines if line and not noise.match(line)))[:400]
    unknown = re.search(r"(?:[Uu]nrecognized \w+: --|not accept \w+ '|[Oo]ption ')([\w.]+)", short)
    if unknown:
        group = re.search(r"Group '([\w.]+)'", short)
        key = f"{group[1]}.{unknown[1]}" if group else unknown[1]
        for guess in difflib.get_close_matches(key, list(parser.get_defaults().keys()), 1, 0.7):
            return f"{short}. Did you mean {guess}?"
    return f"{short.rstrip('.')}. See --help, or --print_config for the current values."
