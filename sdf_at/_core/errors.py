"""The one error that means "the input is wrong", as opposed to a bug."""

from collections.abc import Callable, Mapping

from sdf_at._core.text import printable

Options = Mapping[str, object]


class InputError(ValueError):
    """Bad input. The message names the cause, so the command line prints it without a traceback."""


class OutOfBoundsError(InputError):
    """Inputs lie outside their bounds, as they do if they were normalised already."""


class NotStatedError(InputError):
    """A fact that neither a file nor the user gave.

    `answers` holds the usual ones, by what each means. A command prints itself with each added.

    >>> print(NotStatedError("Which column is the label?", {"": {"data.label_column": "sex"}}))
    Which column is the label? Give:
      label_column='sex'
    """

    def __init__(self, cause: str, answers: Mapping[str, Options]) -> None:
        super().__init__(cause, answers)
        self.cause, self.answers = cause, answers

    def __str__(self) -> str:
        return self.message(_keywords)

    def message(self, spell: Callable[[Options], str]) -> str:
        lines = [f"{self.cause} {'Give one of' if len(self.answers) > 1 else 'Give'}:"]
        for meaning, options in self.answers.items():
            if meaning:
                lines.append(f"  # {meaning}")
            lines.append(f"  {spell(options)}")
        return "\n".join(map(printable, lines))


def _keywords(options: Options) -> str:
    return ", ".join(f"{name.removeprefix('data.')}={value!r}" for name, value in options.items())


def check_format(kind: str, found: object, readable: int) -> None:
    if found != readable:
        raise InputError(
            f"this {kind} has format {found}, and this version of sdf-at reads format "
            f"{readable}. Upgrade sdf-at."
        )
