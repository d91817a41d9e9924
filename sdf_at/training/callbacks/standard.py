"""The measurements that a run has by default, as callbacks for any Trainer."""

from collections.abc import Sequence
from dataclasses import replace

from sdf_at._core.checks import check_counts
from sdf_at._core.errors import InputError
from sdf_at._core.norms import NORMS, NormName, format_radius, norm_named
from sdf_at._core.threat import ThreatModel, describe_union, domain_of
from sdf_at.evaluation import (
    UNION,
    LossCurvature,
    QuickRobustness,
    QuickUnion,
    Suite,
    SuiteAccuracy,
    check_suite,
)
from sdf_at.training.callbacks.measuring import MeasuringCallback


class MinimumNormCallback(MeasuringCallback):
    """Logs SDF's distances and a quick robust accuracy, as `STAGE/NORM/...`.

    A model can learn to mislead SDF, so `robust_accuracy` also counts a PGD search at the radius.
    Where SDF has not converged it runs for longer, and `confirmed_accuracy` counts that too.
    With several threat models it measures each, and logs their union as `STAGE/union/...`.

    Args:
        samples: Number of images; 0 turns it off.
        every_n_epochs: Interval during training; None for no regular runs.
        at_end: Also run in the last epoch's validation.
        norm: Any norm. Unless it is given, the threat model's.
        epsilon: The radius. By default the threat model's, or 0.5 in l2 and 8/255 in l-infinity.
        budget: SDF's gradient steps for each image. None runs the published algorithm.
        batch_size: Images that each process attacks at once.
    """

    def __init__(
        self,
        samples: int = 1000,
        every_n_epochs: int | None = 2,
        at_end: bool = True,
        norm: NormName = "l2",
        epsilon: float | None = None,
        budget: int | None = 10,
        batch_size: int = 128,
    ) -> None:
        check_counts(budget=budget)
        threat = ThreatModel(norm, norm_named(norm).usual_radius if epsilon is None else epsilon)
        self._quick, self._has_own_radius = QuickRobustness(threat, budget), epsilon is not None
        super().__init__(self._quick, samples, every_n_epochs, at_end, batch_size)

    @property
    def threat(self) -> ThreatModel:
        return self._quick.threat

    @property
    def norm(self) -> NormName:
        return self.threat.norm

    @property
    def epsilon(self) -> float:
        return self.threat.radius

    @property
    def state_key(self) -> str:
        return self._generate_state_key(norm=self.norm)

    @property
    def group(self) -> str:
        """The middle of the keys that a run is judged by."""
        return UNION if isinstance(self.measurement, QuickUnion) else self.norm

    @property
    def validated_at(self) -> str:
        one = self.measurement
        return describe_union(one.threats) if isinstance(one, QuickUnion) else str(self.threat)

    @property
    def key_prefixes(self) -> list[str]:
        parts = self.measurement.parts if isinstance(self.measurement, QuickUnion) else []
        return [f"{self.group}/", *(part.key_prefix for part in parts)]

    def follow(self, threats: Sequence[ThreatModel]) -> None:
        radii = {threat.norm: threat.radius for threat in threats}
        norm = self.given_arguments.get("norm", threats[0].norm)
        radius = self.epsilon if self._has_own_radius else radii.get(norm, self.epsilon)
        self._quick.threat = replace(threats[0], norm=norm, radius=radius)
        others = [replace(self._quick, threat=one) for one in threats if one.norm != norm]
        is_union = len(threats) > 1
        self.measurement = QuickUnion([self._quick, *others], [*radii]) if is_union else self._quick

    def disagreements(self, threat: ThreatModel) -> list[str]:
        is_another_part = self.group == UNION and threat.norm != self.norm
        if not self.samples or self.threat == threat or is_another_part:
            return []
        return [
            f"The threat model is {threat}, but the minimum_norm callback validates at "
            f"{self.threat}, as its own settings say."
        ]


class AutoAttackCallback(MeasuringCallback):
    """Logs robust accuracy at each ε, as `STAGE/SUITE/NORM_EPSILON`.

    Args:
        samples: Number of images; 0 turns it off.
        every_n_epochs: Interval during training; None for no regular runs.
        at_end: Also run in the last epoch's validation.
        norm: Any norm. Unless it is given, the first threat model's.
        epsilons: The radii; by default the threat model's, or the paper's.
        suite: Which attacks to run.
        batch_size: Images that each process attacks at once.
    """

    def __init__(
        self,
        samples: int = 1000,
        every_n_epochs: int | None = None,
        at_end: bool = True,
        norm: NormName = "l2",
        epsilons: list[float] | None = None,
        suite: Suite = "autoattack",
        batch_size: int = 250,
    ) -> None:
        if epsilons is not None and not epsilons:
            raise InputError("epsilons is empty. To turn AutoAttack off, set its samples to 0.")
        check_suite(norm, epsilons or [], suite)
        radii = epsilons or NORMS[norm].paper_radii or [NORMS[norm].usual_radius]
        self._suite, self._has_own_radii = (
            SuiteAccuracy(suite, norm, sorted({*radii})),
            bool(epsilons),
        )
        super().__init__(self._suite, samples, every_n_epochs, at_end, batch_size)

    @property
    def suite(self) -> Suite:
        return self._suite.suite

    @property
    def norm(self) -> NormName:
        return self._suite.norm

    @property
    def epsilons(self) -> list[float]:
        return self._suite.epsilons

    @property
    def state_key(self) -> str:
        return self._generate_state_key(norm=self.norm, suite=self.suite)

    def follow(self, threats: Sequence[ThreatModel]) -> None:
        norm = self.given_arguments.get("norm", threats[0].norm)
        self._suite.domain = domain_of(threats)
        for threat in (one for one in threats if one.norm == norm):
            self._suite.norm = threat.norm
            if not self._has_own_radii and threat.radius not in self.epsilons:
                self._suite.epsilons = [threat.radius]

    def disagreements(self, threat: ThreatModel) -> list[str]:
        if not self.samples or self.norm != threat.norm or threat.radius in self.epsilons:
            return []
        radii = ", ".join(format_radius(self.norm, epsilon) for epsilon in self.epsilons)
        return [
            f"The threat model is {threat}, but the suite {self.suite} is set to run at {radii}."
        ]


class CurvatureCallback(MeasuringCallback):
    """Logs the mean and standard deviation of each curvature metric, as `STAGE/curvature/...`.

    Args:
        samples: Number of images; 0 turns it off.
        every_n_epochs: Interval during training; None for no regular runs.
        at_end: Also run in the last epoch's validation.
        batch_size: Images that each process measures at once.
    """

    def __init__(
        self,
        samples: int = 256,
        every_n_epochs: int | None = 10,
        at_end: bool = True,
        batch_size: int = 32,
    ) -> None:
        self._curvature = LossCurvature(batch_size)
        super().__init__(self._curvature, samples, every_n_epochs, at_end, batch_size)

    def follow(self, threats: Sequence[ThreatModel]) -> None:
        self._curvature.domain = domain_of(threats)
