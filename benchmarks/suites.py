"""The suite `auto` against the full AutoAttack: survivors and passes, on smooth and rough networks.

AutoAttack's verdicts are kept in --output, so they are found only once, which takes about an hour
on a CPU. The other suites are run anew each time.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks import subjects
from benchmarks.autoattack_reference import autoattack
from sdf_at._core.norms import format_radius
from sdf_at.evaluation import Verdict, robust_accuracy
from sdf_at.runs import keep_freed_memory


class Case(NamedTuple):
    model: str
    norm: str
    epsilon: float
    images: int = 200

    @property
    def name(self) -> str:
        return f"{self.model}-{self.norm}-{self.epsilon:.4g}-{self.images}"


# AutoAttack spends about 10,000 passes on each survivor. So on the costliest networks the radii
# leave few of them, going by training images.
CASES = (
    Case("cifar10-cnn-a-adv", "l2", 1.0),
    Case("cifar10-cnn-a-adv", "linf", 8 / 255),
    Case("cifar10-kw-l2-36", "l2", 1.25),
    Case("cifar10-kw-l2-36", "linf", 8 / 255),
    Case("mnist-mlp-256x2", "l2", 1.5),
    Case("mnist-mlp-256x2", "linf", 0.07),
    Case("mnist-convsmall-pgd", "l2", 2.6),
    Case("mnist-convsmall-pgd", "linf", 0.22),
    Case("mnist-convsmall-diffai", "l2", 2.0),
    Case("mnist-convsmall-diffai", "linf", 0.175),
    Case("mnist-kw-linf0.1", "l2", 2.0),
    Case("mnist-kw-linf0.1", "linf", 0.18),
    Case("mnist-cnn-a-adv", "l2", 2.25),
    Case("mnist-cnn-a-adv", "linf", 0.3),
    Case("mnist-lenet-pgd-linf", "l2", 1.7),
    Case("mnist-lenet-pgd-linf", "linf", 0.345),
    Case("mnist-smallcnn-trades-linf", "l2", 2.5),
    Case("mnist-smallcnn-trades-linf", "linf", 0.355),
    Case("speednet-sdf", "l1", 12),
)


def images_of(case: Case, options: argparse.Namespace) -> tuple[Tensor, Tensor]:
    """The first test images, or those with a proven accuracy where --models lists them."""
    dataset, indices = subjects.dataset_of(case.model), torch.arange(case.images)
    verified = subjects.verified_indices(dataset, options.models)
    if case.model.endswith("cnn-a-adv") and verified is not None:
        indices = verified[indices]
    root = options.mnist if dataset == "mnist" else options.data
    return subjects.images_at(dataset, root, indices)


def passes_of(verdict: Verdict) -> float:
    return (verdict.forwards + verdict.backwards) * verdict.samples


def compare(case: Case, options: argparse.Namespace) -> str:
    """A row of the table. A suite's cell is its survivors; those that AutoAttack broke; passes."""
    inputs = subjects.load(case.model, options.models), *images_of(case, options)
    reference = autoattack(options.output / f"{case.name}.json", *inputs, case.norm, case.epsilon)
    passes = sum(reference.passes.values())
    cells = [case.model, format_radius(case.norm, case.epsilon), str(case.images)]
    cells.append(f"{int(reference.robust.sum())}; {passes / case.images:,.0f}")
    for suite in options.suites:
        verdict = robust_accuracy(*inputs, norm=case.norm, epsilon=case.epsilon, suite=suite)
        missed, share = int((verdict.robust & ~reference.robust).sum()), passes_of(verdict) / passes
        cells.append(f"{int(verdict.robust.sum())}; {missed}; {share:.1%}")
        if options.verbose:
            print(suite, "ran", verdict.attacked, *verdict.warnings)
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = subjects.parser_for(__doc__)
    parser.add_argument("--mnist", type=Path, required=True, help="as --data.root takes it")
    parser.add_argument("--only", nargs="+", default=[""], help="cases whose names hold these")
    parser.add_argument("--suites", nargs="+", default=["sdf", "auto"])
    parser.add_argument("--output", type=Path, default=Path("results/suites"))
    parser.add_argument("--verbose", action="store_true", help="say how many images got what")
    options = parser.parse_args()
    keep_freed_memory()
    torch.set_flush_denormal(True)  # Some of these networks are three times slower without it.
    options.output.mkdir(parents=True, exist_ok=True)
    print(subjects.hardware())
    print(f"| Model | ε | Images | AutoAttack | {' | '.join(options.suites)} |")
    print("|:---|:---|---:|---:|" + "---:|" * len(options.suites))
    for case in CASES:
        if any(part in case.name for part in options.only):
            print(compare(case, options), flush=True)


if __name__ == "__main__":
    main()
