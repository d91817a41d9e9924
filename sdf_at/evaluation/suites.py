"""Robust accuracy under a suite of attacks, each run on the survivors of the last."""

import time
from collections.abc import Collection, Sequence
from functools import partial
from typing import Literal, NamedTuple

from torch import Tensor

from sdf_at._core.domain import PIXEL_BOUNDS, PIXELS, Bounds, Domain
from sdf_at._core.errors import InputError
from sdf_at._core.model_access import Model, frozen
from sdf_at._core.norms import NORMS, NormName, norm_named
from sdf_at._core.threat import PAPER_THREAT, ThreatModel, one_threat_model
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
    why_no_autoattack,
)
from sdf_at.evaluation.checklist import alarms, check_black_box, model_checks
from sdf_at.evaluation.clean_accuracy import CleanAccuracy
from sdf_at.evaluation.conditions import PRECISION, averaged, measuring, show_warnings
from sdf_at.evaluation.geometry import margin_normals
from sdf_at.evaluation.libraries import require
from sdf_at.evaluation.measurement import Batch, joined
from sdf_at.evaluation.own_attacks import GivenSuite, OwnAttack, SuitePlan
from sdf_at.evaluation.surrogates import SURROGATE_NOTE, check_attackable
from sdf_at.evaluation.survivors import Survivors
from sdf_at.evaluation.target import AttackTarget, NearestExamples
from sdf_at.evaluation.verdict import Verdict

Suite = Literal[
    "autoattack", "autoattack++", "sdf+autoattack", "sdf", "apgd", "auto", "rand", "plus"
]


class SuiteAttacks(NamedTuple):
    """Whether SDF goes first, the members of AutoAttack that follow, and roughly their passes."""

    sdf: bool
    members: tuple[Member, ...]
    passes: int = 5000

    @property
    def is_thorough(self) -> bool:
        """Whether all of the standard AutoAttack is at its disposal."""
        return {one.name for one in STANDARD} <= {one.name for one in self.members}


SUITES = {
    "autoattack": SuiteAttacks(False, STANDARD),
    "autoattack++": SuiteAttacks(True, (APGD_CE, FAB_T, SQUARE), 4000),
    "sdf+autoattack": SuiteAttacks(True, STANDARD),
    "sdf": SuiteAttacks(True, (), 40),
    "apgd": SuiteAttacks(False, (APGD_CE, APGD_T), 1000),
    "auto": SuiteAttacks(True, STANDARD, 300),  # Each on only some of the survivors.
    "rand": SuiteAttacks(False, RAND),
    "plus": SuiteAttacks(False, PLUS, 12_000),
}
_SDF_BUDGET = 20


def robust_accuracy(
    model: Model,
    images: Tensor,
    labels: Tensor | None = None,
    *,
    norm: NormName = "l2",
    epsilon: float = 0.5,
    suite: GivenSuite = "sdf+autoattack",
    seed: int = 0,
    batch_size: int = 250,
    threat: ThreatModel | str | None = None,
    surrogate: Model | None = None,
) -> Verdict:
    """The fraction of images that stay correctly classified under attacks within ε.

    What casts doubt on the figure is shown as a warning, and kept in the verdict.

    Args:
        model: Maps inputs to logits. They lie in the threat model's bounds, by default [0, 1].
        images: Shape (B, ...).
        labels: Shape (B,). By default, the model's own predictions.
        norm: `"l2"`, `"linf"`, `"l1"`, `"l0"` (changed values) or `"l0_pixels"` (changed pixels).
        epsilon: The radius.
        suite: Which attacks to run. By default, SDF and then the field's standard, which alone is
            `"autoattack"`. `"auto"` spends passes only where a verdict is in doubt, and `"sdf"` is
            a quick estimate. Your own is a function of (model, images, labels, threat), alone or
            in a list with one of ours.
        seed: For the attacks' random starts. The global random state is left as it was.
        batch_size: Most images that go through the model at once.
        threat: A `ThreatModel`, or text such as `"linf:8/255"`, in place of `norm` and `epsilon`.
        surrogate: A model whose gradients the attacks follow as well, such as this one without a
            defence that hides its own. A model with no gradient needs one, unless it only rounds.
    """
    if (given := one_threat_model(threat, "robust_accuracy")) is not None:
        norms, radii = (PAPER_THREAT.norm, given.norm), (PAPER_THREAT.radius, given.radius)
        if norm not in norms or epsilon not in radii:
            raise InputError(f"Give threat ({given}), or norm and epsilon, but not both.")
        norm, epsilon = given.norm, given.radius
    domain = given.domain if given else PIXELS
    return robust_accuracy_sweep(
        model, images, labels, norm=norm, epsilons=[epsilon], suite=suite, seed=seed,
        batch_size=batch_size, surrogate=surrogate, bounds=domain.bounds, mask=domain.mask,
    )[0]  # fmt: skip


