"""What makes a batch's training examples."""

import inspect
import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from sdf_at._core.checks import check_sizes
from sdf_at._core.counting import CountedModel
from sdf_at._core.domain import PIXELS, Domain
from sdf_at._core.errors import InputError
from sdf_at._core.model_access import frozen
from sdf_at._core.norms import L2, NORMS, NormName, distance_between, norm_named
from sdf_at._core.threat import ThreatModel, domain_of
from sdf_at.attacks import Problem
from sdf_at.training.context import Context
from sdf_at.training.given_arguments import KnowsGivenArguments
from sdf_at.training.labels import classes_of

LENGTHS = ("epsilon", "cap", "step_size", "push")
_SAME_RADIUS = 0.01  # The field's 128/255 is its 0.5.


class Examples(NamedTuple):
    """`norm` and `capped` are per image; the passes are means."""

    images: Tensor
    norm: Tensor
    capped: Tensor
    forwards: float
    backwards: float


class Adversary(KnowsGivenArguments, ABC):
    """Subclass this and write `perturb`. Eval mode, overshoot, cap, bounds and mask are seen to.

    A threat model moves those arguments that are named norm, epsilon, cap, step_size and push.
    `self.context` tells it of the step. Its attributes are kept in checkpoints, or else what its
    own `state_dict` returns, if it has that and `load_state_dict`.

    Args:
        norm: `l2`, `linf`, `l1`, `l0` or `l0_pixels`.
        cap: Longer perturbations are cut down to this norm.
        overshoot: Lengthen each perturbation by this fraction, before the cap.
    """

    context = Context()
    input_domain = PIXELS  # The threat model's bounds and mask.

    def __init__(
        self, norm: NormName = "l2", cap: float | None = None, overshoot: float = 0.0
    ) -> None:
        norm_named(norm)
        check_sizes(cap=cap, overshoot=overshoot)
        self.norm, self.cap, self.overshoot = norm, cap, overshoot

    @abstractmethod
    def perturb(self, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        """One perturbation for each image, flat or shaped like it. Gradients are enabled.

        `labels` are class indices: a soft label has been replaced by its heaviest class.
        """

    @property
    def fixed_shapes(self) -> bool:
        """Whether the model meets the same batch sizes at every step. Only then is it compiled."""
        return False

    def expected_passes(self, classes: int) -> float:
        """Roughly how many passes an image takes, forward and backward, for a time estimate."""
        return 2 * getattr(self, "steps", 10)

    @classmethod
    def lengths_for(cls, norm: NormName, radius: float | None) -> dict[str, float | None]:
        """The lengths that suit a threat model, or the norm's usual one. Any left out is None."""
        return dict.fromkeys(("epsilon", "cap"), radius or NORMS[norm].usual_radius)

    def under(self, threat: ThreatModel | None) -> Self:
        """Itself, or a new one that takes from the threat model what its arguments left open."""
        takes, given = inspect.signature(type(self)).parameters, self.given_arguments
        follows = threat is not None and "norm" in takes and "norm" not in given
        moved: dict[str, Any] = {"norm": threat.norm} if threat and follows else {}
        norm = moved.get("norm", self.norm)
        radius = threat.radius if threat is not None and threat.norm == norm else None
        if radius is not None or (self.norm_of_defaults() or norm) != norm:
            lengths = self.lengths_for(norm, radius)
            left_open = (name for name in LENGTHS if name in takes and name not in given)
            moved |= {name: lengths.get(name) for name in left_open if takes[name].default}
        made = type(self)(**given, **moved) if moved else self
        return made.keeping_to(domain_of([threat])) if threat else made

    def moved(self, source: ThreatModel, threat: ThreatModel) -> Self:
        """A new one for another threat model, whose lengths keep their ratios to the radius."""
        takes = inspect.signature(type(self)).parameters
        names = [name for name in LENGTHS if name in takes]
        if "norm" not in takes or not names:
            raise InputError(
                f"The adversary {type(self).__name__} cannot be moved to {threat}. For several "
                f"threat models it needs the argument norm, and one of {', '.join(LENGTHS)}."
            )
        given = {name: takes[name].default for name in names} | self.given_arguments
        lengths = {name: given[name] and given[name] / source.radius for name in names}
        lengths = {name: ratio and ratio * threat.radius for name, ratio in lengths.items()}
        given |= {**lengths, "norm": threat.norm}
        return type(self)(**given).keeping_to(self.input_domain)

    def keeping_to(self, domain: Domain) -> Self:
        if domain is not self.input_domain:
            self.input_domain = domain
        return self

    def _problem(self, model: nn.Module, images: Tensor, labels: Tensor) -> Problem:
        return Problem.of(model, images, labels, self.norm, domain=self.input_domain)

    @classmethod
    def norm_of_defaults(cls) -> NormName | None:
        """The norm that its default lengths are meant for. Only ours are known to be for one."""
        return L2.name if cls.__init__.__module__.startswith("sdf_at.") else None

    @property
    def radius(self) -> float | None:
        """The one that it trains for, if it has one. A minimum-norm adversary has only a cap."""
        epsilon = getattr(self, "epsilon", None)
        return epsilon if isinstance(epsilon, int | float) else None

    @property
    def reach(self) -> float | None:
        """How far it may move an image."""
        return self.radius or self.cap

    @property
    def first_steps(self) -> int:
        return vars(self).get("steps") or vars(self).get("budget") or 1

    def with_steps(self, steps: int) -> "Adversary":
        """An adversary of this kind that takes so many gradient steps, for `adaptive_steps`."""
        if not isinstance(vars(self).get("steps"), int):
            raise InputError(
                f"adaptive_steps cannot change the steps of {type(self).__name__}. It needs an "
                "attribute `steps` or, for SuperDeepFool, a budget."
            )
        vars(self)["steps"] = steps
        return self

    def at_scale(self, scale: float, model: nn.Module, images: Tensor, labels: Tensor) -> Examples:
        """With all its lengths times `scale`. If it names none, its perturbations are scaled."""
        if scale == 1:
            return self(model, images, labels)
        lengths = {name: vars(self)[name] for name in LENGTHS if vars(self).get(name) is not None}
        scaled = {name: scale * value for name, value in lengths.items()}
        vars(self).update(scaled)
        try:
            made = self(model, images, labels)
        finally:  # One that it has changed itself stays changed.
            now = vars(self)
            now.update(
                {k: lengths[k] if now[k] is v else now[k] / scale for k, v in scaled.items()}
            )
        if lengths:
            return made
        if (norm := NORMS[self.norm].for_shape(images.shape[1:])).is_count:
            kept = norm.limit((made.images - images).flatten(1), scale * made.norm)
            return made._replace(images=images + kept.view(images.shape), norm=norm.length(kept))
        return made._replace(images=images.lerp(made.images, scale), norm=scale * made.norm)

    def disagreements(self, threat: ThreatModel) -> list[str]:
        """Sentences on where it does not train for this threat model."""
        name, length = f"the adversary {type(self).__name__}", NORMS[self.norm].format_length
        steps, step_size = getattr(self, "steps", None), getattr(self, "step_size", None)
        found = []
        if self.radius is not None and not self.trains_for(threat):
            found.append(f"{name} trains at {self.norm} {length(self.radius)}")
        elif self.norm != threat.norm:
            found.append(f"{name} trains in {self.norm}")
        elif self.cap is not None and self.cap < (1 - _SAME_RADIUS) * threat.radius:
            found.append(f"{name} has a cap of {length(self.cap)}")
        if (
            self.radius
            and steps
            and step_size is not None
            and steps * step_size < (1 - _SAME_RADIUS) * self.radius
        ):
            found.append(f"{steps} steps of {length(step_size)} do not reach {length(self.radius)}")
        return [f"The threat model is {threat}, but {', and '.join(found)}."] if found else []

    def trains_for(self, threat: ThreatModel) -> bool:
        radius = threat.radius if self.radius is None else self.radius
        return self.norm == threat.norm and math.isclose(
            radius, threat.radius, rel_tol=_SAME_RADIUS
        )

    def __call__(self, model: nn.Module, images: Tensor, labels: Tensor) -> Examples:
        counted, norm = CountedModel(model), NORMS[self.norm].for_shape(images.shape[1:])
        with frozen(model), torch.enable_grad():
            perturbation = self.perturb(counted, images, classes_of(labels)).detach().flatten(1)
        perturbation, domain = perturbation * (1 + self.overshoot), self.input_domain
        if domain.mask is not None:  # What may not change takes no part of the cap.
            perturbation = domain.room(images).clip(perturbation)
        capped = norm.length(perturbation) > (torch.inf if self.cap is None else self.cap)
        if self.cap is not None:
            perturbation = norm.limit(perturbation, self.cap)
        examples = images + perturbation.view(images.shape)
        # Clamping in place keeps the images' memory format.
        examples = examples.clamp_(0, 1) if domain is PIXELS else domain.clip(examples, images)
        return Examples(
            examples,
            distance_between(examples, images, self.norm),
            capped,
            counted.forwards / len(images),
            counted.backwards / len(images),
        )
