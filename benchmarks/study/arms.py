"""Fine-tune one natural model in each way for the same time, and score the results."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from benchmarks.study.commands import DISTANCE_AND_CURVATURE, Evaluation, evaluate, train

_RADII = "--l2 0.5 --linf 8/255"
_L2_ACCURACY = "--measure robust_accuracy --norms l2 --l2 0.5"


def _adversary(name: str, **settings: Any) -> dict[str, Any]:
    return {"adversary": {"class_path": f"sdf_at.training.{name}", "init_args": settings}}


def _sdf(budget: int | None, cap: float, overshoot: float) -> dict[str, Any]:
    return _adversary("SuperDeepFool", budget=budget, cap=cap, overshoot=overshoot)


START, PUBLISHED, DDN = "No fine-tuning", "Published SDF, cap 2.6", "DDN-20, cap 1"
OVERSHOOTS = {f"SDF-3, cap 1, overshoot {share}": _sdf(3, 1.0, share) for share in (0, 0.2, 0.5)}
BUDGETED = OVERSHOOTS | {
    "SDF-3, cap 2.6, overshoot 0": _sdf(3, 2.6, 0),
    "SDF-6, cap 1, overshoot 0.2": _sdf(6, 1.0, 0.2),
}
RADII = {f"PGD-3, ε {eps}": _adversary("PGD", steps=3, epsilon=eps) for eps in (0.25, 0.5, 0.75)}
_AS_GIVEN = {
    PUBLISHED: _sdf(None, 2.6, 0),
    "PGD-10, ε 0.5": _adversary("PGD", steps=10, epsilon=0.5, step_size=15 / 255),
    DDN: _adversary("DDN", steps=20, cap=1.0),  # The paper's 100 would leave a handful of updates.
}


@dataclass(frozen=True)
class Arm:
    name: str
    folder: Path
    weights: Path
    steps: int


@dataclass(frozen=True)
class Scores:
    """On test images."""

    arm: Arm
    accuracy: Evaluation
    geometry: Evaluation


@dataclass(frozen=True)
class Findings:
    """Each field is keyed by the arms' names."""

    validation: dict[str, Evaluation]
    test: dict[str, Scores]
    chosen_under_apgd: dict[str, Evaluation]


def merit(evaluation: Evaluation) -> float:
    """Clean plus robust accuracy, which settings are chosen by."""
    results = evaluation.results
    return float(results["clean"]["accuracy"] + results["robust_accuracy"][0]["accuracy"])


@dataclass(frozen=True)
class Study:
    start: Path
    data: Path
    seconds: int
    output: Path

    def run(self) -> Findings:
        arms = {name: self._train(name, model) for name, model in (BUDGETED | RADII).items()}
        flags = f"{_L2_ACCURACY} --samples 1000 --data.split validation"
        validation = {name: self._score(arm, "validation", flags) for name, arm in arms.items()}
        sdf, pgd = (max(kind, key=lambda n: merit(validation[n])) for kind in (BUDGETED, RADII))

        trades = BUDGETED[sdf] | {"objective": "sdf_at.training.Trades"}
        ema = min(0.995, 1 - 10 / self.seconds)  # The usual 0.995 would outlast a short run.
        everyone = [
            Arm(START, self._folder(START), self.start, 0),
            *arms.values(),
            self._train(f"{sdf}, TRADES", trades),
            self._train(f"{sdf}, AWP and EMA", BUDGETED[sdf] | {"awp": 0.01}, ema),
            *(self._train(name, model) for name, model in _AS_GIVEN.items()),
        ]
        # Every choice is made by now, so test images come last.
        test = {arm.name: self._test(arm) for arm in everyone}
        flags = f"{_L2_ACCURACY} --samples 200 --suite sdf apgd"
        apgd = {name: self._score(arms[name], "apgd", flags) for name in (sdf, pgd)}
        return Findings(validation, test, apgd)

    def _folder(self, name: str) -> Path:
        return self.output / re.sub(r"[^a-z0-9.]+", "-", name.lower())

    def _train(self, name: str, model: dict[str, Any], ema: float | None = None) -> Arm:
        clock = {"class_path": "benchmarks.study.clock.Clock"}
        config = {
            "finetune": str(self.start),
            "model": model | {"adversarial": {"epochs": 100_000}},  # The clock ends it.
            "trainer": {
                "callbacks": [clock | {"init_args": {"seconds": self.seconds}}],
                "enable_progress_bar": False,  # Its time left knows nothing of the clock.
            },
        }
        weights = train(config | ({"ema": ema} if ema else {}), self.data, self._folder(name))
        steps = torch.load(weights.with_name("last.ckpt"), weights_only=True)["global_step"]
        return Arm(name, self._folder(name), weights, steps)

    def _score(self, arm: Arm, purpose: str, flags: str) -> Evaluation:
        return evaluate(arm.weights, self.data, flags, arm.folder / purpose)

    def _test(self, arm: Arm) -> Scores:
        accuracy = f"--measure robust_accuracy {_RADII} --samples 1000"
        geometry = f"{DISTANCE_AND_CURVATURE} --samples 200"
        return Scores(
            arm, self._score(arm, "accuracy", accuracy), self._score(arm, "geometry", geometry)
        )
