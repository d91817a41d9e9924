"""Stop a constructor as soon as it asks for much more than a file's weights could fill."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.overrides import TorchFunctionMode

from sdf_at.models.loading.class_paths import NeedsTrustError

# Constructors also make buffers that are not stored, and layers that they then replace.
_TIMES_THE_STORED = 3
_SPARE_VALUES = 16_000_000
_SPARE_TENSORS = 5_000

_SHAPED = (torch.empty, torch.zeros, torch.ones, torch.rand, torch.randn, torch.full)
_RANGES = (torch.arange, torch.linspace)
_BROADCASTING = ("add", "sub", "mul", "div", "truediv", "eq", "ne")


class Allowance(TorchFunctionMode):
    """Counts each tensor before it is allocated.

    The meta device would not do: many of timm's constructors read their tensors' values, and a
    million empty layers still take minutes.
    """

    def __init__(self, weights: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._stored = sum(weight.numel() for weight in weights.values())
        self._values = _TIMES_THE_STORED * self._stored + _SPARE_VALUES
        self._largest = self._values
        self._tensors = _TIMES_THE_STORED * len(weights) + _SPARE_TENSORS

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        if func in _SHAPED:
            shape = kwargs.get("size", args[0] if args and isinstance(args[0], Sequence) else args)
            self._values -= abs(math.prod(shape))
            self._tensors -= 1
        largest = max(_sizes(func, [*args, *kwargs.values()]), default=0)
        if self._values < 0 or self._tensors < 0 or largest > self._largest:
            raise NeedsTrustError(
                f"the network would be far larger than the {self._stored:,} weights in the file"
            )
        return func(*args, **kwargs)


def _sizes(func: Callable[..., Any], arguments: list[Any]) -> Iterator[float]:
    """Of the tensors that a call takes, and of its result where that may be much larger."""
    if func in _RANGES:
        yield from (abs(number) for number in arguments if isinstance(number, int | float))
    items = (item for a in arguments for item in (a if isinstance(a, list | tuple) else [a]))
    shapes = [item.shape for item in items if isinstance(item, Tensor) and not is_lazy(item)]
    yield from map(math.prod, shapes)
    if getattr(func, "__name__", "").strip("_") in _BROADCASTING:
        yield math.prod(map(max, zip_longest(*map(reversed, shapes), fillvalue=1)))
