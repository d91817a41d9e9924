"""Set budgeted SDF against the peers and against proven answers, on rough and smooth networks.

Each score is kept in --output, so a stopped run carries on. Delete a file to measure it again.
The held-out networks are included once `python -m benchmarks.rough_networks` has made them.
"""

import argparse
import json
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path

import torch
from torch import Tensor, nn

from benchmarks import peers, rough_networks, subjects
from benchmarks.attacks import ours
from benchmarks.referee import Attack, judge, optimality
from sdf_at.report import Table
from sdf_at.runs import keep_freed_memory, write_text

_IMAGES, _IMAGES_FOR_LONG_RUNS = 100, 25
_STEPS, _LONG_STEPS = 100, 1000
_NORMS = {"l2": "l2", "linf": "l-infinity"}
_PROVEN_RADII = {"mnist-cnn-a-adv": 0.3, "cifar10-cnn-a-adv": 2 / 255}


@dataclass(frozen=True)
class Subject:
    """A model, whose distances are measured when first asked for, and then read from disk."""

    name: str
    model: nn.Module
    root: Path
    output: Path

    @property
    def dataset(self) -> str:
        return subjects.dataset_of(self.name)

    def distances(self, key: str, attack: Attack, norm: str, images: int | Tensor) -> Tensor:
        """On the first so many test images that the model gets right, or on those at indices."""
        file = self.output / self.name / f"{norm}-{key}.json"
        if not file.exists():
            inputs = self._inputs(images)
            torch.manual_seed(0)
            score = judge(attack, self.model, *inputs, norm=norm, targeted=False)
            file.parent.mkdir(parents=True, exist_ok=True)
            write_text(file, json.dumps(asdict(score)))
        return torch.tensor(json.loads(file.read_text())["distances"])

    def _inputs(self, images: int | Tensor) -> tuple[Tensor, Tensor]:
        if isinstance(images, Tensor):
            return subjects.images_at(self.dataset, self.root, images)
        pool, labels = subjects.correct_only(self.model, *_first(self.dataset, self.root))
        return pool[:images], labels[:images]

    def sdf(self, norm: str, budget: int) -> Tensor:
        return self.distances(f"sdf-{budget}", ours(norm=norm, budget=budget), norm, _IMAGES)

    def peers(self, norm: str, steps: int) -> dict[str, Tensor]:
        count = _IMAGES if steps == _STEPS else _IMAGES_FOR_LONG_RUNS
        return {
            name.upper(): self.distances(f"{name}-{steps}", attack, norm, count)
            for name, attack in peers.minimum_norm_attacks(steps, self.dataset, norm).items()
        }


@cache
def _first(dataset: str, root: Path) -> tuple[Tensor, Tensor]:
    return subjects.images_at(dataset, root, torch.arange(3 * _IMAGES))


def distance_table(everyone: list[Subject]) -> Table:
    rows = []
    for subject in everyone:
        short, long = subject.sdf("l2", 30), subject.sdf("l2", 100)
        # Where a peer fails it is given our distance, or its infinite mean would be no test.
        theirs = subject.peers("l2", _STEPS)
        means = {
            name: float(theirs[name].where(theirs[name].isfinite(), long).mean())
            for name in ("DDN", "FMN", "ALMA")
        }
        best = min(means, key=means.__getitem__)
        ratios = [f"{distances.mean() / means[best]:.3f}" for distances in (short, long)]
        rows.append([subject.name, best, f"{means[best]:.3f}", *ratios])
    header = ["Model", "Best peer", "Its mean", "Budget 30 over it", "Budget 100 over it"]
    return Table("Mean l2 distance", header, rows, labels=2)


def optimality_table(everyone: list[Subject], norm: str, steps: int) -> Table:
    """Each image's best distance is taken over the attacks in the table."""
    rows, names = [], []
    for subject in everyone:
        theirs = subject.peers(norm, steps)
        count = len(theirs["FMN"])
        attacks = {
            f"SDF, budget {budget}": subject.sdf(norm, budget)[:count] for budget in (30, 100)
        }
        attacks |= theirs
        best, names = torch.stack(list(attacks.values())).amin(0), list(attacks)
        rows.append([subject.name, *(f"{optimality(d, best):.3f}" for d in attacks.values())])
    return Table(f"Optimality in {_NORMS[norm]}, peers at {steps:,} steps", ["Model", *names], rows)


def proven_table(everyone: list[Subject], models: Path) -> Table:
    rows, attack = [], ours(norm="linf", budget=100)
    for subject in everyone:
        if brackets := subjects.brackets(subject.name, models):
            distances = subject.distances("sdf-100-bracketed", attack, "linf", brackets.indices)
            known, below = brackets.smallest_counterexample, distances < brackets.verified_safe
            rows += [
                [subject.name, label, f"{value:.4g}"]
                for label, value in (
                    ("Median over the verifier's", distances.quantile(0.5) / known.quantile(0.5)),
                    ("Median of each image's ratio", (distances / known).quantile(0.5)),
                    ("Images below their verified bound", below.sum()),
                )
            ]
        indices = subjects.verified_indices(subject.dataset, models)
        if indices is not None and (radius := _PROVEN_RADII.get(subject.name)):
            robust = subject.distances("sdf-100-verified", attack, "linf", indices) > radius
            rows.append([subject.name, f"Accuracy at {radius:.2g}", f"{robust.float().mean():.1%}"])
    return Table("Proven answers, l-infinity, budget 100", ["Model", "Figure", ""], rows, labels=2)


def load_subjects(options: argparse.Namespace) -> list[Subject]:
    everyone = []
    for name in options.only:
        if name not in rough_networks.RECIPES:
            model = subjects.load(name, options.models)
        elif (path := options.held_out / f"{name}.safetensors").exists():
            model = subjects.load_layers(path)
        else:
            print(f"Leaving out {name}: there is no {path}.")
            continue
        root = options.mnist if subjects.dataset_of(name) == "mnist" else options.data
        everyone.append(Subject(name, model, root, options.output))
    return everyone


def main() -> None:
    parser = subjects.parser_for(__doc__)
    names = [*rough_networks.RECIPES, *subjects.OUTSIDE]
    parser.add_argument("--mnist", type=Path, required=True, help="MNIST, as --data.root takes it")
    parser.add_argument("--held-out", type=Path, default=rough_networks.FOLDER)
    parser.add_argument("--only", nargs="+", default=names, help="also shipped models' names")
    parser.add_argument(
        "--long",
        nargs="*",
        default=subjects.OUTSIDE,
        help=f"models on which the peers also take {_LONG_STEPS:,} steps",
    )
    parser.add_argument("--output", type=Path, default=Path("results/optimality"))
    options = parser.parse_args()
    keep_freed_memory()
    torch.set_flush_denormal(True)  # Some of the networks have subnormal weights, which are slow.
    everyone = load_subjects(options)
    long = [subject for subject in everyone if subject.name in options.long]
    tables = [distance_table(everyone), proven_table(everyone, options.models)]
    for group, steps in ((everyone, _STEPS), (long, _LONG_STEPS)):
        tables += [optimality_table(group, norm, steps) for norm in _NORMS]
    for table in tables:
        if table.rows:
            print(f"### {table.title}\n\n{table.markdown()}")


if __name__ == "__main__":
    main()
