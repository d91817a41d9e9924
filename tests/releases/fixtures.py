"""Store one small file of every format, with whichever sdf_at is on the path. `pin` runs this."""

import contextlib
import json
import shutil
import sys
from pathlib import Path

import torch
from torch.optim.optimizer import register_optimizer_step_post_hook

from sdf_at.cli import main
from sdf_at.models import load_model
from tests.releases import interface

SMALL = Path(__file__).with_name("small.yaml")
RUNS = {
    "run-ema": ["--model.network=LeNet", "--data.image_size=16", "--ema=0.8"],
    "run-own-network": ["--model.network=tests.releases.own_network.OwnNetwork"],
    "run-published": [
        "--model.network=tests.releases.own_network.OwnNetwork",
        "--model.network.width=8",
        "--model.adversary.budget=null",
        "--model.adversary.cap=2.6",
    ],
    "run-two-threats": [
        "--model.network=tests.releases.own_network.OwnNetwork",
        "--model.adversary=tests.releases.own_network.OwnAdversary",
        "--threat=linf:0.05,l2:0.4",
        "--model.ramp=0.1",
        "--model.adaptive_steps=4",
        "--model.optimizer=torch.optim.AdamW",
        "--model.scheduler=torch.optim.lr_scheduler.ReduceLROnPlateau",
        "--model.scheduler.patience=0",
        "--model.scheduler.threshold=1",
        "--model.scheduler.factor=0.5",
    ],
}
EXPORT, FINISHED = "export.safetensors", "run-finished"
EVALUATION = ["--samples=6", "--batch_size=4", "--attacks", "deepfool", "sdf-5", "--save_examples"]
EVALUATION += ["--suite=sdf"]
_STEPS_BEFORE_THE_CRASH = 14  # In the last epoch, so one adversarial epoch is saved.


class CrashError(Exception):
    pass


def logits(source):
    model = load_model(source)
    side = model.card.image_size or 8
    images = (torch.arange(3 * side * side) * 37 % 101 / 100).view(3, 1, side, side)
    with torch.no_grad():
        return model(images).tolist()


def _run(*arguments):
    assert main([str(argument) for argument in arguments]) == 0


def _train_halfway(folder, flags):
    steps = []

    def count(*_):
        steps.append(None)
        if len(steps) == _STEPS_BEFORE_THE_CRASH:
            raise CrashError

    with register_optimizer_step_post_hook(count), contextlib.suppress(CrashError):
        _run("train", "--config", SMALL, "--output", folder, *flags)
    Path(folder, "report.html").unlink()  # Nothing reads it again.


def write(checkout):
    """Into the current folder, under relative names, so that no file holds a full path."""
    stored, finished = {}, {}
    for name, flags in RUNS.items():
        _train_halfway(name, flags)
        stored |= {str(path): logits(path) for path in sorted(Path(name).glob("*.ckpt"))}
        _run("train", "--config", SMALL, "--output", f"whole/{name}", *flags)
        finished[name] = logits(f"whole/{name}")
    _run("train", "--config", SMALL, "--output", "whole/default")
    _run("export", "whole/default", EXPORT)
    stored[EXPORT] = logits(EXPORT)
    shutil.copy("whole/default/config.yaml", "config.yaml")
    Path(FINISHED).mkdir()
    for name in ("config.yaml", "metrics.csv", "results.json"):  # What `compare` reads of a run.
        shutil.copy(Path("whole/default", name), FINISHED)
    _run("evaluate", EXPORT, "--output", "results", *EVALUATION)
    Path("results/report.html").unlink()
    recipes = sorted(path.stem for path in (checkout / "configs").glob("*.yaml"))
    snapshot = {
        "names": interface.public_names(checkout),
        "flags": interface.flags(),
        "recipes": {name: interface.resolved(name) for name in recipes},
        "logged": interface.columns(Path("whole/run-own-network/metrics.csv")),
        "compared": interface.printed("compare", "results", "--format", "markdown"),
        "compared_run": interface.printed("compare", FINISHED, "--format", "markdown"),
        "logits": {"stored": stored, "finished": finished},
    }
    shutil.rmtree("whole")
    with Path("snapshot.json").open("w", encoding="utf-8") as file:
        # One line an entry keeps the file short, and a difference easy to find.
        print(_in_lines(snapshot, depth=2), file=file)


def _in_lines(value, depth):
    if not depth or not isinstance(value, dict):
        return json.dumps(value)
    lines = (f"{json.dumps(key)}: {_in_lines(item, depth - 1)}" for key, item in value.items())
    return "{\n" + ",\n".join(lines) + "\n}"


if __name__ == "__main__":
    write(Path(sys.argv[1]))
