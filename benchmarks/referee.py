"""Judge an attack from outside: count its passes, time it and check what it returns."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

# (model, images, labels or targets) -> examples
Attack = Callable[[nn.Module, Tensor, Tensor], Tensor]


class Counted(nn.Module):
    """Counts the images that go through a model, in each direction."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model
        self.forwards = self.backwards = self.calls = 0
        self.eval()

    def forward(self, images: Tensor) -> Tensor:
        self.forwards += len(images)
        self.calls += 1
        # Every attack gets the same memory format, whatever it hands in.
        logits: Tensor = self.model(images.contiguous(memory_format=torch.channels_last))
        if logits.requires_grad:
            logits.register_hook(self._count_backward)
        return logits.clone()

    def _count_backward(self, gradient: Tensor) -> None:
        self.backwards += len(gradient)
        self.calls += 1


@dataclass(frozen=True)
class Score:
    """Distances are per image and infinite on failure. Passes are means per image."""

    distances: list[float]
    forwards: float
    backwards: float
    seconds: float


def optimality(distances: Tensor, best: Tensor) -> float:
    """AttackBench's score, on images that the model gets right: 1 if `distances` are the `best`.

    It is 1 − (A − A*) / (ε₀ − A*). ε₀ is the largest best distance, and A and A* are the areas up
    to ε₀ under the two curves of robust accuracy. Images that no attack fooled are left out.
    """
    distances, best = distances[best.isfinite()], best[best.isfinite()]
    area, best_area = distances.clamp(max=best.max()).mean(), best.mean()
    return float(1 - (area - best_area) / (best.max() - best_area))


def judge(
    attack: Attack, model: nn.Module, images: Tensor, classes: Tensor, *, norm: str, targeted: bool
) -> Score:
    """Run an attack. `classes` holds the labels, or the targets if `targeted`."""
    counted = Counted(model)
    start = time.perf_counter()
    examples = attack(counted, images.clone(), classes).detach()
    seconds = time.perf_counter() - start
    with torch.no_grad():
        predicted = Counted(model)(examples).argmax(1)
    fooled = (predicted == classes) == targeted
    inside = ((examples >= 0) & (examples <= 1)).flatten(1).all(1)
    distances = (examples - images).flatten(1).norm(float(norm.removeprefix("l")), dim=1)
    return Score(
        distances.where(fooled & inside, torch.inf).tolist(),
        counted.forwards / len(images),
        counted.backwards / len(images),
        seconds,
    )
