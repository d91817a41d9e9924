"""The one error that means "the input is wrong", as opposed to a bug."""


class InputError(ValueError):
    """Bad input. The message names the cause, so the command line prints it without a traceback."""


class OutOfBoundsError(InputError):
    """Inputs lie outside their bounds, as they do if they were normalised already."""


def check_format(kind: str, found: object, readable: int) -> None:
    if found != readable:
        raise InputError(
            f"this {kind} has format {found}, and this version of sdf-at reads format "
            f"{readable}. Upgrade sdf-at."
        )