def robust_accuracy_sweep(
    model: Model,
    images: Tensor,
    labels: Tensor | None = None,
    *,
    norm: NormName = "l2",
    epsilons: Sequence[float],
    suite: GivenSuite = "sdf+autoattack",
    seed: int = 0,
    batch_size: int = 250,
    surrogate: Model | None = None,
    bounds: Bounds = PIXEL_BOUNDS,
    mask: Tensor | None = None,
) -> list[Verdict]:
    """`robust_accuracy` at several ε, returned in their order, within a `ThreatModel`'s bounds.

    It works from the largest down. An image that survives is not attacked again, and an example
    that also fits a smaller ball is kept, so accuracy never rises with ε.
    """
    plan, domain = SuitePlan.of(suite), Domain(bounds, mask)
    check_suite(norm, epsilons, plan, domain)
    check_installed(plan, norm, epsilons, domain)
    with measuring(model, seed), frozen(surrogate):
        target = AttackTarget(model, images, labels, norm, seed, batch_size, surrogate, domain)
        if surrogate is None and any(epsilons) and not plan.has_own_attack:
            check_attackable(target.model, target.images)
        verdicts = sweep(target, plan, epsilons)
        threat = target.threat_at(max(epsilons, default=0))
        batch = Batch(target.images, target.labels, surrogate=surrogate, at_once=batch_size)
        checklist = CleanAccuracy(target.traits.classes, threat)
        checks = model_checks(joined(checklist.run_within_memory(target.model, batch)))
    notes = [] if surrogate is None else [SURROGATE_NOTE.format(name="the surrogate")]
    for verdict in verdicts:
        square = check_black_box(norm, {verdict.epsilon: verdict.black_box_wins}, verdict.samples)
        verdict.warnings[:] = dict.fromkeys(verdict.warnings + notes + alarms([*checks, square]))
    show_warnings(text for verdict in verdicts for text in verdict.warnings)
    return verdicts


def sweep(
    target: AttackTarget, plan: SuitePlan, epsilons: Sequence[float], afresh: Collection[float] = ()
) -> list[Verdict]:
    """At the radii in `afresh`, the survivors of a larger one are attacked again."""
    work, largest_first = _Sweep(target, plan), sorted({*epsilons}, reverse=True)
    verdicts = {epsilon: work.verdict(epsilon, epsilon in afresh) for epsilon in largest_first}
    return [verdicts[epsilon] for epsilon in epsilons]


def check_suite(
    norm: str, epsilons: Sequence[float], suite: GivenSuite, domain: Domain = PIXELS
) -> None:
    norm_named(norm)
    if (name := SuitePlan.of(suite).built_in) and name not in SUITES:
        raise InputError(f"suite is one of {', '.join(SUITES)}, not {name!r}.")
    for epsilon in epsilons:
        NORMS[norm].check_radius(epsilon, domain.width)


def check_installed(
    plan: SuitePlan, norm: NormName, epsilons: Sequence[float], domain: Domain
) -> None:
    has_members = plan.built_in and SUITES[plan.built_in].members
    if has_members and any(epsilons) and not why_no_autoattack(norm, domain):
        require("pyautoattack", f"The suite {plan.built_in}")


