"""Call an unknown model in one way after another, until it gives logits."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from sdf_at._core.adapted import REFUSALS, Adapted
from sdf_at._core.behaviour import Behaviour, Calling, loose_tolerance
from sdf_at._core.errors import InputError
from sdf_at._core.graphs import ends_in_affine_layer, reaches
from sdf_at._core.model_access import Model
from sdf_at._core.outputs import (
    RETURN_LOGITS,
    LastActivation,
    WrongRowsError,
    are_probabilities,
    as_logits,
    check_one_head,
    choose_scores,
)
from sdf_at._core.random_state import RandomState

_DTYPES = (torch.float32, torch.float16, torch.bfloat16, torch.float64)
_FIXED_BATCHES = (2, 1, 4, 8, 16, 32, 64, 128, 256, 10, 20, 25, 50, 100, 200)
_MOST_PADDED_VALUES = 2**24  # Larger batches are not tried, so that a refusal comes quickly.
_FLOAT32_NOISE = 1e-4  # Kernels that add in any order move logits by less than this fraction.
_FAR_OUTSIDE = 100.0  # Pixels this large drive a logit out of [0, 1], but not a probability.


class UnfitImagesError(InputError):
    """The model fails on images of this shape, however it is called."""


def differ(one: Tensor, other: Tensor, fraction: float) -> bool:
    """Whether two sets of logits differ by more than that fraction of their size."""
    fraction = max(fraction, 4 * torch.finfo(one.dtype).eps)
    one, other = one.nan_to_num(0.0, 0.0, 0.0), other.nan_to_num(0.0, 0.0, 0.0)
    return bool((one - other).abs().max() > fraction * one.abs().max())


class Prober:
    """Calls a model until it is known how to, and counts the images that get through it."""

    def __init__(self, model: Model, images: Tensor, classes: int | None) -> None:
        self._model, self._images = model, images
        modules = list(model.modules()) if isinstance(model, nn.Module) else []
        self._is_quantised = any(".quantized" in type(one).__module__ for one in modules)
        heads = [one.out_features for one in modules if isinstance(one, nn.Linear)]
        self._calling = Calling(widths=tuple(filter(None, (classes, *heads[-1:]))))
        self._last_output: tuple[Any, int] = None, 0
        self._remarks: list[str] = []
        self.forwards = 0

    def probe(self, state: RandomState, repeats: tuple[int, int]) -> tuple[Adapted, Tensor]:
        scores, connected, is_affine = self._first_pass()
        draws = state.has_moved()
        again = (self._logits(self._images) for _ in range(repeats[not draws]))
        check_one_head(*self._last_output, self._calling.widths)
        if scores.shape[1] == 1 and not connected and bool((scores == scores.round()).all()):
            raise InputError(f"The model returns class indices, not scores. {RETURN_LOGITS}")
        if not is_affine and _within_0_and_1(scores) and self._finds_probabilities(scores):
            logits = self._logits(self._images)
        else:
            logits = as_logits(scores)
        varies = any(differ(logits, other, _FLOAT32_NOISE) for other in again)
        behaviour = Behaviour(
            classes=logits.shape[1],
            one_output=scores.shape[1] == 1,
            calling=self._calling,
            random=varies,
            keeps_state=varies and not draws,
            no_gradient=None if connected else self._why_no_gradient(),
            remarks=tuple(self._remarks),
        )
        return Adapted(self._model, behaviour, len(self._images)), logits

    def _counted(self, images: Tensor) -> Any:
        output = self._model(images)
        self.forwards += len(images)
        self._last_output = output, len(images)
        return output

    def _logits(self, images: Tensor) -> Tensor:
        return self._calling.logits(self._counted, images.clone())

    def _first_pass(self) -> tuple[Tensor, bool, bool]:
        """The scores, whether a gradient flows, and whether they come from an affine layer."""
        point = self._images.detach().requires_grad_()
        dtypes = [dtype for dtype in _DTYPES if dtype != point.dtype]
        sizes = [size for size in _FIXED_BATCHES if size * point[0].numel() <= _MOST_PADDED_VALUES]
        refusals: list[InputError] = []
        while True:
            try:
                with torch.enable_grad():
                    given = point.clone()
                    untouched = given.grad_fn
                    scores = self._calling.scores(self._counted, given)
                break
            except torch.OutOfMemoryError:
                raise
            except REFUSALS as error:
                self._calling = self._remedy(error, dtypes, sizes, refusals)
        if given.grad_fn is not untouched or not torch.equal(given, point):
            self._calling = replace(self._calling, copies=True)
        if self._calling.batch == 2 and len(point) == 1:
            self._calling = replace(self._calling, batch=None, pads_single=True, copies=True)
        if self._is_quantised and not reaches(scores, point):
            self._calling = replace(self._calling, detaches=True)
        return scores.detach(), reaches(scores, point), ends_in_affine_layer(scores)

    def _remedy(
        self,
        error: Exception,
        dtypes: list[torch.dtype],
        sizes: list[int],
        refusals: list[InputError],
    ) -> Calling:
        """The next way to try. It uses up `dtypes` and `sizes`, and adds to `refusals`."""
        calling = self._calling
        if isinstance(error, InputError) and not isinstance(error, WrongRowsError):
            raise error
        # TorchScript puts its own traceback first, and the cause last.
        lines = str(error).strip().splitlines() or [type(error).__name__]
        cause = lines[-1] if "TorchScript" in lines[0] else lines[0]
        if "requires grad" in cause and not calling.detaches:
            return replace(calling, detaches=True)
        shape = tuple(self._images.shape[1:])
        refusal = f"The model cannot take images of shape {shape}: {cause.rstrip('.')}."
        refusals.append(
            InputError(cause) if isinstance(error, WrongRowsError) else UnfitImagesError(refusal)
        )
        if "type" in cause and not isinstance(error, TypeError) and dtypes:
            return replace(calling, dtype=dtypes.pop(0))
        if sizes:
            return replace(calling, batch=sizes.pop(0))
        # The first refusal says most, but for those that another dtype got past.
        raise min(refusals, key=lambda one: "type" in str(one)) from error

    def _finds_probabilities(self, scores: Tensor) -> bool:
        """Whether scores that lie in [0, 1] are probabilities. If so, calls are adapted to that."""
        single, tolerance = scores.shape[1] == 1, loose_tolerance(scores)
        if self._ends_in_activation(tolerance):
            self._calling = replace(self._calling, unsquashes=True)
            reading = "is a sigmoid's, and is read as"
        elif single or bool(are_probabilities(scores, tolerance).all()):
            if not self._stays_within_0_and_1():
                return False
            self._calling = replace(self._calling, probabilities=True)
            reading = "stays between 0 and 1, like a sigmoid's, and was taken for"
        else:
            return False
        if single:
            self._remarks.append(f"The model's one output {reading} the probability of class 1.")
        return True

    def _ends_in_activation(self, tolerance: float) -> bool:
        with LastActivation() as activation:
            self._logits(self._images)
        _, scores = choose_scores(*self._last_output, self._calling.widths)
        logits = activation.behind(scores)
        return logits is not None and any(
            torch.allclose(squashed.to(scores), scores, atol=tolerance)
            for squashed in (logits.softmax(1), logits.sigmoid())
        )

    def _stays_within_0_and_1(self) -> bool:
        noise = torch.randn(self._images.shape, generator=torch.Generator().manual_seed(0))
        with suppress(*REFUSALS):  # The model may refuse such pixels.
            for pixels in (noise, -noise, noise.abs(), -noise.abs()):
                far = _FAR_OUTSIDE * pixels.to(self._images)
                if not _within_0_and_1(self._calling.scores(self._counted, far).nan_to_num(0.0)):
                    return False
        return True

    def _why_no_gradient(self) -> str:
        if self._is_quantised:
            return "The model is quantised, so it has no gradient: use its float original."
        if self._calling.detaches:
            return "The model leaves torch, as with NumPy, so it has no gradient: stay in torch."
        return (
            "No gradient reaches the images: take no_grad, inference_mode, detach, NumPy and "
            "quantisation out of the model's forward pass."
        )


def _within_0_and_1(scores: Tensor) -> bool:
    return bool(((scores >= 0) & (scores <= 1)).all())
