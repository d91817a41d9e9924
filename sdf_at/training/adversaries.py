"""What makes a batch's training examples: SuperDeepFool, and the adversaries to compare it with."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar, Literal, NamedTuple

import torch
from torch import Tensor, nn

from sdf_at._core.checks import check_counts, check_sizes
from sdf_at._core.counting import CountedModel
from sdf_at._core.errors import InputError
from sdf_at._core.model_access import frozen
from sdf_at._core.norms import L2, NORMS, NormName, SparseNorm, distance_between, norm_named
from sdf_at.attacks.apgd import apgd_perturbation
from sdf_at.attacks.ddn import ddn_perturbation
from sdf_at.attacks.family import choose_solver
from sdf_at.attacks.pgd import falling_pgd, pgd_perturbation
from sdf_at.attacks.running import check_given
from sdf_at.attacks.steps.ascent import cross_entropy_slope, divergence_slope
from sdf_at.attacks.steps.problem import Probe, Problem
from sdf_at.attacks.steps.trail import Crossing, Trail
from sdf_at.training.context import Attack, Context
from sdf_at.training.labels import classes_of

# `auto` is a multiple of the threat model's radius. A number is used as it is.
Length = float | Literal["auto"]


class Radii(NamedTuple):
    """A length, as a multiple of the radius. The paper's settings are for l2 alone."""

    in_l2: float
    elsewhere: float


class Examples(NamedTuple):
    """The passes are means over the images."""

    images: Tensor
    attack: Attack
    forwards: float
    backwards: float

    @property
    def norm(self) -> Tensor:
        return self.attack.length

    @property
    def capped(self) -> Tensor:
        return self.attack.capped