class _Sweep:
    """Gives one verdict after another. Ask for the largest ε first."""

    def __init__(self, target: AttackTarget, plan: SuitePlan) -> None:
        self._steps, suite = plan.steps, plan.built_in
        self._target, self._nearest = target, NearestExamples(target)
        self._runs_sdf, wanted, _ = SUITES.get(suite, SuiteAttacks(False, ()))
        self._notes = (*target.notes, *_notes_on_randomness(target, suite))
        random = target.traits.random
        if random and wanted and suite != "rand":
            # The library passes over an image that one draw gets wrong, and SDF does not.
            self._runs_sdf, wanted = True, RAND
        self._members = target.applicable(wanted)
        if wanted and (reason := why_no_autoattack(target.norm, target.domain)):
            self._runs_sdf = True
            self._notes += (f"{reason}, so budgeted SDF and PGD ran in its place.",)
        elif wanted and isinstance(target.domain.low, Tensor):
            self._runs_sdf = True  # AutoAttack spends part of its radius beyond such bounds.
            self._notes += ("AutoAttack knows no bounds for each value, so SDF ran before it.",)
        self._suite = plan.name
        self._skipped = tuple(one.label for one in wanted if one not in self._members)
        self._auto = Auto(target, self._nearest) if suite == "auto" and not random else None
        self._larger: Survivors | None = None

    def verdict(self, epsilon: float, afresh: bool) -> Verdict:
        target, start = self._target, time.perf_counter()
        for view in target.views:
            view.forwards = view.backwards = 0
        self._larger = survivors = Survivors(target, epsilon, self._larger, afresh)
        steps = self._steps if epsilon else []  # Within a radius of 0, nothing can be attacked.
        with library_warnings() as said:
            for step in steps:
                if isinstance(step, OwnAttack):
                    said += survivors.run_own(step)
                else:
                    self._attack(survivors)
        robust, broken_by = survivors.conclude()
        remarks = (*said, *self._nearest.warnings())
        remarks += tuple(self._auto.warnings if self._auto else ())
        return Verdict(
            suite=f"{self._suite} (reduced)" if self._skipped else self._suite,
            norm=target.norm,
            epsilon=epsilon,
            robust=robust,
            adversarial=survivors.examples,
            broken_by=broken_by,
            reused=survivors.reused,
            forwards=sum(view.forwards for view in target.views) / len(robust),
            backwards=sum(view.backwards for view in target.views) / len(robust),
            seconds=time.perf_counter() - start,
            precision=f"{str(target.images.dtype).removeprefix('torch.')}, {PRECISION}",
            warnings=[*remarks, *self._notes],
            attacked=survivors.attacked(),
            draws=target.draws,
            has_gradient=target.traits.no_gradient is None,
            notes=self._notes,
            remarks=remarks,
            reduced=bool(self._skipped),
            skipped=self._skipped,
            inherited=int(survivors.inherited.sum()),
            survivors_attacked=survivors.attacked_here(robust),
            black_box_wins=survivors.black_box_wins(),
            reversals=survivors.reversals(robust),
        )

    def _attack(self, survivors: Survivors) -> None:
        if self._auto:
            self._auto.attack(survivors)
            return
        if self._runs_sdf:
            survivors.attack("sdf", partial(self._sdf, epsilon=survivors.epsilon))
        for member in self._members:
            survivors.run(member)

    def _sdf(self, rows: Tensor, epsilon: float) -> Tensor:
        target, examples = self._target, self._nearest.search(rows, _SDF_BUDGET)
        if not target.traits.random:
            return examples
        # On the boundary, a random model is fooled only half of the time. So go on as far as ε.
        images, norm = target.images[rows], NORMS[target.norm].for_shape(examples.shape[1:])
        directions = (examples - images).flatten(1)
        # An image that is wrong on average is still right at times, and SDF has not moved it.
        if (unmoved := ~directions.any(1)).any():
            normals = target.search(_averaged_normals, target.views[0], rows[unmoved])
            directions[unmoved] = norm.steepest(normals.flatten(1))
        return images + epsilon * norm.unit(directions).view_as(images)


def _averaged_normals(model: Model, images: Tensor, labels: Tensor) -> Tensor:
    return margin_normals(averaged(model, len(images))[0], images, labels).view_as(images)


def _notes_on_randomness(target: AttackTarget, suite: str) -> list[str]:
    if not target.traits.random:
        weaker = "The model is not random, so the suite rand is weaker than autoattack."
        return [weaker] if suite == "rand" else []
    return [
        f"As its answers vary, gradients are averaged, each accuracy is a mean over "
        f"{target.draws} draws, and AutoAttack runs in its rand version."
    ]
