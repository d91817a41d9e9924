"""What recipes resolve to, and where tiny runs end. `python -m tests.golden.record` stores both.

Record again only for a change that is meant to alter them, and read the difference.
"""

import json
import tempfile
from pathlib import Path

import torch

from sdf_at.cli import main
from sdf_at.experiment.callbacks import measuring_callbacks
from sdf_at.experiment.config import resolve
from sdf_at.experiment.layers import file_layers, flag_layer, flattened
from sdf_at.models import load_model
from sdf_at.training.callbacks import AutoAttackCallback
from tests.helpers import ROOT, TINY_CONFIG

HERE = Path(__file__).parent
OWN_NETWORK = "--model.network=tests.releases.own_network.OwnNetwork"
SMALL = "--data={dataset: digits, train_samples: 96, validation: 16, batch_size: 32}"
FLIP = "--data.flip=true"  # As these recipes do on their own data.
SHORT = [SMALL, "--model.clean.epochs=1", "--model.adversarial.epochs=2", "--wandb.mode=disabled"]
SHORT += ["--mixed_precision=false", "--trainer={accelerator: cpu, limit_test_batches: 0}"]
SHORT += ["--callbacks.minimum_norm.samples=0", "--callbacks.curvature.samples=0"]
TINY = ["--config", TINY_CONFIG, OWN_NETWORK, "--trainer.limit_test_batches=0"]
RUNS = {
    "paper": ["--config=paper", FLIP, OWN_NETWORK, *SHORT],
    "trades-awp": ["--config=trades", FLIP, OWN_NETWORK, *SHORT, "--model.awp=0.005"],
    "pgd-moved": ["--config=pgd-l2", FLIP, OWN_NETWORK, *SHORT, "--threat=linf:0.05"],
    "speedrun": ["--config=speedrun", FLIP, *SHORT, "--model.network.widths=[4,8,8,8]"],
    "robust": ["--config=robust", *SHORT, "--threat=linf:0.1"],
    "robust-l2": ["--config=robust", *SHORT, "--threat=l2:0.3", OWN_NETWORK],
    "two-threats": [
        *TINY,
        "--threat=linf:0.03,l2:0.4",
        "--model.ramp=0.5",
        "--model.adversary.cap=0.04",
    ],
    "scheduler": [
        *TINY,
        "--model.optimizer={class_path: torch.optim.AdamW, init_args: {lr: 0.01}}",
        "--model.scheduler={class_path: StepLR, init_args: {step_size: 3}}",
        "--model.scheduler_interval=step",
        "--trainer.accumulate_grad_batches=2",
    ],
    "finetune": [
        "--config=fast",
        FLIP,
        "--finetune=mnist-l2",
        SMALL,
        "--data.image_size=28",
        *SHORT[2:],
    ],
}
THREATS = ("", "l2:0.25", "linf:0.1", "linf:8/255,l1:12")


def effective_settings(recipe, threat):
    """By the keys of their flags, with a number for each length and radius that is left open."""
    config = resolve([*file_layers(recipe), flag_layer([f"--threat={threat}"] if threat else [])])
    settings = flattened(config.stored())
    validation, callbacks = measuring_callbacks(config)
    validated_at = validation.threat(config.threats)
    settings["callbacks.minimum_norm.norm"] = validated_at.norm
    settings["callbacks.minimum_norm.epsilon"] = validated_at.radius
    for suite in (one for one in callbacks if isinstance(one, AutoAttackCallback)):
        radii = suite.measurement(config.threats).epsilons
        settings[f"callbacks.autoattack_{suite.norm}.epsilons"] = radii if suite.samples else None
    del settings["format"]
    return settings


def all_settings():
    """The paper's in full, and for each other what differs from that."""
    paper = effective_settings("paper", "")
    entries = {"paper ": paper}
    for recipe in sorted(path.stem for path in (ROOT / "configs").glob("*.yaml")):
        for threat in THREATS[:-1] if recipe == "ddn" else THREATS:  # DDN has no l1 form.
            own = effective_settings(recipe, threat)
            changed = {key: value for key, value in own.items() if paper.get(key, ...) != value}
            entries.setdefault(f"{recipe} {threat}", changed)
    return entries


def logits_after(name, folder):
    assert main(["train", *RUNS[name], f"--output={folder}"]) == 0
    model = load_model(Path(folder, "model.safetensors"))
    side = model.card.image_size or 8
    images = (torch.arange(2 * side * side) * 37 % 101 / 100).view(2, 1, side, side)
    with torch.no_grad():
        return model(images).flatten().tolist()


def store(name, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    (HERE / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    torch.set_num_threads(1)
    store("settings.json", all_settings())
    with tempfile.TemporaryDirectory() as scratch:
        store("runs.json", {name: logits_after(name, Path(scratch, name)) for name in RUNS})
