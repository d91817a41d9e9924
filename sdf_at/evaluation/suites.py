"""Robust accuracy under a suite of attacks, each run on the survivors of the last."""

import time
from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from sdf_at._core.checks import check_sizes
from sdf_at._core.errors import InputError
from sdf_at._core.model_access import Model
from sdf_at._core.norms import NormName, norm_named, ratio, scale_rows
from sdf_at.evaluation.auto import Auto
from sdf_at.evaluation.autoattack import (
    APGD_CE,
    APGD_T,
    FAB_T,
    PLUS,
    RAND,
    SQUARE,
    STANDARD,
    Member,
    library_warnings,
)
from sdf_at.evaluation.conditions import PRECISION, measuring
from sdf_at.evaluation.nearest import NearestExamples
from sdf_at.evaluation.standing import Standing
from sdf_at.evaluation.trial import Trial
from sdf_at.evaluation.verdict import Verdict, square_warnings

Suite = Literal[
    "autoattack", "autoattack++", "sdf+autoattack", "sdf", "apgd", "auto", "rand", "plus"
]


class Lineup(NamedTuple):
    """Whether SDF goes first, and the members of AutoAttack that follow."""

    sdf: bool
    members: tuple[Member, ...]


SUITES = {
    "autoattack": Lineup(False, STANDARD),
    "autoattack++": Lineup(True, (APGD_CE, FAB_T, SQUARE)),
    "sdf+autoattack": Lineup(True, STANDARD),
    "sdf": Lineup(True, ()),
    "apgd": Lineup(False, (APGD_CE, APGD_T)),
    "auto": Lineup(True, STANDARD),  # Each on only some of the survivors.
    "rand": Lineup(False, RAND),
    "plus": Lineup(False, PLUS),
}
_SDF_BUDGET = 20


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
        suite: Which attacks to run. `"autoattack"` is the field's standard, `"auto"` spends
            passes only where a verdict is in doubt, and `"sdf"` is a quick estimate.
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
        sweep = _Sweep(Trial(model, images, labels, norm, seed, batch_size), suite)
        verdicts = {epsilon: sweep.verdict(epsilon) for epsilon in sorted({*epsilons})[::-1]}
    return [verdicts[epsilon] for epsilon in epsilons]


def check_suite(norm: str, epsilons: Sequence[float], suite: str) -> None:
    norm_named(norm)
    if suite not in SUITES:
        raise InputError(f"suite is one of {', '.join(SUITES)}, not {suite!r}.")
    for epsilon in epsilons:
        check_sizes(epsilon=epsilon)
        if norm == "linf" and epsilon > 1:
            raise InputError(
                f"An l-infinity epsilon of {epsilon:g} exceeds the pixel range [0, 1]. Did you "
                f"mean {epsilon:g}/255?"
            )


class _Sweep:
    """Gives one verdict after another. Ask for the largest ε first."""

    def __init__(self, trial: Trial, suite: str) -> None:
        self._trial, self._nearest = trial, NearestExamples(trial)
        self._runs_sdf, wanted = SUITES[suite]
        self._notes = (*trial.behaviour.notes, *_notes_on_randomness(trial, suite))
        random = trial.behaviour.random
        if random and wanted and suite != "rand":
            # The library passes over an image that one draw gets wrong, and SDF does not.
            self._runs_sdf, wanted = True, RAND
        self._members = trial.applicable(wanted)
        self._label = suite if self._members == wanted else f"{suite} (reduced)"
        self._auto = Auto(trial, self._nearest) if suite == "auto" and not random else None
        self._larger: Standing | None = None

    def verdict(self, epsilon: float) -> Verdict:
        trial, start = self._trial, time.perf_counter()
        trial.counted.forwards = trial.counted.backwards = 0
        self._larger = standing = Standing(trial, epsilon, self._larger)
        with library_warnings() as warnings:
            if epsilon:
                self._attack(standing)
        robust, broken_by = standing.conclude()
        return Verdict(
            suite=self._label,
            norm=trial.norm,
            epsilon=epsilon,
            robust=robust,
            adversarial=standing.examples,
            broken_by=broken_by,
            reused=standing.reused,
            forwards=trial.counted.forwards / len(robust),
            backwards=trial.counted.backwards / len(robust),
            seconds=time.perf_counter() - start,
            precision=f"{str(trial.images.dtype).removeprefix('torch.')}, {PRECISION}",
            warnings=[
                *warnings,
                *square_warnings(broken_by),
                *trial.warnings,
                *self._notes,
                *self._nearest.warnings(),
                *(self._auto.warnings if self._auto else ()),
            ],
            attacked=standing.attacked(),
            draws=trial.draws,
            has_gradient=trial.behaviour.no_gradient is None,
            notes=self._notes,
        )

    def _attack(self, standing: Standing) -> None:
        if self._auto:
            self._auto.attack(standing)
            return
        if self._runs_sdf:
            standing.attack("sdf", partial(self._sdf, epsilon=standing.epsilon))
        for member in self._members:
            standing.run(member)

    def _sdf(self, rows: Tensor, epsilon: float) -> Tensor:
        examples = self._nearest.search(rows, _SDF_BUDGET)
        if not self._trial.behaviour.random:
            return examples
        # On the boundary, a random model is fooled only half of the time. So go on as far as ε.
        images, distance = self._trial.images[rows], self._nearest.distance[rows]
        stretched = scale_rows(
            (examples - images).flatten(1), ratio(epsilon * torch.ones_like(distance), distance)
        )
        return images + stretched.view_as(images)


def _notes_on_randomness(trial: Trial, suite: str) -> list[str]:
    if not trial.behaviour.random:
        weaker = "The model is not random, so the suite rand is weaker than autoattack."
        return [weaker] if suite == "rand" else []
    return [
        f"As the model is random, gradients are averaged, each accuracy is a mean over "
        f"{trial.draws} draws, and AutoAttack runs in its rand version."
    ]
