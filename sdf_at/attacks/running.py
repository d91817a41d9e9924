"""Run a solver over any number of images, and turn its perturbations into a checked result."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from sdf_at._core.checks import (
    check_classes,
    check_counts,
    check_images,
    check_sizes,
)
from sdf_at._core.domain import PIXELS, Domain
from sdf_at._core.errors import InputError
from sdf_at._core.model_access import Model, device_of, frozen, traits_of
from sdf_at._core.model_check import clean_pass
from sdf_at._core.norms import NormName, choose_rows, norm_named
from sdf_at.attacks.result import AttackResult
from sdf_at.attacks.steps.problem import Problem, Solution
from sdf_at.attacks.steps.rounding import round_to_levels

_USERS_FRAME = 4  # A warning names the line that called the attack.


def check_given(**arguments: object) -> None:
    """For those to which None means nothing."""
    for name, value in arguments.items():
        if value is None:
            raise InputError(f"{name} needs a value, not None.")


class Solver(Protocol):
    def solve(self, problem: Problem, clean_margin: Tensor) -> Solution | tuple[Tensor, Tensor]:
        """Perturbations for images that are not adversarial yet, and which of them succeed."""


@dataclass(frozen=True)
class UntilSettled:
    """A second, longer search, for the images on which the first has not settled."""

    first: Solver
    second: Solver

    def solve(self, problem: Problem, clean_margin: Tensor) -> Solution:
        perturbation, found, settled = Solution(*self.first.solve(problem, clean_margin))
        settled = torch.zeros_like(found) if settled is None else settled & found
        if len(rows := (~settled).nonzero().squeeze(1)):
            part = problem.subset(rows)
            again = Solution(*self.second.solve(part, clean_margin[rows]))
            first, second = part.distance(perturbation[rows]), part.distance(again.perturbation)
            wins = again.found & (~found[rows] | (second <= first))
            perturbation[rows[wins]] = again.perturbation[wins]
            found[rows] |= again.found
            if again.settled is not None:
                settled[rows] = again.settled & again.found
        return Solution(perturbation, found, settled)


@dataclass(frozen=True)
class Runner:
    """The options that every minimum-norm attack shares."""

    norm: NormName
    domain: Domain = PIXELS
    cap: float | None = None
    levels: int | None = None
    batch_size: int = 128
    progress: bool = False

    def __post_init__(self) -> None:
        norm_named(self.norm)
        check_sizes(cap=self.cap)
        check_given(batch_size=self.batch_size)
        check_counts(batch_size=self.batch_size)
        check_counts(2, levels=self.levels)
        if self.levels is not None and not self.domain.width < torch.inf:
            raise InputError("levels needs finite bounds.")

    def run(
        self,
        solver: Solver,
        model: Model,
        images: Tensor,
        labels: Tensor | None,
        targets: Tensor | None = None,
    ) -> AttackResult:
        check_images(images, self.domain)
        norm = norm_named(self.norm).for_shape(images.shape[1:])
        name, classes = ("labels", labels) if targets is None else ("targets", targets)
        if classes is not None:
            check_classes(name, classes, len(images))
        device, count = device_of(model, images.device), len(images)
        with frozen(model):
            result = _failures(images)
            for rows in self._batches(count):
                # The clone also turns an inference tensor into one that autograd accepts.
                given = images[rows].to(device).clone(memory_format=torch.contiguous_format)
                batch = self.domain.clip(given, given)
                model, logits, clean_forwards = _classify(model, batch)
                unknown = torch.zeros(len(batch), dtype=torch.long, device=device)
                problem = Problem.of(
                    model,
                    batch,
                    unknown,
                    self.norm,
                    targeted=targets is not None,
                    domain=self.domain,
                    saves_memory=True,
                )
                problem.passes[0] += clean_forwards
                if classes is None:
                    problem = replace(problem, classes=logits.argmax(1))
                else:
                    if rows.start == 0:
                        check_classes(name, classes, count, logits.shape[1])
                    problem = replace(problem, classes=classes[rows].to(device).long().clone())
                examples, result.success[rows], result.distance[rows], result.settled[rows] = (
                    self._attack(solver, problem, logits)
                )
                # Bringing in a value that rounding had left outside its bounds would count in l0.
                keeps = (examples == batch) & norm.is_count
                result.adversarial[rows] = given.where(keeps, examples)
                result.forwards[rows], result.backwards[rows] = problem.passes
        return result

    def _batches(self, count: int) -> Iterable[slice]:
        batches = [slice(i, i + self.batch_size) for i in range(0, count, self.batch_size)]
        if not self.progress:
            return batches
        from rich.console import Console
        from rich.progress import track

        return track(batches, "Attacking", console=Console(stderr=True))

    def _attack(
        self, solver: Solver, problem: Problem, logits: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        clean_margin = problem.margin(logits)
        at_goal = problem.at_goal(logits)
        examples, success = problem.origin.clone(), at_goal & ~logits.isnan().any(1)
        settled = success.clone()
        rows = (~at_goal & clean_margin.isfinite()).nonzero().squeeze(1)
        if len(rows):
            part = problem.subset(rows)
            perturbation, found, said_settled = Solution(*solver.solve(part, clean_margin[rows]))
            if said_settled is not None:
                settled[rows] = said_settled
            examples[rows], success[rows] = part.point(perturbation), found
            if self.levels is not None:
                rounded = round_to_levels(part.subset(found), perturbation[found], self.levels)
                examples[rows[found]], success[rows[found]] = rounded
        distance = problem.norm.length(examples - problem.origin)
        if self.cap is not None:
            success &= distance <= self.cap
        examples = choose_rows(success, examples, problem.origin).view(-1, *problem.shape)
        return examples, success, distance.where(success, torch.inf), settled & success


def _classify(model: Model, images: Tensor) -> tuple[Model, Tensor, Tensor]:
    """The model, adapted by the model check; its logits; and each image's forward passes."""
    is_new, count = traits_of(model) is None, len(images)
    adapted, logits, extra = clean_pass(model, images)
    if is_new:
        for note in adapted.traits.notes:
            warnings.warn(note, stacklevel=_USERS_FRAME)
    places = torch.arange(count, device=images.device)
    return adapted, logits, 1 + extra // count + (places < extra % count)


def _failures(images: Tensor) -> AttackResult:
    count = len(images)
    return AttackResult(
        adversarial=images.detach().clone(),
        success=images.new_zeros(count, dtype=torch.bool),
        distance=images.new_full((count,), torch.inf),
        forwards=images.new_zeros(count, dtype=torch.long),
        backwards=images.new_zeros(count, dtype=torch.long),
    )
