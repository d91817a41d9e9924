"""What `sdf-at evaluate` is asked to do."""

from dataclasses import dataclass

from sdf_at._core.checks import check_counts, check_seed
from sdf_at._core.errors import InputError
from sdf_at._core.norms import NormName
from sdf_at.evaluation import PAPER_EPSILONS, Suite, check_suite, find_attack, supports


@dataclass(frozen=True)
class Settings:
    """The command's flags, which its `--help` explains. Only these can change a result."""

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

    def __post_init__(self) -> None:
        check_counts(samples=self.samples, batch_size=self.batch_size, image_size=self.image_size)
        check_seed(self.seed)
        for unused in {"l2", "linf"} - set(self.norms):
            if getattr(self, unused):
                raise InputError(f"--{unused} gives radii, but --norms leaves {unused} out.")
        for attack in self.attacks:
            norms = [norm for norm in self.norms if supports(attack, norm)]
            find_attack(attack, (norms or self.norms)[0])
        for norm in self.norms:
            for suite in self.suites:
                check_suite(norm, self.epsilons(norm), suite)
        if "geometry" in self.measure and "minimum_norm" not in self.measure:
            raise InputError("geometry is measured on minimum_norm's examples: --measure both.")

    def epsilons(self, norm: NormName) -> list[float]:
        return sorted(set(getattr(self, norm) or PAPER_EPSILONS[norm]))
