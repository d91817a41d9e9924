"""Robust accuracy under a suite of attacks, each run on the survivors of the last."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import torch
from torch import Tensor

from sdf_at._core.checks import check_norm, check_sizes
from sdf_at._core.counting import CountedModel
from sdf_at._core.errors import InputError
from sdf_at._core.model_access import Model, device_of
from sdf_at._core.norms import NORMS, NormName, distance_between
from sdf_at.attacks import AttackResult, superdeepfool
from sdf_at.evaluation.autoattack import applicable, library_warnings, run_member
from sdf_at.evaluation.conditions import (
    PRECISION,
    checked_inputs,
    count_classes,
    measuring,
    predict,
)
from sdf_at.evaluation.distances import summarize_distances
from sdf_at.evaluation.verdict import ALREADY_WRONG, Verdict, square_warnings

Suite = Literal["autoattack", "autoattack++", "sdf+autoattack", "sdf", "apgd"]

SUITES = {
    "autoattack": ("apgd-ce", "apgd-t", "fab-t", "square"),
    "autoattack++": ("sdf", "apgd-ce", "fab-t", "square"),
    "sdf+autoattack": ("sdf", "apgd-ce", "apgd-t", "fab-t", "square"),
    "sdf": ("sdf",),
    "apgd": ("apgd-ce", "apgd-t"),
}
_SDF_BUDGET = 20
_ROUNDING = 1e-6


def robust_accuracy(
    model: Model,
    images: Tensor,
    labels: Tensor | None = None,
    *,
    norm: NormName = "l2",
    epsilon: float = 0.5,
    suite: Suite = "autoattack",
    seed: int = 0,
    batch_size: int = 250,
) -> Verdict:
    """The share of images that stay correctly classified under attacks within ε.

    Args:
        model: Maps pixels in [0, 1] to logits.
        images: Shape (B, ...).
        labels: Shape (B,). By default, the model's own predictions.
        norm: `"l2"` or `"linf"`.
        epsilon: The radius.
        suite: Which attacks to run.
        seed: For the attacks' random starts. The global random state is left as it was.
        batch_size: Most images that go through the model at once.
    """
    return robust_accuracy_sweep(
        model, images, labels, norm=norm, epsilons=[epsilon], suite=suite, seed=seed,
        batch_size=batch_size,
    )[0]  # fmt: skip


def robust_accuracy_sweep(
    model: Model,
    images: Tensor,
    labels: Tensor | None = None,
    *,
    norm: NormName = "l2",
    epsilons: Sequence[float],
    suite: Suite = "autoattack",
    seed: int = 0,
    batch_size: int = 250,
) -> list[Verdict]:
    """`robust_accuracy` at several ε, returned in their order.

    It works from the largest down. An image that survives is not attacked again, and an example
    that also fits a smaller ball is kept, so accuracy never rises with ε.
    """
    check_suite(norm, epsilons, suite)
    with measuring(model, seed):
        images, labels = checked_inputs(model, images, labels, batch_size)
        sweep = _Sweep(model, images, labels, norm, suite, seed, batch_size)
        verdicts: dict[float, Verdict] = {}
        larger = None
        for epsilon in sorted(set(epsilons), reverse=True):
            larger = verdicts[epsilon] = sweep.verdict(epsilon, larger)
    return [verdicts[epsilon] for epsilon in epsilons]


def check_suite(norm: str, epsilons: Sequence[float], suite: str) -> None:
    check_norm(norm)
    if suite not in SUITES:
        raise InputError(f"suite is one of {', '.join(SUITES)}, not {suite!r}.")
    for epsilon in epsilons:
        check_sizes(epsilon=epsilon)
        if norm == "linf" and epsilon > 1:
            raise InputError(
                f"An l-infinity epsilon of {epsilon:g} exceeds the pixel range [0, 1]. Did you "
                f"mean {epsilon:g}/255?"
            )


@dataclass
class _Sweep:
    model: Model
    images: Tensor
    labels: Tensor
    norm: NormName
    suite: str
    seed: int
    batch_size: int

    def __post_init__(self) -> None:
        self._classes = count_classes(self.model, self.images)
        self._clean = predict(self.model, self.images, self.batch_size)
        wanted = SUITES[self.suite]
        self._members = [applicable(name, self._classes, self.images.shape[1:]) for name in wanted]
        self._label = self.suite if tuple(self._members) == wanted else f"{self.suite} (reduced)"
        self._counted = CountedModel(self.model)

    @cached_property
    def _nearest(self) -> AttackResult:
        """A minimum-norm attack answers for every ε at once."""
        device = device_of(self.model, self.images.device)
        result = superdeepfool(
            self._counted,
            self.images.to(device),
            self.labels,
            norm=self.norm,
            budget=_SDF_BUDGET,
            batch_size=self.batch_size,
        )
        return AttackResult(*(part.to(self.images.device) for part in vars(result).values()))

    def verdict(self, epsilon: float, larger: Verdict | None) -> Verdict:
        start = time.perf_counter()
        self._counted.forwards = self._counted.backwards = 0
        examples, pending = self.images.clone(), self._clean == self.labels
        broken_by = ["" if correct else ALREADY_WRONG for correct in pending.tolist()]
        reused = torch.zeros_like(pending)
        if larger is not None:
            fits = distance_between(larger.adversarial, self.images, self.norm) <= epsilon
            reused = pending & fits  # A survivor's "example" is the image, which fits too.
            examples[reused], pending = larger.adversarial[reused], pending & ~fits
            for row in reused.nonzero().flatten().tolist():
                broken_by[row] = larger.broken_by[row]
        with library_warnings() as warnings:
            for member in filter(None, self._members):
                rows = pending.nonzero().squeeze(1)
                if not len(rows) or not epsilon:
                    break
                found = self._inside(self._attack(member, rows, epsilon), rows, epsilon)
                broken = predict(self.model, found, self.batch_size) != self.labels[rows]
                examples[rows[broken]], pending[rows[broken]] = found[broken], False
                for row in rows[broken].tolist():
                    broken_by[row] = member
        robust = predict(self.model, examples, self.batch_size) == self.labels
        return Verdict(
            suite=self._label,
            norm=self.norm,
            epsilon=epsilon,
            robust=robust,
            adversarial=examples,
            broken_by=["" if ok else by for ok, by in zip(robust.tolist(), broken_by, strict=True)],
            reused=int(reused.sum()),
            forwards=self._counted.forwards / len(robust),
            backwards=self._counted.backwards / len(robust),
            seconds=time.perf_counter() - start,
            precision=f"{str(self.images.dtype).removeprefix('torch.')}, {PRECISION}",
            warnings=warnings + square_warnings(broken_by) + self._own_warnings(),
        )

    def _attack(self, member: str, rows: Tensor, epsilon: float) -> Tensor:
        if member == "sdf":
            return self._nearest.adversarial[rows]
        return run_member(
            member,
            self._counted,
            self.images[rows],
            self.labels[rows],
            norm=self.norm,
            epsilon=epsilon,
            classes=self._classes,
            device=device_of(self.model, self.images.device),
            seed=self.seed,
            batch_size=self.batch_size,
        )

    def _inside(self, examples: Tensor, rows: Tensor, epsilon: float) -> Tensor:
        """Bring what lies outside the ball or the bounds onto their edge."""
        images = self.images[rows]
        examples = examples.where(examples.isfinite(), images).clamp(0, 1)
        outside = distance_between(examples, images, self.norm) > epsilon + _ROUNDING
        limited = NORMS[self.norm].limit((examples - images).flatten(1), epsilon)
        examples[outside] = (images + limited.view_as(images)).clamp(0, 1)[outside]
        return examples

    def _own_warnings(self) -> list[str]:
        warnings = []
        if undefined := int((self._clean < 0).sum()):
            warnings.append(f"The logits are NaN on {undefined} images, which count as wrong.")
        if "_nearest" in vars(self):
            result = self._nearest
            summary = summarize_distances(result.distance, result.forwards, result.backwards)
            warnings += [f"SDF: {warning}" for warning in summary.warnings]
        return warnings
