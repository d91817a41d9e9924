"""Train and score the study's models. Each result is kept in a file, so a stopped study goes on."""

import json
import re
from collections.abc import Callable
from copy import deepcopy
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer, seed_everything
from torch import Tensor, nn

from benchmarks import resources, subjects
from benchmarks.study import arms
from sdf_at.attacks import superdeepfool
from sdf_at.data import ImageData
from sdf_at.models import SpeedNet
from sdf_at.runs import write_text
from sdf_at.training import AdversarialTraining, Adversary, Muon, Phase

SEEDS = (0, 1, 2)
BATCH, STEPS_AN_EPOCH = 256, 175
SCORED_IMAGES, BUDGET = 2000, 20
_RATE, _TURNS = 0.06, 7


@dataclass(frozen=True)
class Score:
    """Accuracies in percent. A misclassified image has distance 0."""

    clean: float
    robust: float
    distance: float
    failures: int

    @property
    def merit(self) -> float:
        """At a weight of 1, clean accuracy would always choose the weakest l-infinity adversary."""
        return self.robust + self.clean / 2


@dataclass(frozen=True)
class Study:
    """A run starts from its seed's one clean epoch, and lasts as long as `epochs` of OnePass."""

    root: Path
    output: Path
    width: int
    epochs: int

    def chosen_strength(self, name: str, norm: str) -> float:
        merit = {s: self.score(name, norm, s, SEEDS[0], "validation").merit for s in arms.STRENGTHS}
        return max(merit, key=merit.__getitem__)

    def score(self, name: str, norm: str, strength: float, seed: int, split: str) -> Score:
        def measure() -> dict[str, Any]:
            model = self._trained(name, norm, strength, seed, self.steps(norm)[name])
            return asdict(_score(model, *self._images(split), norm))

        return Score(**self._kept(f"{norm} {name} {strength} {seed} {split}", measure))

    def steps(self, norm: str) -> dict[str, int]:
        seconds = self._kept(f"{norm} seconds", partial(self._seconds_a_step, norm))
        whole = self.epochs * STEPS_AN_EPOCH * seconds["OnePass"]
        return {name: round(whole / own) for name, own in seconds.items()}

    def _seconds_a_step(self, norm: str) -> dict[str, float]:
        """In turns, and on a trained model, as published SDF's work depends on the weights."""
        trained = self._trained("OnePass", norm, 1.0, SEEDS[0], self.epochs * STEPS_AN_EPOCH)
        images, labels = subjects.cifar(self.root, BATCH, "train")

        def step(model: nn.Module, optimizer: Muon, adversary: Adversary) -> None:
            examples = adversary(model, images, labels).images
            nn.functional.cross_entropy(model.train()(examples), labels).backward()
            optimizer.step()
            optimizer.zero_grad()

        model = deepcopy(trained).requires_grad_()
        step_with = partial(step, model, Muon(model.parameters(), 0.0))
        adversaries = {name: arms.adversary(name, norm, 1.0) for name in arms.names(norm)}
        steps = {name: partial(step_with, one) for name, one in adversaries.items()}
        return resources.seconds_in_turns(steps, _TURNS)

    def _trained(self, name: str, norm: str, strength: float, seed: int, steps: int) -> nn.Module:
        def clean() -> nn.Module:
            return self._fit(self._module(seed, clean=Phase(1, _RATE)), STEPS_AN_EPOCH)

        def adversarial() -> nn.Module:
            start = self._weights(f"clean {seed}", clean)
            module = self._module(
                seed + len(SEEDS),  # Another order of images.
                adversary=arms.adversary(name, norm, strength),
                adversarial=Phase(steps // STEPS_AN_EPOCH + 1, _RATE),
                scheduler=partial(torch.optim.lr_scheduler.PolynomialLR, total_iters=steps),
                scheduler_interval="step",
            )
            module.model.load_state_dict(start.state_dict())
            return self._fit(module, steps)

        return self._weights(f"{norm} {name} {strength} {seed}", adversarial)

    def _module(self, seed: int, **settings: Any) -> AdversarialTraining:
        seed_everything(seed, verbose=False)
        return AdversarialTraining(
            SpeedNet([self.width * 2**stage for stage in range(4)], [0] * 4),
            mean=[0.491, 0.482, 0.447],
            std=[0.247, 0.243, 0.262],
            optimizer=Muon,
            momentum=0.8,
            label_smoothing=0.1,
            channels_last=True,
            **{"clean": Phase(0, _RATE), "adversarial": Phase(0, _RATE), **settings},
        )

    def _fit(self, module: AdversarialTraining, steps: int) -> nn.Module:
        trainer = Trainer(barebones=True, devices=1, max_steps=steps, limit_val_batches=0)
        trainer.fit(module, self._batches(torch.initial_seed()))
        return module.model

    def _batches(self, seed: int) -> Any:
        batches, epochs = self._data.train_dataloader(), iter(range(1000 * seed, 2**31))
        batches.epoch_seed = epochs.__next__
        return batches

    @cached_property
    def _data(self) -> ImageData:
        data = ImageData(root=str(self.root), batch_size=BATCH, crop_padding=0, workers=0)
        data.setup("fit")
        return data

    def _images(self, split: str) -> tuple[Tensor, Tensor]:
        indices = torch.arange(SCORED_IMAGES)
        if split == "test":
            return self._data.test_dataloader().dataset.batch(indices)
        return self._data.val_dataloader().dataset.batch(indices)

    def _weights(self, key: str, train: Callable[[], nn.Module]) -> nn.Module:
        file = self._file(key, "pt")
        if not file.exists():
            torch.save(train().state_dict(), unfinished := file.with_suffix(".part"))
            unfinished.replace(file)
        model = self._module(0).model
        model.load_state_dict(torch.load(file, "cpu"))
        return model.to(memory_format=torch.channels_last)

    def _kept(self, key: str, measure: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        file = self._file(key, "json")
        if not file.exists():
            write_text(file, json.dumps(measure()))
        return json.loads(file.read_text())

    def _file(self, key: str, suffix: str) -> Path:
        folder = self.output / f"width-{self.width}-epochs-{self.epochs}"
        folder.mkdir(parents=True, exist_ok=True)
        return folder / f"{re.sub(r'[^a-z0-9.]+', '-', key.lower())}.{suffix}"


def _score(model: nn.Module, images: Tensor, labels: Tensor, norm: str) -> Score:
    distance = superdeepfool(model, images, labels, norm=norm, budget=BUDGET).distance
    clean, robust = (100 * float((distance > r).float().mean()) for r in (0, arms.EPSILONS[norm]))
    found = distance.isfinite()
    return Score(clean, robust, float(distance[found].mean()), int((~found).sum()))
