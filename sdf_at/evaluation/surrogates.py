"""Attack a model that hides its gradients along other ones, as in Athalye et al.'s BPDA.

Any gradient makes a valid attack, as the model itself judges each example.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from sdf_at._core.errors import InputError, NotStatedError
from sdf_at._core.model_access import CheckedModel, Model, Wrapper, device_of, input_gradient
from sdf_at._core.model_check import check_model
from sdf_at.evaluation.conditions import measuring, uncompiled

SURROGATE_NOTE = (
    "Each attack ran with the gradients of {name} as well as the model's own, and each image keeps "
    "its best example. Every answer is the model's. The checks of gradients pass if either's do."
)
STRAIGHT_THROUGH_NOTE = (
    "The model rounds values, which hides its gradients, so the attacks took them straight through "
    "the rounding. Every answer is the model's."
)
_ROUNDINGS = {"round", "floor", "ceil", "trunc", "fix"}
_FLOOR_DIVISIONS = {"floor_divide", "floordiv"}
_REMAINDERS = {"remainder", "mod", "fmod", "frac"}
_CASTS = {"to", "type", "byte", "char", "short", "int", "long"}
_PROBED_IMAGES = 4


class _Bpda(Wrapper):
    """The model's own logits, with the surrogate's gradients."""

    def __init__(self, model: CheckedModel, surrogate: CheckedModel) -> None:
        super().__init__()
        self.model, self.surrogate, self.training = model, surrogate, False

    def forward(self, images: Tensor) -> Tensor:
        with torch.no_grad():
            logits = self.model(images.detach())
        if not (torch.is_grad_enabled() and images.requires_grad):
            return logits
        guide = self.surrogate(images.to(device_of(self.surrogate, images.device))).to(logits)
        return _with_gradient_of(guide, logits)


class _StraightThrough(Wrapper):
    """The model, with every rounding inside it taken for the identity in the backward pass."""

    def __init__(self, model: CheckedModel) -> None:
        super().__init__()
        self.model, self.has_rounded, self.training = model, False, False

    def forward(self, images: Tensor) -> Tensor:
        with uncompiled(), _RoundingMode() as mode:
            logits = self.model(images)
        self.has_rounded |= mode.has_rounded
        return logits


class _RoundingMode(TorchFunctionMode):
    """Sees each of torch's functions as the model calls it. It changes gradients, and no value."""

    def __init__(self) -> None:
        self.has_rounded = False
        self._before_cast: dict[Tensor, Tensor] = {}  # Integers can hold no gradient themselves.

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", "").strip("_"), kwargs or {}
        x = args[0] if args else kwargs.get("input")
        if not (isinstance(x, Tensor) and (x.requires_grad or x in self._before_cast)):
            return func(*args, **kwargs)
        is_division = name in _FLOOR_DIVISIONS or kwargs.get("rounding_mode")
        if x.requires_grad and (is_division or name in _ROUNDINGS or name in _REMAINDERS):
            self.has_rounded = True
            smooth = x / (args[1] if args[1:] else kwargs["other"]) if is_division else x
            with torch.no_grad():
                result = func(*args, **kwargs)
            # An operation in place keeps the gradient that x had. And x - x % step is a rounding.
            is_done = result is x or name in _REMAINDERS
            return result if is_done else _with_gradient_of(smooth, result)
        result = func(*args, **kwargs)
        if not isinstance(result, Tensor):
            return result
        if x.requires_grad and name in _CASTS and not result.is_floating_point():
            self._before_cast[result] = x
        elif x in self._before_cast and result.is_floating_point() and args:
            self.has_rounded = True
            return func(_with_gradient_of(self._before_cast[x], x), *args[1:], **kwargs)
        return result


def _with_gradient_of(smooth: Tensor, values: Tensor) -> Tensor:
    return values + (smooth - smooth.detach()).nan_to_num()


def views_of(model: Model, surrogate: Model | None, images: Tensor) -> list[CheckedModel]:
    """What to attack, in turn. Each gives the model's own answers, with other gradients."""
    own = check_model(model, images)
    views = [] if surrogate is None else [guided(own, surrogate, images)]
    if through := _straight_through(own, images):
        views.append(through)
    if not views or _has_gradient(own, images):
        views.append(own)
    return views


def notes_on(views: list[CheckedModel]) -> list[str]:
    return [STRAIGHT_THROUGH_NOTE for view in views if isinstance(view.model, _StraightThrough)]


def guided(model: Model, surrogate: Model, images: Tensor) -> CheckedModel:
    """The model with the surrogate's gradients. A surrogate that does not fit is refused."""
    own = check_model(model, images)
    classes = own.traits.classes
    try:
        other = check_model(surrogate, images, classes)
    except InputError as error:
        raise InputError(f"The surrogate cannot be used on these images. {error}") from error
    if other.traits.classes != classes:
        raise InputError(
            f"The surrogate has {other.traits.classes} classes, but the model has {classes}."
        )
    if other.traits.no_gradient:
        raise InputError(f"The surrogate cannot guide an attack. {other.traits.no_gradient}")
    return _view(own, _Bpda(own, other))


def check_attackable(model: Model, images: Tensor) -> None:
    """Refuse a model on which every gradient attack would fail, however fragile it is."""
    with measuring(model):
        own = check_model(model, images)
        if _has_gradient(own, images) or _straight_through(own, images) or is_constant(own, images):
            return
    cause = own.traits.no_gradient or "The model's gradient is zero wherever it was tried."
    raise NotStatedError(
        f"{cause} Gradient attacks would fail, which is no sign of robustness.",
        {"MODEL is this one without the step that hides its gradient": {"surrogate": "MODEL"}},
    )


def is_constant(model: CheckedModel, images: Tensor) -> bool:
    """Such a model hides no gradient: it has none."""
    logits = torch.cat([model(points) for points in _probes(model, images)]).nan_to_num()
    return bool((logits == logits[0]).all())


def _view(own: CheckedModel, wrapper: Wrapper) -> CheckedModel:
    return CheckedModel(wrapper, replace(own.traits, no_gradient=None))


def _straight_through(own: CheckedModel, images: Tensor) -> CheckedModel | None:
    """None if the model rounds nothing, or passes the gradient through by itself."""
    through, points = _StraightThrough(own), _probes(own, images)[1]
    with torch.enable_grad(), torch.random.fork_rng([]):
        through(points[:1].clone().requires_grad_())
    if not through.has_rounded:
        return None
    gradient = _gradient(through, points)
    if not gradient.any():
        return None
    is_new = own.traits.no_gradient or not torch.allclose(gradient, _gradient(own, points), 0.01)
    return _view(own, through) if is_new else None


def _has_gradient(own: CheckedModel, images: Tensor) -> bool:
    if own.traits.no_gradient:
        return False
    return any(_gradient(own, points).any() for points in _probes(own, images))


def _probes(model: Model, images: Tensor) -> list[Tensor]:
    """The first images, and fainter copies, as even a sound network can be flat at an image."""
    few = images[:_PROBED_IMAGES].to(device_of(model, images.device))
    return [few, (few + few.mean()) / 2]


def _gradient(model: Model, images: Tensor) -> Tensor:
    """Of a sum of the logits with unequal weights, as log-probabilities may add up to the same."""
    point = images.flatten(1).clone().requires_grad_()
    with torch.enable_grad():
        logits = model(point.view(images.shape))
    weights = torch.linspace(-1, 1, logits.shape[1]).to(point).expand(logits.shape)
    return input_gradient(logits, point, weights, keep=False)
