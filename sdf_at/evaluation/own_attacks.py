"""Call a user's attack function in the way that its signature asks for."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor, nn

from sdf_at._core.errors import InputError

_CONTRACT = "An attack is a function of (model, images, labels, norm) that returns examples."


def as_foreign(
    function: Any, by_name: bool = False, contract: str = _CONTRACT
) -> Callable[..., Tensor]:
    """A function of (model, images, labels, norm), whose result is checked.

    A fourth argument with a default and another name, such as adv-lib's `targeted`, is left alone.
    A function that was given `by_name` gets the norm there all the same, as the command promises.
    """
    name = attack_name(function)
    if not callable(function):
        raise InputError(f"{name} is not an attack. {contract}")
    signature = inspect.signature(function)
    three, four = (_takes(signature, count) for count in (3, 4))
    is_bound = isinstance(function, partial) and "norm" in function.keywords
    by_keyword = not is_bound and "norm" in signature.parameters and _takes(signature, 3, norm=None)
    takes_any = any(one.kind is one.VAR_POSITIONAL for one in signature.parameters.values())
    by_position = four and (by_name or takes_any or not (three or by_keyword))
    if not (three or by_keyword or by_position):
        raise InputError(f"The attack {name} takes {signature}. {contract}")

    def attack(model: nn.Module, images: Tensor, labels: Tensor, norm: str) -> Tensor:
        if by_position:
            result = function(model, images, labels, norm)
        else:
            result = function(model, images, labels, **({"norm": norm} if by_keyword else {}))
        examples = getattr(result, "adversarial", result)
        if not isinstance(examples, Tensor) or examples.numel() != images.numel():
            found = tuple(examples.shape) if isinstance(examples, Tensor) else type(result).__name__
            raise InputError(
                f"The attack {name} returned {found} for images of shape {tuple(images.shape)}. "
                f"{contract}"
            )
        return examples.to(images)

    return attack


def attack_name(function: Any) -> str:
    """As the command would name it: `module:function`."""
    while isinstance(function, partial):
        function = function.func
    named = function if hasattr(function, "__name__") else type(function)
    return f"{str(named.__module__).rpartition('.')[2].strip('_')}:{named.__name__}"


def _takes(signature: inspect.Signature, count: int, **keywords: None) -> bool:
    try:
        signature.bind(*[None] * count, **keywords)
    except TypeError:
        return False
    return True
