"""Find the logits in whatever a model returns."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from sdf_at._core.errors import InputError

RETURN_LOGITS = "Return the logits alone, with shape (images, classes)."

_SUM_TOLERANCE = 1e-3  # How nearly probabilities add up to 1.


class WrongRowsError(InputError):
    """The output has no row for each image, so another batch size may work."""


def possible_scores(output: Any, count: int) -> dict[str, Tensor]:
    """Each part of the output that could score `count` images, as (B, K), under its place.

    >>> parts = {"features": torch.ones(2, 3, 4, 4), "heads": [torch.ones(2, 5, 1, 1)]}
    >>> {place: tuple(part.shape) for place, part in possible_scores(parts, 2).items()}
    {"output['heads'][0]": (2, 5)}
    """
    tensors = dict(_tensors_in(output, "output"))
    if not tensors:
        raise InputError(f"The model returns a {type(output).__name__}. {RETURN_LOGITS}")
    if count == 1:  # `.squeeze()` drops the batch dimension of a single image.
        tensors = {place: part if part.ndim > 1 else part[None] for place, part in tensors.items()}
    rows = {
        place: part if part.ndim == 2 else part.reshape(count, -1)
        for place, part in tensors.items()
        if part.shape[:1] == (count,) and sum(size > 1 for size in part.shape[1:]) <= 1
    }
    if not rows:
        shapes = " and ".join(str(tuple(part.shape)) for part in list(tensors.values())[:3])
        counted = any(part.shape[:1] == (count,) for part in tensors.values())
        raise (InputError if counted else WrongRowsError)(
            f"The model returns shape {shapes} for {count} images. Logits have shape "
            "(images, classes), or (images,) for a binary model."
        )
    scores = {place: part for place, part in rows.items() if part.is_floating_point()}
    if not scores:
        raise InputError(f"The model returns class indices, not scores. {RETURN_LOGITS}")
    return scores


def _tensors_in(value: Any, place: str) -> Iterator[tuple[str, Tensor]]:
    if isinstance(value, Tensor):
        yield place, value
    elif isinstance(value, Mapping):
        for key in ["logits"] if value.get("logits") is not None else value:
            yield from _tensors_in(value[key], f"{place}[{key!r}]")
    elif getattr(value, "logits", None) is not None:
        yield from _tensors_in(value.logits, f"{place}.logits")
    elif isinstance(value, tuple | list):
        for index, item in enumerate(value):
            yield from _tensors_in(item, f"{place}[{index}]")
    elif hasattr(value, "__array_interface__"):
        yield place, torch.as_tensor(value)
    else:
        for name, item in getattr(value, "__dict__", {}).items():
            if isinstance(item, Tensor):
                yield f"{place}.{name}", item


def choose_scores(output: Any, count: int, widths: tuple[int, ...]) -> Tensor:
    """The first possible scores. Of several widths, the first of `widths` that one has decides."""
    scores = possible_scores(output, count).values()
    found = tuple(dict.fromkeys(part.shape[1] for part in scores))
    if not (fitting := found if len(found) == 1 else [one for one in widths if one in found]):
        raise InputError(
            f"The model returns a {type(output).__name__} with parts of widths {found}, so it is "
            f"unclear which holds the logits. {RETURN_LOGITS}"
        )
    return next(part for part in scores if part.shape[1] == fitting[0])


def check_one_head(output: Any, count: int, widths: tuple[int, ...]) -> None:
    """Of the parts that could be the scores, all must say the same, as probabilities do."""
    shape = choose_scores(output, count, widths).shape
    heads = {k: part for k, part in possible_scores(output, count).items() if part.shape == shape}
    (place, first), *others = heads.items()
    for other_place, other in others:
        one, two = (as_logits(part.detach().float(), 1e-2).softmax(1) for part in (first, other))
        is_its_sigmoid = shape[1] == 1 and torch.allclose(one[:, 1:], other.to(one), atol=1e-2)
        if not (is_its_sigmoid or torch.allclose(one, two, atol=1e-3, equal_nan=True)):
            raise InputError(
                f"The model returns several sets of scores, {place} and {other_place}. Return "
                "one alone, or name it logits."
            )


def are_probabilities(scores: Tensor, tolerance: float = _SUM_TOLERANCE) -> Tensor:
    tolerance = max(tolerance, 2 * torch.finfo(scores.dtype).eps)
    return (scores.amin(1) >= 0) & ((scores.sum(1) - 1).abs() < tolerance)


def log_of_probabilities(scores: Tensor) -> Tensor:
    """A softmax flattens the margins. Its logarithm has the margins of the logits behind it."""
    if scores.shape[1] == 1:
        scores = torch.cat([1 - scores, scores], 1)
    # CUDA's autocast takes it in float32, which would hide that the model ran in half precision.
    return scores.clamp_min(torch.finfo(scores.dtype).tiny).log().to(scores.dtype)


def two_or_more(logits: Tensor) -> Tensor:
    """One logit z becomes (0, z)."""
    return functional.pad(logits, (1, 0)) if logits.shape[1] == 1 else logits


def as_logits(scores: Tensor, tolerance: float = 1e-5) -> Tensor:
    """Each row that is of probabilities gets its logarithm, with no wait for a GPU."""
    if scores.shape[1] == 1:
        return two_or_more(scores)
    rows = are_probabilities(scores, tolerance).unsqueeze(1)
    return torch.where(rows, log_of_probabilities(scores), scores)


class LastActivation(TorchFunctionMode):
    """Keeps what went into the last softmax or sigmoid.

    Their outputs cannot be inverted where it matters: a float32 sigmoid is exactly 1, with no
    gradient, from a logit of 17 on.
    """

    _logits = _squashed = torch.empty(0)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if args and getattr(func, "__name__", "") in ("softmax", "sigmoid"):
            self._logits, self._squashed = args[0], result
        return result

    def is_its_output(self, scores: Tensor) -> bool:
        squashed = self._squashed
        return (squashed.data_ptr(), squashed.numel()) == (scores.data_ptr(), scores.numel())

    def gave(self, scores: Tensor) -> bool:
        """Whether `scores` are its output, taken over the classes and not changed since."""
        return self.is_its_output(scores) and any(
            torch.allclose(squashed.to(scores), scores, atol=1e-2)
            for squashed in (self.behind(scores).softmax(1), self.behind(scores).sigmoid())
        )

    def behind(self, scores: Tensor) -> Tensor:
        return self._logits.reshape(scores.shape) if self.is_its_output(scores) else scores
