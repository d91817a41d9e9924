"""How long `speedrun` takes beside other recipes, from real training steps that are timed in turns.

A recipe's time is its steps in each phase, times the mean step there. Validation is left out.
"""

import argparse
import contextlib
import io
import statistics
import tempfile
from collections import defaultdict
from pathlib import Path

from benchmarks import recipes, subjects
from sdf_at import cli

_STEPS, _TURNS = 8, 3  # One step in eight also measures the fooling rate.
_PGD_10 = ["--model.adversary=sdf_at.training.PGD", "--model.adversary.step_size=15/255"]
_RECIPES = {
    "speedrun": ["speedrun"],
    "wrn-10-4-sdf": ["wrn-10-4-sdf"],
    "wrn-10-4-sdf, with PGD-10": ["wrn-10-4-sdf", *_PGD_10],
}
_PHASES = ("clean", "adversarial")


def seconds_a_step(recipe: list[str], batch_size: int, data: Path) -> list[float]:
    """In each phase."""
    flags = [f"--data.root={data}", f"--data.train_samples={(_STEPS + 1) * batch_size}"]
    flags += [f"--model.{phase}.epochs=1" for phase in _PHASES]
    flags += ["--trainer.limit_val_batches=0", "--trainer.limit_test_batches=0"]
    flags += ["--data.validation=1", "--trainer.devices=1", "--wandb.mode=disabled"]
    flags += [f"--trainer.callbacks+={recipes.__name__}.Stopwatch"]
    recipes.STEP_ENDS.clear()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        if status := cli.main(["train", "--config", *recipe, *flags, f"--output={folder}"]):
            raise SystemExit(status)
    return [(times[-1] - times[0]) / _STEPS for times in recipes.STEP_ENDS.values()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="CIFAR-10")
    data = parser.parse_args().data
    settings = {name: recipes.resolved(*recipe) for name, recipe in _RECIPES.items()}
    minutes = defaultdict(list)
    for _ in range(_TURNS):
        for name, recipe in _RECIPES.items():
            batch_size = settings[name]["data"]["batch_size"]
            epochs = [settings[name]["model"][phase]["epochs"] for phase in _PHASES]
            seconds = statistics.fmean(seconds_a_step(recipe, batch_size, data), epochs)
            minutes[name].append(
                seconds * sum(epochs) * (recipes.TRAINING_IMAGES // batch_size) / 60
            )
    print(f"{subjects.hardware()}\n\n| Recipe | Minutes | Times `speedrun` (range) |")
    print("|:---|---:|---:|")
    for name, own in minutes.items():
        ratios = sorted(one / other for one, other in zip(own, minutes["speedrun"], strict=True))
        ratio = f"{statistics.median(ratios):.1f} ({ratios[0]:.1f}–{ratios[-1]:.1f})"
        print(f"| {name} | {statistics.median(own):.1f} | {ratio} |")


if __name__ == "__main__":
    main()
