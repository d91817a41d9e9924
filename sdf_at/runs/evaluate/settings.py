"""What `sdf-at evaluate` is asked to do."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from sdf_at._core.checks import check_counts, check_seed
from sdf_at._core.domain import Domain
from sdf_at._core.errors import InputError
from sdf_at._core.norms import L2, NORMS, NormName
from sdf_at._core.threat import ThreatModel, domain_of, threat_models
from sdf_at.data import Stated
from sdf_at.evaluation import (
    CleanAccuracy,
    GivenSuite,
    LossCurvature,
    Measurement,
    MinimumNorm,
    SuiteAccuracy,
    SuitePlan,
    check_suite,
    find_attack,
    measurement_named,
    supports,
)
from sdf_at.models import Card
from sdf_at.runs.defaults import EVALUATION_DEFAULTS

_MEASUREMENTS = (*EVALUATION_DEFAULTS.measure, "corruptions")


@dataclass(frozen=True)
class Settings:
    """The command's flags, which its `--help` explains. Only these can change a result.

    `functions` holds those of `attacks` that were given from Python, under their names.
    `for_model` fills in what is left open of `radii` and `threat`, and sets `union` to the
    threat models whose union is reported.
    """

    model: str
    architecture: str | None
    mean: list[float] | None
    std: list[float] | None
    model_dir: str
    dataset: str | None
    root: str | None
    split: str
    image_size: int | None
    samples: int
    measure: list[str]
    attacks: list[str]
    suites: list[GivenSuite]
    radii: dict[NormName, list[float]]
    batch_size: int
    seed: int
    save_examples: bool
    threat: list[Any] | None = None  # Each as `ThreatModel.stored` gives it.
    union: Sequence[ThreatModel] = ()
    trust_card: bool = False
    label_column: str | None = None
    scale: float | None = None
    channels: int | None = None
    classes: list[str] | None = None
    assume_unseen: bool = False
    surrogate: str | None = None
    protocol: str | None = None
    corruptions: str | None = None
    functions: dict[str, Callable[..., Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_counts(samples=self.samples, batch_size=self.batch_size, image_size=self.image_size)
        check_seed(self.seed)
        self.stated(None)  # Refuse bad options before the model is loaded.
        unknown = [name for name in self.measure if name not in _MEASUREMENTS and ":" not in name]
        if not self.measure or unknown:
            raise InputError(
                f"measure is one or more of {', '.join(_MEASUREMENTS)}; not {self.measure}."
            )
        for norm in NORMS:
            for suite in self.suites:
                check_suite(norm, self.radii.get(norm, ()), suite, self.domain)
        self._check_attacks(list(NORMS))
        if "geometry" in self.measure and "minimum_norm" not in self.measure:
            raise InputError("geometry is measured on minimum_norm's examples: --measure both.")
        if "corruptions" in self.measure and self.corruptions is None:
            raise InputError("To measure corruptions, give sdf-at evaluate --corruptions DIR.")
        if self.surrogate and not {"minimum_norm", "robust_accuracy"} & {*self.measure}:
            raise InputError("--surrogate is for attacks, and --measure names none.")

    def _check_attacks(self, norms: list[NormName]) -> None:
        """Each must run in at least one of the norms."""
        for attack in self.attacks:
            supported = [norm for norm in norms if supports(attack, norm)]
            find_attack(self.functions.get(attack, attack), (supported or norms)[0], self.domain)

    def stated(self, card: Card | None) -> Stated:
        options = self.label_column, self.classes, self.scale, self.channels, self.image_size
        purpose: Any = "validation" if self.split == "validation" else "test"
        return Stated(purpose, card, *options, assume_unseen=self.assume_unseen)

    @property
    def domain(self) -> Domain:
        return domain_of(threat_models(self.threat))

    @property
    def suite_plans(self) -> dict[str, SuitePlan]:
        """Each once, by name. Other functions of the same name are numbered."""
        plans: dict[str, SuitePlan] = {}
        for plan in dict.fromkeys(map(SuitePlan.of, self.suites)):
            named = replace(plan, number=len(plans) + 1) if plan.name in plans else plan
            plans[named.name] = named
        return plans

    def for_model(self, own: Sequence[ThreatModel]) -> Self:
        """What was typed leads, and then the model's `own` threat models.

        The paper's radii stand beside those only for a model of the paper's own setting.
        """
        typed = threat_models(self.threat)
        is_papers = all(
            one.radius in one.geometry.paper_radii and one.domain.is_pixels for one in own
        )
        named = [*(threat.norm for threat in typed), *self.radii]
        if not typed:
            named += [threat.norm for threat in own]
            if is_papers:
                named += EVALUATION_DEFAULTS.norms
        self._check_attacks(named)
        radii, leads, domain = {}, list[ThreatModel](), domain_of(typed or own)
        for norm in dict.fromkeys(named):
            first, known = ([t.radius for t in some if t.norm == norm] for some in (typed, own))
            usual = [NORMS[norm].usual_radius, *NORMS[norm].paper_radii]
            given = first + self.radii.get(norm, [])
            chosen = given or known + (usual if is_papers or not known else [])
            radii[norm] = sorted(set(chosen))
            leading = first or [radius for radius in known if radius in chosen] or chosen[:1]
            leads += [ThreatModel.within(domain, norm, radius) for radius in leading]
        union = [threat for threat in typed or own if threat in leads]
        union = union if len({threat.norm for threat in union}) > 1 else []
        stored = [threat.stored() for threat in leads]
        return replace(self, radii=radii, threat=stored, union=union)

    def measurements(self, classes: int) -> list[Measurement[Any]]:
        """The first is always the clean accuracy."""
        threats, domain = threat_models(self.threat), self.domain
        found: list[Measurement[Any]] = [CleanAccuracy(classes, threats[0])]
        wanted, shared = self.measure, (self.save_examples, self.seed)
        attacks = list(dict.fromkeys(self.attacks)) if "minimum_norm" in wanted else []
        suites = list(self.suite_plans.values()) if "robust_accuracy" in wanted else []
        for norm, radii in self.radii.items():
            geometry = "geometry" in wanted and norm == L2.name  # Angles are those of l2.
            for attack in attacks:
                if supports(attack, norm):
                    function = self.functions.get(attack)
                    found.append(MinimumNorm(attack, norm, geometry, *shared, function, domain))
            headlines = [threat.radius for threat in threats if threat.norm == norm]
            for suite in suites:
                found.append(SuiteAccuracy(suite, norm, radii, *shared, headlines, domain))
        if "curvature" in wanted:  # A second derivative takes about thrice the memory of a first.
            found.append(LossCurvature(max(1, self.batch_size // 3), domain))
        own = [name for name in dict.fromkeys(wanted) if name not in _MEASUREMENTS]
        return found + [measurement_named(name, threats[0]) for name in own]

    def recorded(self) -> dict[str, Any]:
        """As results.json holds them, with each norm's radii under its name."""
        values = vars(self).items()
        plain = {
            name: value for name, value in values if name not in ("functions", "radii", "union")
        }
        plain |= {"union": [threat.text for threat in self.union]} if self.union else {}
        plain |= {} if self.domain.is_pixels else {"inputs": str(self.domain)}
        plain |= {"suites": list(self.suite_plans), "norms": list(self.radii)}
        return plain | dict.fromkeys(EVALUATION_DEFAULTS.norms) | self.radii
