"""What `sdf-at evaluate` is asked to do."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from sdf_at._core.checks import check_counts, check_seed
from sdf_at._core.errors import InputError
from sdf_at._core.norms import NormName, norm_named
from sdf_at.evaluation import PAPER_EPSILONS, Suite, check_suite, find_attack, supports
from sdf_at.runs.defaults import EVALUATION_DEFAULTS


@dataclass(frozen=True)
class Settings:
    """The command's flags, which its `--help` explains. Only these can change a result.

    `functions` holds those of `attacks` that were given from Python, under their names.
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
    norms: list[NormName]
    attacks: list[str]
    suites: list[Suite]
    l2: list[float] | None
    linf: list[float] | None
    batch_size: int
    seed: int
    save_examples: bool
    trust_card: bool = False
    functions: dict[str, Callable[..., Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_counts(samples=self.samples, batch_size=self.batch_size, image_size=self.image_size)
        check_seed(self.seed)
        for norm in self.norms:
            norm_named(norm)
        known = EVALUATION_DEFAULTS.measure
        if not self.norms or not self.measure or not set(self.measure) <= set(known):
            raise InputError(
                f"measure is one or more of {', '.join(known)}, in one or more norms; not "
                f"{self.measure} in {self.norms}."
            )
        for unused in {"l2", "linf"} - set(self.norms):
            if getattr(self, unused):
                raise InputError(f"--{unused} gives radii, but --norms leaves {unused} out.")
        for attack in self.attacks:
            norms = [norm for norm in self.norms if supports(attack, norm)]
            find_attack(self.functions.get(attack, attack), (norms or self.norms)[0])
        for norm in self.norms:
            for suite in self.suites:
                check_suite(norm, self.epsilons(norm), suite)
        if "geometry" in self.measure and "minimum_norm" not in self.measure:
            raise InputError("geometry is measured on minimum_norm's examples: --measure both.")

    def recorded(self) -> dict[str, Any]:
        """As results.json holds them."""
        values = vars(self).items()
        return {name: value for name, value in values if name != "functions"}

    def epsilons(self, norm: NormName) -> list[float]:
        return sorted(set(getattr(self, norm) or PAPER_EPSILONS[norm]))