class Adversary(ABC):
    """Subclass this and write `perturb`. Eval mode, overshoot, cap, bounds and mask are seen to.

    `self.context` holds the step's threat model and ramp. Attributes that change are kept in
    checkpoints, or else what `state_dict` returns, if there is one and a `load_state_dict`.

    Args:
        norm: `l2`, `linf`, `l1`, `l0` or `l0_pixels`. By default, the threat model's.
        cap: Longer perturbations are cut down to this norm.
        overshoot: Lengthen each perturbation by this fraction, before the cap.
    """

    context = Context()
    seeks_boundaries = False  # Whether its passes give an objective each image's distance.
    auto_lengths: ClassVar[Mapping[str, Radii]] = {"cap": Radii(1, 1), "epsilon": Radii(1, 1)}

    def __init__(
        self, norm: NormName | None = None, cap: Length | None = None, overshoot: float = 0.0
    ) -> None:
        check_given(overshoot=overshoot)
        check_sizes(overshoot=overshoot)
        _check_lengths(cap=cap)
        self.fixed_norm = None if norm is None else norm_named(norm).name
        self.cap, self.overshoot = cap, overshoot

    @abstractmethod
    def perturb(self, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        """One perturbation for each image, flat or shaped like it. Gradients are enabled.

        `labels` are class indices: a soft label has been replaced by its heaviest class.
        """

    def __call__(
        self, model: nn.Module, images: Tensor, labels: Tensor, context: Context | None = None
    ) -> Examples:
        counted, classes, trail = CountedModel(model), classes_of(labels), Trail()
        self.context = replace(context or self.context, trail=trail)
        with frozen(model), torch.enable_grad():
            found = self.perturb(counted, images, classes).detach().flatten(1)
        perturbation = (1 + self.overshoot) * found

        norm, box = NORMS[self.norm].for_shape(images.shape[1:]), self.context.threat.domain
        if box.mask is not None:  # What may not change takes no part of the cap.
            perturbation = box.room(images).clip(perturbation)
        longest = self._longest()
        capped = norm.length(perturbation) > (torch.inf if longest is None else longest)
        if longest is not None:
            perturbation = norm.limit(perturbation, longest)
        examples = images + perturbation.view(images.shape)
        # Clamping in place keeps the images' memory format.
        examples = examples.clamp_(0, 1) if box.is_pixels else box.clip(examples, images)
        lengths = distance_between(examples, images, self.norm)
        passes = counted.forwards / len(images), counted.backwards / len(images)

        def find_crossing() -> Crossing:
            return trail.crossing(classes, norm.length(found))

        attack = Attack(lengths, capped, find_crossing if trail.covers(len(images)) else None)
        return Examples(examples, attack, *passes)

    @property
    def norm(self) -> NormName:
        return self.fixed_norm or self.context.threat.norm

    @norm.setter
    def norm(self, norm: NormName) -> None:
        self.fixed_norm = norm

    @property
    def fixed_shapes(self) -> bool:
        """Whether the model meets the same batch sizes at every step. Only then is it compiled."""
        return False

    def length_of(self, name: str) -> float | None:
        """The length in that attribute, as a number and before the ramp. None if there is none."""
        given = getattr(self, name, None)
        if isinstance(given, str):
            radii = self.auto_lengths[name]
            return (radii.in_l2 if self.norm == L2.name else radii.elsewhere) * self._radius()
        return given if isinstance(given, int | float) else None

    @property
    def reach(self) -> float:
        """How far it may move an image, before the ramp."""
        return self.length_of("epsilon") or self.length_of("cap") or self._radius()

    def expected_passes(self, classes: int) -> float:
        """Roughly how many passes an image takes, forward and backward, for a time estimate."""
        return 2 * getattr(self, "steps", 10)

    @property
    def first_steps(self) -> int:
        return getattr(self, "steps", None) or getattr(self, "budget", None) or 1

    def with_steps(self, steps: int) -> "Adversary":
        """An adversary of this kind that takes so many gradient steps, for `adaptive_steps`."""
        if not isinstance(getattr(self, "steps", None), int):
            raise InputError(
                f"adaptive_steps cannot change the steps of {type(self).__name__}. It needs an "
                "attribute `steps` or, for SuperDeepFool, a budget."
            )
        self.steps = steps
        return self

    def check_norm(self) -> None:  # noqa: B027 (most work in any)
        """Refuse a norm that it has no form for."""

    def _radius(self) -> float:
        """The threat model's or, in another norm, the field's usual one."""
        threat = self.context.threat
        return threat.radius if threat.norm == self.norm else NORMS[self.norm].usual_radius

    def _ramped(self, name: str) -> float:
        return self.context.ramp * (self.length_of(name) or 0.0)

    def _longest(self) -> float | None:
        """This step's cap. While the ramp rises there always is one, so that the ramp holds even
        for an adversary that does not read it."""
        if self.length_of("cap") is not None:
            return self._ramped("cap")
        return self.context.ramp * self.reach if self.context.ramp < 1 else None

    def _problem(self, model: nn.Module, images: Tensor, labels: Tensor) -> Problem:
        return Problem.of(model, images, labels, self.norm, domain=self.context.threat.domain)

    def _boundary_problem(self, model: nn.Module, images: Tensor, labels: Tensor) -> Problem:
        """For a search that starts at the images, whose passes tell the objective of distances."""
        if (trail := self.context.trail) is not None:
            trail.passes.clear()
        return replace(self._problem(model, images, labels), trail=trail)


class SuperDeepFool(Adversary):
    """Moves each image across its nearest boundary. A misclassified image stays as it is.

    Args:
        budget: Gradient steps for each image, of budgeted SDF. None runs the published algorithm.
        iterations: Most rounds of the published algorithm.
        norm: `l2`, `linf`, `l1`, `l0` or `l0_pixels`. By default, the threat model's.
        cap: Longer perturbations are cut down to this norm. `auto` is the paper's 5.2 radii in
            l2, and 1.25 radii in other norms.
        overshoot: Lengthen each perturbation by this fraction: more distance, less clean accuracy.
        line_search: Pull each example back onto the boundary. The paper's algorithm does not, and
            its examples lie at nearly twice the distance.
    """

    auto_lengths: ClassVar = {"cap": Radii(5.2, 1.25)}
    seeks_boundaries = True

    def __init__(
        self,
        budget: int | None = None,
        iterations: int = 6,
        norm: NormName | None = None,
        cap: Length | None = "auto",
        overshoot: float = 0.0,
        line_search: bool = False,
    ) -> None:
        super().__init__(norm, cap, overshoot)
        check_given(iterations=iterations)
        check_counts(budget=budget, iterations=iterations)
        self.budget, self.iterations, self.line_search = budget, iterations, line_search

    def perturb(self, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        solver = choose_solver(self.budget, self.iterations)
        return solver.estimate(self._boundary_problem(model, images, labels), self.line_search)

    def length_of(self, name: str) -> float | None:
        if self.cap == "auto" and self.norm != self.context.threat.norm:
            return None  # It finds its own lengths, so it needs no guess at a radius.
        return super().length_of(name)

    @property
    def fixed_shapes(self) -> bool:
        return self.budget is not None and not self.line_search

    def expected_passes(self, classes: int) -> float:
        if self.budget is None:  # It compares the likely classes once, and then follows one.
            return min(classes - 1, 5) + 12
        return 2 * self.budget

    def with_steps(self, steps: int) -> Adversary:
        if self.budget is None:
            return super().with_steps(steps)
        if steps == self.budget:
            return self
        stronger = copy.copy(self)
        stronger.budget = steps
        return stronger


class OnePass(Adversary):
    """SDF's first step alone: each image goes `push` beyond its linearised boundary.

    A misclassified image moves too, unless it is that far beyond already.

    Args:
        push: How far beyond the boundary an example lies. `auto` is 0.4 radii in l2, else 0.32.
        norm: `l2`, `linf`, `l1`, `l0` or `l0_pixels`. By default, the threat model's.
        cap: Longer perturbations are cut down to this norm. `auto` is 1.4 radii in l2, else 1.2.
    """

    auto_lengths: ClassVar = {"push": Radii(0.4, 0.32), "cap": Radii(1.4, 1.2)}
    seeks_boundaries = True
    fixed_shapes = True

    def __init__(
        self, push: Length = "auto", norm: NormName | None = None, cap: Length | None = "auto"
    ) -> None:
        super().__init__(norm, cap)
        check_given(push=push)
        _check_lengths(push=push)
        self.push = push

    def perturb(self, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        problem = self._boundary_problem(model, images, labels)
        probe = Probe(problem, torch.zeros_like(problem.origin))
        rivals = probe.logits.to(problem.origin).scatter(1, problem.classes[:, None], -torch.inf)
        normal = probe.normal(rivals.softmax(1))
        distance = problem.norm.length_to_gain(normal, -problem.margin(probe.logits), problem.room)
        if problem.trail is not None:
            problem.trail.expected = distance
        length = (distance + self._ramped("push")).clamp(min=0)
        return problem.norm.steepest_move(normal, length, problem.room)

    def expected_passes(self, classes: int) -> float:
        return 2

    def with_steps(self, steps: int) -> Adversary:
        """It goes on as budgeted SDF, or as PGD in a norm where that trains better.

        A network on which SDF needs many steps is learning to mislead it, so PGD then joins in.
        """
        if steps == 1:
            return self
        cap, overshoot, many_steps = self.length_of("cap"), 0.3, 12
        if cap is not None and not NORMS[self.norm].trains_on_sdf:
            return PGD(cap, steps, norm=self.norm, schedule="falling")
        if cap is not None and steps >= many_steps:
            return _SdfAndPgd(steps, self.norm, cap, overshoot)
        return SuperDeepFool(steps, norm=self.norm, cap=cap, overshoot=overshoot)


class PGD(Adversary):
    """Maximises a loss within ε, from a random start.

    Args:
        epsilon: The radius. `auto` is the threat model's.
        steps: Number of gradient steps.
        step_size: Length of each step; by default 2.5 ε / steps, or 1.25 ε if they fall.
        norm: `l2`, `linf`, `l1`, `l0` or `l0_pixels`. By default, the threat model's.
        loss: `cross_entropy`, or TRADES's `divergence` from the clean prediction.
        schedule: `falling` shortens the steps towards 0, which finds more with few of them.
    """

    fixed_shapes = True

    def __init__(
        self,
        epsilon: Length = "auto",
        steps: int = 10,
        step_size: float | None = None,
        norm: NormName | None = None,
        loss: Literal["cross_entropy", "divergence"] = "cross_entropy",
        schedule: Literal["constant", "falling"] = "constant",
    ) -> None:
        super().__init__(norm)
        check_given(epsilon=epsilon, steps=steps)
        check_counts(steps=steps)
        check_sizes(step_size=step_size)
        _check_lengths(epsilon=epsilon)
        if loss not in ("cross_entropy", "divergence"):
            raise InputError(f"loss is 'cross_entropy' or 'divergence', not {loss!r}.")
        if schedule not in ("constant", "falling"):
            raise InputError(f"schedule is 'constant' or 'falling', not {schedule!r}.")
        self.epsilon, self.steps, self.step_size = epsilon, steps, step_size
        self.loss, self.schedule = loss, schedule

    def perturb(self, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        problem, epsilon = self._problem(model, images, labels), self._ramped("epsilon")
        if self.loss == "divergence":
            # Its gradient is 0 at the image itself; TRADES starts just beside it.
            slope = divergence_slope(problem.logits_at(problem.origin))
            start = 1e-3 * torch.randn_like(problem.origin)
        else:
            slope = cross_entropy_slope(problem.classes)
            start = problem.norm.sample_inside(problem.room, epsilon)
        if self.step_size is not None:
            step_size = self._ramped("step_size")
        elif self.schedule == "falling":
            step_size = 1.25 * epsilon
        else:
            step_size = 2.5 * epsilon / self.steps
        if self.schedule == "falling":
            return falling_pgd(problem, slope, start, epsilon, self.steps, step_size)[0]
        return pgd_perturbation(problem, slope, start, epsilon, self.steps, step_size)

    def _longest(self) -> None:
        """It keeps to its ramped radius by itself."""


class APGD(Adversary):
    """PGD with momentum that sets its own step size, as today's ImageNet recipes use it.

    Args:
        epsilon: The radius. `auto` is the threat model's.
        steps: Number of gradient steps. Singh et al. (2023) take 2.
        norm: `l2` or `linf`. By default, the threat model's.
    """

    fixed_shapes = True

    def __init__(
        self, epsilon: Length = "auto", steps: int = 2, norm: NormName | None = None
    ) -> None:
        super().__init__(norm)
        check_given(epsilon=epsilon, steps=steps)
        check_counts(steps=steps)
        _check_lengths(epsilon=epsilon)
        self.epsilon, self.steps = epsilon, steps

    def perturb(self, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        problem = self._problem(model, images, labels)
        return apgd_perturbation(problem, self._ramped("epsilon"), self.steps)

    def check_norm(self) -> None:
        if isinstance(NORMS[self.norm], SparseNorm):
            raise InputError(f"APGD has no {self.norm} form here. Use SuperDeepFool or PGD.")

    def _longest(self) -> None:
        """It keeps to its ramped radius by itself."""


class NoisyFGSM(Adversary):
    """N-FGSM (de Jorge et al., 2022): noise of up to 2ε, one step of ε, and no projection back.

    Args:
        epsilon: The step's length. `auto` is the threat model's radius.
        norm: `linf`, as published, or any other, where the noise has a random direction. By
            default, the threat model's.
    """

    fixed_shapes = True

    def __init__(self, epsilon: Length = "auto", norm: NormName | None = None) -> None:
        super().__init__(norm)
        check_given(epsilon=epsilon)
        _check_lengths(epsilon=epsilon)
        self.epsilon = epsilon

    def perturb(self, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        problem, epsilon = self._problem(model, images, labels), self._ramped("epsilon")
        noise = problem.norm.sample_inside(problem.room, 2 * epsilon)
        slope = cross_entropy_slope(problem.classes)
        return pgd_perturbation(problem, slope, noise, 3 * epsilon, 1, epsilon)

    def expected_passes(self, classes: int) -> float:
        return 2

    def with_steps(self, steps: int) -> Adversary:
        """It goes on as PGD. That projects, so its radius is longer to make up for it."""
        if steps == 1:
            return self
        return PGD(1.2 * self.reach, steps, norm=self.norm, schedule="falling")

    def _longest(self) -> None:
        """Its examples are meant to leave the ball."""


class DDN(Adversary):
    """The minimum-norm adversary of Rony et al. (2019).

    Args:
        steps: Number of gradient steps.
        cap: Longer perturbations are cut down to this norm. `auto` is the authors' 2 radii in l2,
            and the radius in l-infinity.
        norm: `l2`, as published, or `linf`, where it steps along the gradient's sign. By default,
            the threat model's.
    """

    auto_lengths: ClassVar = {"cap": Radii(2, 1)}
    seeks_boundaries = True
    fixed_shapes = True

    def __init__(
        self, steps: int = 100, cap: Length | None = "auto", norm: NormName | None = None
    ) -> None:
        super().__init__(norm, cap)
        check_given(steps=steps)
        check_counts(steps=steps)
        self.steps = steps

    def perturb(self, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        return ddn_perturbation(self._boundary_problem(model, images, labels), self.steps)

    def check_norm(self) -> None:
        if isinstance(NORMS[self.norm], SparseNorm):
            raise InputError(f"DDN has no {self.norm} form. Use SuperDeepFool or PGD.")


class _SdfAndPgd(Adversary):
    """Each takes half of the batch. A network that misleads one is caught by the other."""

    fixed_shapes = True

    def __init__(self, steps: int, norm: NormName, cap: float, overshoot: float) -> None:
        super().__init__(norm, cap, overshoot)
        self.steps = steps
        pgd = PGD(cap, steps, step_size=2.5 * cap, norm=norm, schedule="falling")
        self._kinds = SuperDeepFool(steps, norm=norm), pgd

    def perturb(self, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        halves = []
        for kind, *half in zip(self._kinds, images.chunk(2), labels.chunk(2), strict=False):
            kind.context = self.context
            halves.append(kind.perturb(model, *half).flatten(1))
        return torch.cat(halves)


def _check_lengths(**lengths: Length | None) -> None:
    check_sizes(**{name: length for name, length in lengths.items() if length != "auto"})
