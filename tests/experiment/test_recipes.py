"""The recipes that are too long for a test take real steps, on small networks."""

import importlib.util
import shutil
from pathlib import Path

import numpy as np
import pytest
import timm
import torch

from sdf_at.cli import main
from sdf_at.models import load_model
from tests.helpers import checkpoint, series

QUICK = ["--trainer.devices=1", "--trainer.limit_test_batches=0", "--wandb.mode=disabled"]
QUICK += ["--callbacks.minimum_norm.samples=0", "--callbacks.curvature.samples=0"]
QUICK += ["--model.adversarial.epochs=1", "--mixed_precision=false", "--data.workers=0"]


def has_moved(folder):
    before, after = (checkpoint(folder, name)["state_dict"] for name in ("clean", "last"))
    return all(not torch.equal(before[key], after[key]) for key in before if key.endswith("weight"))


@pytest.mark.parametrize(("recipe", "passes"), [("generated-pgd", 10), ("generated-sdf", 3)])
def test_generated_data(recipe, passes, tmp_path):
    pixels = np.random.default_rng(0).integers(256, size=(40, 8, 8, 1), dtype=np.uint8)
    np.savez(tmp_path / "generated.npz", image=pixels, label=np.arange(40) % 10)
    flags = ["--data.dataset=digits", "--data.train_samples=20", "--data.validation=2"]
    flags += [
        f"--data.extra={tmp_path}/generated.npz",
        "--data.batch_size=10",
        "--data.cutmix=true",
    ]
    flags += ["--model.network.depth=10", "--model.network.width=1", "--model.clean.epochs=1"]
    flags += ["--model.mean=[0.3]", "--model.std=[0.4]", f"--output={tmp_path}/run"]
    assert main(["train", "--config", recipe, *QUICK, *flags]) == 0
    assert [phase for _, phase in series(tmp_path / "run", "train/adversarial_phase")] == [0, 1]
    assert series(tmp_path / "run", "adversary/backwards")[0][1] == passes
    groups = checkpoint(tmp_path / "run")["optimizer_states"][0]["param_groups"]
    assert [(one["weight_decay"], one["nesterov"]) for one in groups] == [(5e-4, True), (0, True)]
    assert has_moved(tmp_path / "run")


def test_finetuning_a_timm_model_on_photos(tmp_path, monkeypatch):
    photos = Path(importlib.util.find_spec("foolbox").origin).with_name("data")
    for index, photo in enumerate(sorted(photos.glob("imagenet_*.jpg"))[:10]):
        folder = tmp_path / "photos" / ("train" if index < 8 else "val") / "ab"[index % 2]
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(photo, folder)
    create = timm.create_model  # With no download.
    monkeypatch.setattr(
        timm, "create_model", lambda name, **rest: create(name, **rest | {"pretrained": False})
    )
    flags = [f"--data.root={tmp_path}/photos", "--data.validation=2", "--data.batch_size=3"]
    flags += ["--model.adaptive_steps=0", "--finetune_clean_epochs=1"]
    flags += ["--data.image_size=48", "--finetune=timm:resnet10t", f"--output={tmp_path}/run"]
    assert main(["train", "--config", "finetune-timm", *QUICK, *flags]) == 0
    assert series(tmp_path / "run", "adversary/backwards")[0][1] == 2
    assert [phase for _, phase in series(tmp_path / "run", "train/adversarial_phase")] == [0, 1]
    assert checkpoint(tmp_path / "run")["sdf_at"]["optimizer"]["class"] == "Lamb"
    monkeypatch.undo()
    assert has_moved(tmp_path / "run") and load_model(tmp_path / "run").card.mean[0] == 0.485


@pytest.mark.parametrize(
    ("recipe", "smaller"),
    [
        ("speedrun", []),
        ("speedrun-wrn-28-10", ["--model.network.depth=10", "--model.network.width=1"]),
    ],
)
def test_the_speedruns_take_one_gradient_an_image(recipe, smaller, tmp_path):
    flags = ["--data.dataset=digits", "--data.train_samples=40", "--data.validation=2"]
    flags += ["--data.batch_size=10", "--model.clean.epochs=1", *smaller]
    flags += ["--model.mean=[0.3]", "--model.std=[0.4]", f"--output={tmp_path}"]
    assert main(["train", "--config", recipe, *QUICK, *flags]) == 0
    assert series(tmp_path, "adversary/backwards")[0][1] == 1
    assert checkpoint(tmp_path)["sdf_at"]["optimizer"]["class"] == "Muon"
    assert has_moved(tmp_path)
