"""Budgeted SDF in l1 and l0 against adv-lib's attacks. Distances are kept on disk."""

import pkgutil
from pathlib import Path

import torch
from torch import Tensor, nn

from benchmarks import peers, subjects
from benchmarks.attacks import ours
from benchmarks.optimality import Subject
from benchmarks.referee import optimality
from sdf_at.report import Table
from sdf_at.runs import keep_freed_memory

_STEPS, _LONG_STEPS = 100, 1000
_LONG_PEERS = ("pdpgd", "sigma-zero")  # AttackBench's leaders in l1 and in l0.


def load(name: str, folder: Path) -> nn.Module:
    if ":" in name:
        model: nn.Module = pkgutil.resolve_name(name)()
        return model.eval().requires_grad_(False).to(memory_format=torch.channels_last)
    return subjects.load(name, folder)


def sdf(subject: Subject, norm: str, budget: int, count: int) -> Tensor:
    return subject.distances(f"sdf-{budget}-{count}", ours(norm=norm, budget=budget), norm, count)


def peer_distances(subject: Subject, norm: str, steps: int, count: int) -> dict[str, Tensor]:
    return {
        name: subject.distances(f"{name}-{steps}-{count}", attack, norm, count)
        for name, attack in peers.sparse_attacks(steps, subject.dataset, norm).items()
        if steps == _STEPS or name in _LONG_PEERS
    }


def against_the_best(own: Tensor, theirs: dict[str, Tensor]) -> str:
    """Where a peer fails it is given our distance, or its infinite mean would be no test."""
    means = {name: float(one.where(one.isfinite(), own).mean()) for name, one in theirs.items()}
    best = min(means, key=means.__getitem__)
    return f"{own.mean() / means[best]:.2f} ({best})"


def row(subject: Subject, norm: str, count: int, long_count: int) -> list[str]:
    theirs, own = peer_distances(subject, norm, _STEPS, count), sdf(subject, norm, 100, count)
    best = torch.stack([own, *theirs.values()]).amin(0)
    scores = optimality(own, best), max(optimality(one, best) for one in theirs.values())
    long = ""
    if subject.dataset == "cifar10" and long_count:
        short_runs = {name: one[:long_count] for name, one in theirs.items()}
        long_runs = peer_distances(subject, norm, _LONG_STEPS, long_count)
        every_run = short_runs | {f"{name}, long": one for name, one in long_runs.items()}
        long = against_the_best(sdf(subject, norm, 30, long_count), every_run)
    ratio, fooled = against_the_best(own, theirs), f"{int(own.isfinite().sum())} of {len(own)}"
    return [subject.name, fooled, ratio, "{:.2f} / {:.2f}".format(*scores), long]


def main() -> None:
    parser = subjects.parser_for(__doc__)
    parser.add_argument("--mnist", type=Path, required=True, help="MNIST, as --data.root takes it")
    parser.add_argument(
        "--only",
        nargs="+",
        default=subjects.OUTSIDE,
        help="names in --models, or module:function for a CIFAR-10 network",
    )
    parser.add_argument("--images", type=int, default=32)
    parser.add_argument("--long-images", type=int, default=16, help="for the runs of 1,000 steps")
    parser.add_argument("--output", type=Path, default=Path("results/sparse-norms"))
    options = parser.parse_args()
    keep_freed_memory()
    torch.set_flush_denormal(True)  # Some of the networks have subnormal weights, which are slow.
    roots = {"mnist": options.mnist, "cifar10": options.data}
    everyone = [
        Subject(name, load(name, options.models), roots[subjects.dataset_of(name)], options.output)
        for name in options.only
    ]
    header = ["Model", "Fooled", "Budget 100", "Optimality", "Budget 30 against 1,000 steps"]
    for norm in ("l1", "l0"):
        rows = [row(one, norm, options.images, options.long_images) for one in everyone]
        print(f"### {norm}\n\n{Table(norm, header, rows).markdown()}", flush=True)


if __name__ == "__main__":
    main()
