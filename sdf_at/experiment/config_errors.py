"""Refuse bad settings in plain words. The parser's own text is written for programmers."""

import argparse
import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from jsonargparse import ArgumentParser, Namespace, set_parsing_settings

from sdf_at._core.errors import InputError

_LONGEST = 400
_TYPES = {
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
    "str": "text",
    "list": "a list, such as [1, 2]",
    "tuple": "a list, such as [1, 2]",
    "dict": "a mapping of keys to values",
}
# What the parser says, and what we say. `{key}` is the setting, and `{0}` is the matched part.
_CAUSES = {
    r"Option '([^']+)' is not accepted": "{key} has no argument {0}",
    r"arguments are required: (.+)": "{key} needs a value for {0}",
    r"(No module named .+|module .+ has no attribute .+)": "{key} cannot be imported: {0}",
    r"Multiple subclasses with name .*ambiguity: (.+)\.": "{key} needs a full name: one of {0}",
    r"dot import path string: (.+)": "{key} knows no class {0}. Name your own as module.Class",
    r"not correspond to a subclass of (\w+)": "{key} takes a subclass of {0}",
    r"(must include a class_path)": "{key} needs a class, before any of its arguments",
    r"Unable to load config '(.*)'": "{key} is a section: it takes keys, or a file, not {0}",
}
_NOISE = re.compile(r"Does not validate|Subtypes:|Errors:|Given value|Parser key|.*NoneType")


def in_plain_words(message: str, known_keys: Sequence[str]) -> str:
    keys = re.findall(r'Parser key "([^"]+)"', message)
    if not keys and (unknown := _unknown_key(message)):
        return f"There is no setting {unknown}.{_suggestion(unknown, known_keys)}"
    key = f'"{keys[-1]}"' if keys else "The run"
    key += f" of {keys[0]}" if len(set(keys)) > 1 else ""
    named = re.search(r"given class_path '([^']+)'", message)
    advice = f"See --help {keys[0]}" if keys else "See --help"
    if named and keys:
        key, advice = f"{key} ({named[1]})", f"See --{keys[0]}.help {named[1]}"
    for pattern, cause in _CAUSES.items():
        if found := re.search(pattern, message):
            is_missing = "cannot be imported" in cause
            return cause.format(found[1], key=key) + ("." if is_missing else f". {advice}")
    if keys and (expected := _expected(message)):
        given = re.search(r"(?:Got|Given) value: (.*?)(?:\. Got value|$)", message, re.MULTILINE)
        value = given[1][:80] if given and given[1] not in ("None", "null", "") else "nothing"
        return f"{key} takes {expected}, but was given {value}. {advice}"
    lines = (line.strip(" -") for line in message.splitlines())
    rest = " ".join(dict.fromkeys(line for line in lines if line and not _NOISE.match(line)))
    rest = re.sub(r"(Got value: )?(NestedArg|Namespace)\(.*", "", rest)[:_LONGEST].rstrip(". ")
    return f"{key}: {rest}. {advice}" if keys else f"{rest}. {advice}"


def _unknown_key(message: str) -> str | None:
    found = re.search(
        r"(?:[Uu]nrecognized \w+: -*|not accept \w+ '|[Oo]ption ')([^\s=']+)", message
    )
    group = re.search(r"Group '([\w.]+)'", message)
    return found and (f"{group[1]}.{found[1]}" if group else found[1])


def _suggestion(key: str, known: Sequence[str]) -> str:
    same_name = [other for other in known if other.endswith(f".{key}")]
    guesses = same_name[:3] or difflib.get_close_matches(key, known, 1, 0.7)
    return f" Did you mean {' or '.join(guesses)}?" if guesses else " See --help all"


def _expected(message: str) -> str:
    kinds = [_TYPES.get(name) for name in re.findall(r"Expected a <class '(\w+)'>", message)]
    choices = ", ".join(re.findall(r"Expected a typing.Literal\[(.*?)\]", message)).replace("'", "")
    if choices:
        kinds.append(f"one of {', '.join(dict.fromkeys(choices.split(', ')))}")
    return " or ".join(dict.fromkeys(filter(None, kinds)))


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
def explained(parser: ArgumentParser, source: str) -> Iterator[None]:
    """Reword the parser's errors, and name where the setting came from."""
    try:
        yield
    except (argparse.ArgumentError, ValueError, TypeError) as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, InputError):
            cause = cause.__cause__ or cause.__context__
        message = cause or in_plain_words(str(error), list(parser.get_defaults().keys()))
        raise InputError(f"{source}: {message}") from error
