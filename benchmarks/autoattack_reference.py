"""The standard AutoAttack's verdicts and passes, from the library alone. They are kept in files."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

import torch
from pyautoattack import AutoAttack
from torch import Tensor, nn

from benchmarks.referee import Counted
from sdf_at.runs import write_text

_MEMBERS = ("apgd-ce", "apgd-t", "fab-t", "square")


@dataclass
class Reference:
    """What broke each image ("" if nothing did), and each member's passes in both directions."""

    broken_by: list[str]
    passes: dict[str, int]

    @property
    def robust(self) -> Tensor:
        return torch.tensor([not name for name in self.broken_by])


def autoattack(
    file: Path, model: nn.Module, images: Tensor, labels: Tensor, norm: str, epsilon: float
) -> Reference:
    """Each member reseeds itself, so a run that was stopped between two of them carries on."""
    if file.exists():
        reference = Reference(**json.loads(file.read_text()))
    else:
        correct = Counted(model)(images).argmax(1) == labels
        reference = Reference(["" if right else "clean" for right in correct.tolist()], {})
    for member in (name for name in _MEMBERS if name not in reference.passes):
        rows, counted = reference.robust.nonzero().squeeze(1), Counted(model)
        if len(rows):
            attack = AutoAttack(counted, norm=norm.capitalize(), eps=epsilon, seed=0)
            attack.attacks_to_run = [member]
            examples, _ = attack.run_standard_evaluation(images[rows], labels[rows])
            for row in rows[Counted(model)(examples).argmax(1) != labels[rows]].tolist():
                reference.broken_by[row] = member
        reference.passes[member] = counted.forwards + counted.backwards
        write_text(file, json.dumps(asdict(reference)))
    return reference
