"""Run our attacks and the peers' side by side.

Each score is kept in --output, so a stopped run carries on. Delete a file to measure it again.
Only images that the model gets right are attacked, so no attack gains by skipping the others.
"""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks import attack_report, peers, subjects
from benchmarks.referee import Attack, Score, judge
from sdf_at.attacks import superdeepfool
from sdf_at.runs import keep_freed_memory, write_text


@dataclass(frozen=True)
class Row:
    key: str
    label: str
    attack: Attack
    images: int
    group: str = "l2"

    @property
    def norm(self) -> str:
        return "linf" if self.group == "linf" else "l2"


def ours(*, targeted: bool = False, **options: Any) -> Attack:
    """Also checks that the passes which the attack reports are those counted from outside."""

    def attack(model: nn.Module, images: Tensor, classes: Tensor) -> Tensor:
        goal = {"targets" if targeted else "labels": classes}
        result = superdeepfool(model, images, **goal, **options)
        reported = int(result.forwards.sum()), int(result.backwards.sum())
        if reported != (model.forwards, model.backwards):
            raise AssertionError(f"Reported {reported}, made {model.forwards, model.backwards}")
        return result.adversarial

    return attack


def rows_for(model: str) -> Iterator[Row]:
    if model == subjects.IMAGENET:
        yield Row("fmn-100", "adv-lib FMN, 100 steps", peers.fmn(100), 20)
        yield Row("ours-sdf", "SDF, published", ours(budget=None), 20)
        yield Row("ours-30", "SDF, budget 30", ours(budget=30), 20)
        return
    count, sources = (64, 8) if model == subjects.RESNET else (128, 12)
    yield Row("deepfool", "adv-lib DeepFool", peers.deepfool, count)
    yield Row("sdf", "adv-lib SDF", peers.sdf, count)
    for name in ("ddn", "fmn", "alma"):
        label, attack = f"adv-lib {name.upper()}", getattr(peers, name)
        yield Row(f"{name}-100", f"{label}, 100 steps", attack(100), count)
    yield Row("ours-sdf", "SDF, published", ours(budget=None), count)
    for budget in (5, 10, 20, 100):
        yield Row(f"ours-{budget}", f"SDF, budget {budget}", ours(budget=budget), count)
    yield Row("linf-fmn", "adv-lib FMN, 100 steps", peers.fmn(100, "linf"), count, "linf")
    yield Row("linf-ours-20", "SDF, budget 20", ours(norm="linf", budget=20), count, "linf")
    ddn, sdf = peers.ddn(100, targeted=True), ours(targeted=True, budget=30)
    yield Row("targeted-ddn", "adv-lib DDN, 100 steps", ddn, sources, "targeted")
    yield Row("targeted-ours-30", "SDF, budget 30", sdf, sources, "targeted")


def measure(row: Row, model: nn.Module, images: Tensor, labels: Tensor) -> Score:
    images, classes, targeted = images[: row.images], labels[: row.images], row.group == "targeted"
    if targeted:
        images, classes = (
            images.repeat(9, 1, 1, 1),
            torch.cat([(classes + k) % 10 for k in range(1, 10)]),
        )

    torch.manual_seed(0)
    return judge(row.attack, model, images, classes, norm=row.norm, targeted=targeted)


def main() -> None:
    parser = subjects.parser_for(__doc__)
    usual = [subjects.SHIPPED, subjects.RESNET, subjects.IMAGENET]
    parser.add_argument("--only", nargs="+", default=usual, help="these, or names in --models")
    parser.add_argument("--output", type=Path, default=Path("results/attacks"))
    options = parser.parse_args()
    keep_freed_memory()
    scores: dict[str, dict[str, tuple[Row, Score]]] = {}
    for name in options.only:
        model, scores[name] = subjects.load(name, options.models), {}
        wanted = 2 * max(row.images for row in rows_for(name))
        pool = (
            subjects.photos() if name == subjects.IMAGENET else subjects.cifar(options.data, wanted)
        )
        images, labels = subjects.correct_only(model, *pool)
        (options.output / name).mkdir(parents=True, exist_ok=True)
        for row in rows_for(name):
            file = options.output / name / f"{row.key}.json"
            if not file.exists():
                write_text(file, json.dumps(asdict(measure(row, model, images, labels))))
            scores[name][row.key] = row, Score(**json.loads(file.read_text()))
    print(subjects.hardware(), attack_report.markdown(scores), sep="\n\n")
    attack_report.draw(scores, options.output / "distance-against-passes.png")


if __name__ == "__main__":
    main()
