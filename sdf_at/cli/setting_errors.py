"""Refuse bad settings with a short message that says where they came from."""

import argparse
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from jsonargparse import Namespace, set_parsing_settings
from lightning.pytorch.cli import LightningArgumentParser

from sdf_at import InputError
from sdf_at.cli.plain_words import in_plain_words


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
        if not isinstance(default, Namespace) or (prefix and "class_path" in default):
            continue
        if not isinstance(value, Mapping):
            example = next(iter(default.keys()))
            raise InputError(f"{key} is a section. Give it keys, such as {example}, or remove it.")
        check_sections(value, defaults, f"{key}.")


@contextmanager
def explained(parser: LightningArgumentParser, source: str) -> Iterator[None]:
    """Reword the parser's errors, and name where the setting came from."""
    try:
        yield
    except (argparse.ArgumentError, ValueError, TypeError) as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, InputError):
            cause = cause.__cause__ or cause.__context__
        message = cause or in_plain_words(str(error), list(parser.get_defaults().keys()))
        raise InputError(f"{source}: {message}") from error
