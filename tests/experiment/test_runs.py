"""Whole runs on one process: what they keep, and how they resume."""

import errno
import shutil
import signal

import pytest
import torch
import yaml

from sdf_at.cli import main
from sdf_at.experiment.config_files import recipes
from sdf_at.models import Card, Classifier, SpeedNet, WideResNet, load_model, write_safetensors
from tests.helpers import (
    SABOTAGE,
    TINY_CONFIG,
    checkpoint,
    crash,
    resume,
    same_weights,
    series,
    train,
    weights_of,
)
from tests.models.files import carded

# See test_recipes.py, and test_shipped.py.
NEED_THEIR_OWN_DATA = {
    *("generated-pgd", "generated-sdf", "finetune-timm", "cifar10-union", "cifar10-l2")
}


def test_keeps_last_clean_and_best(tiny_run):
    scores = [value for _, value in series(tiny_run, "val/l2/robust_accuracy")]
    best = max(range(4), key=lambda epoch: (scores[epoch], epoch))
    epochs = [checkpoint(tiny_run, name)["epoch"] for name in ("last", "clean", "best")]
    assert epochs == [3, 1, best] and checkpoint(tiny_run)["sdf_at"]["format"] == 2
    assert [phase for _, phase in series(tiny_run, "train/adversarial_phase")] == [0, 0, 1, 1]
    assert same_weights(load_model(tiny_run).network.state_dict(), weights_of(tiny_run))
    assert "Training run tiny" in (tiny_run / "report.html").read_text()


def test_same_command_twice_and_its_resolved_config(tiny_run, tmp_path):
    first = shutil.copytree(tiny_run, tmp_path / "run")
    before = {path: path.stat().st_mtime_ns for path in first.iterdir()}
    assert main(["train", "--config", str(first / "config.yaml"), "--output", str(first)]) == 0
    assert {path: path.stat().st_mtime_ns for path in first.iterdir()} == before
    assert same_weights(weights_of(tmp_path / "run-2"), weights_of(first))


@pytest.mark.parametrize(
    "step", [2, 6, 10, 14], ids=["first epoch", "clean", "switch", "adversarial"]
)
def test_resume_is_bit_identical(tiny_run, tmp_path, monkeypatch, step):
    resume(folder := crash(tmp_path / "run", monkeypatch, step))
    assert same_weights(weights_of(folder), weights_of(tiny_run))
    logged = series(folder, "train/step_loss")
    assert len(logged) == 18 and dict(logged) == dict(series(tiny_run, "train/step_loss"))
    assert checkpoint(folder, "best")["epoch"] == checkpoint(tiny_run, "best")["epoch"]


def test_resume_with_hat_awp_ema_and_accumulation(tmp_path, monkeypatch):
    flags = ["--model.objective=Hat", "--model.adversary=PGD", "--model.adversary.steps=2"]
    flags += ["--model.awp=0.01", "--ema=0.9", "--trainer.accumulate_grad_batches=2"]
    resume(folder := crash(tmp_path / "run", monkeypatch, 14, *flags))
    assert same_weights(weights_of(folder), weights_of(train(tmp_path / "whole", *flags)))
    assert same_weights(load_model(folder).network.state_dict(), weights_of(folder))
    raw = checkpoint(folder)["current_model_state"]["model.network.fc.weight"]
    assert not torch.equal(raw, weights_of(folder)["fc.weight"])


def test_resuming_an_earlier_checkpoint_overwrites_nothing(tiny_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = (tiny_run / "last.ckpt").stat().st_mtime_ns
    resume(tiny_run / "clean.ckpt")
    (folder,) = (tmp_path / "checkpoints").iterdir()
    assert same_weights(weights_of(folder), weights_of(tiny_run))
    assert (tiny_run / "last.ckpt").stat().st_mtime_ns == before


def test_sigterm_in_mid_step(tiny_run, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
        patch.setenv("SABOTAGE", f"{signal.SIGTERM.value} 10")
        train(tmp_path, SABOTAGE)
    assert stop.value.code == 128 + signal.SIGTERM and checkpoint(tmp_path)["global_step"] == 8
    resume(tmp_path)
    assert same_weights(weights_of(tmp_path), weights_of(tiny_run))


def test_full_disk_leaves_the_last_checkpoint_whole(tiny_run, tmp_path, monkeypatch, fails):
    folder = crash(tmp_path / "run", monkeypatch, 6)
    (folder / ".clean.ckpt.partial").write_bytes(b"what a kill in mid-save leaves")

    def fill_the_disk(content, file):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(torch, "save", fill_the_disk)
        assert "No space left" in fails("train", "--resume", folder, status=1)
    assert checkpoint(folder)["epoch"] == 0
    resume(folder)
    assert same_weights(weights_of(folder), weights_of(tiny_run)) and not list(folder.glob(".*"))


def test_non_finite_loss_stops_the_run(tmp_path, monkeypatch, fails):
    monkeypatch.setenv("SABOTAGE", "nan 7")  # After the epoch's last loss was computed.
    message = fails("train", "--config", TINY_CONFIG, "--output", tmp_path, SABOTAGE)
    assert "stopped being finite in epoch 2" in message and checkpoint(tmp_path)["epoch"] == 0
    assert all(value.isfinite().all() for value in checkpoint(tmp_path)["state_dict"].values())


def test_finetuning_takes_weights_only(tiny_run, tmp_path, monkeypatch):
    source = shutil.copy(tiny_run / "last.ckpt", tmp_path)
    flags = ["--finetune", source]
    flags += ["--model.adversarial.schedule=steps", "--model.adversarial.learning_rate=1e-3"]
    folder = crash(tmp_path / "run", monkeypatch, 6, *flags)
    (tmp_path / "last.ckpt").unlink()
    resume(folder)
    assert same_weights(
        load_model(folder / "clean.ckpt").state_dict(), load_model(tiny_run).state_dict()
    )
    assert series(folder, "train/learning_rate")[0] == (0, pytest.approx(1e-3))
    assert [phase for _, phase in series(folder, "train/adversarial_phase")] == [1, 1]
    model = yaml.safe_load((folder / "config.yaml").read_text())["model"]
    assert (model["network"]["init_args"]["depth"], model["mean"]) == (10, [0.3])


def test_finetuning_onto_other_classes(tmp_path, capsys):
    network = WideResNet(10, 1, classes=3, channels=1)
    write_safetensors(Classifier(network, Card()), tmp_path / "three.pt")
    model = load_model(train(tmp_path / "run", "--finetune", tmp_path / "three.pt"))
    assert "has 3 classes and the data 10: its head is replaced" in capsys.readouterr().out
    assert model(torch.rand(1, 1, 8, 8)).shape == (1, 10) and model.mean is None


def test_finetuning_a_factory_s_model(tmp_path, monkeypatch):
    resume(folder := crash(tmp_path, monkeypatch, 6, "--finetune", "tests.helpers:small_cnn"))
    assert checkpoint(folder)["global_step"] == 8 and weights_of(folder)["6.bias"].shape == (10,)


def test_a_deepened_network_resumes(tmp_path, monkeypatch):
    source = carded(
        tmp_path,
        (network := SpeedNet([4, 8], [0, 1], channels=1)).state_dict(),
        "sdf_at.models.SpeedNet",
        network.init_args,
    )
    flags = ["--finetune", source, "--finetune_blocks=[1,2]"]
    resume(folder := crash(tmp_path / "broken", monkeypatch, 6, *flags))
    assert same_weights(weights_of(folder), weights_of(train(tmp_path / "whole", *flags)))
    assert load_model(folder).network.layers[1].norm.weight.abs().min() > 0


@pytest.mark.parametrize("recipe", sorted(set(recipes()) - {"quickstart"} - NEED_THEIR_OWN_DATA))
def test_every_recipe_trains(recipe, tmp_path):
    small = ["--data.dataset=digits", "--data.train_samples=8", "--data.validation=2"]
    small += ["--model.mean=[0.3]", "--model.std=[0.4]"]
    if recipe == "robust":
        small += ["--threat=l2:0.5"]
    elif not recipe.startswith(("speed", "mnist")) or "wrn" in recipe:  # A SpeedNet is small.
        small += ["--model.network.depth=10", "--model.network.width=1"]
    small += ["--model.clean.epochs=1", "--trainer.max_epochs=2", "--trainer.limit_test_batches=0"]
    small += [
        "--callbacks.minimum_norm.samples=0",
        "--callbacks.curvature.samples=0",
        "--wandb.mode=disabled",
    ]
    assert (
        main(
            ["train", "--config", recipe, "--output", str(tmp_path), "--trainer.devices=1", *small]
        )
        == 0
    )
    phases = [phase for _, phase in series(tmp_path, "train/adversarial_phase")]
    assert phases == ([0] if recipe == "natural" else [0, 1])


@pytest.mark.parametrize(
    "precision", ["bf16-mixed", pytest.param("16-mixed", marks=pytest.mark.cuda)]
)
def test_mixed_precision(tmp_path, precision):
    flags = [f"--trainer.precision={precision}", "--trainer.accelerator=auto", "--model.awp=0.01"]
    losses = [loss for _, loss in series(train(tmp_path, *flags), "train/loss")]
    assert losses[1] < losses[0] and series(tmp_path, "adversary/mean_norm")[-1][1] > 0


def test_compile(tmp_path, monkeypatch):
    """Through Dynamo and AOTAutograd; generating C++ as well would take minutes."""
    compile_, frames = torch.compile, torch._dynamo.utils.counters["stats"]
    monkeypatch.setattr(torch, "compile", lambda call: compile_(call, backend="aot_eager"))
    flags = [
        "--model.adversary.budget=6",
        "--model.network.dropout=0",
        "--callbacks.curvature.samples=2",
    ]
    compiled = weights_of(train(tmp_path / "compiled", "--model.compile=true", *flags))
    assert frames["unique_graphs"] >= 2
    torch.testing.assert_close(
        compiled, weights_of(train(tmp_path / "eager", *flags)), atol=0.02, rtol=0.05
    )


def test_published_sdf_compiles_only_the_training_pass(tmp_path, monkeypatch):
    graphs, compile_ = [], torch.compile

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    torch.compiler.reset()
    monkeypatch.setattr(torch, "compile", lambda call: compile_(call, backend=backend))
    flags = ["--model.network=tests.releases.own_network.OwnNetwork", "--model.compile=true"]
    train(tmp_path, *flags, "--model.adversary.budget=null")
    assert len(graphs) == 1 and series(tmp_path, "adversary/backwards")[-1][1] > 0


def test_paper_recipe_takes_real_steps(shared, tmp_path):
    flags = [
        f"--data.root={shared}/data/cifar10",
        "--data.train_samples=3",
        "--data.validation=1",
    ]
    flags += [
        "--model.clean.epochs=1",
        "--model.adversarial.epochs=1",
        # SDF takes no gradient of a misclassified image, and many of one that is far from doubt.
        "--model.clean.learning_rate=0.006",
        "--model.adversary.iterations=1",
    ]
    flags += [
        "--callbacks.minimum_norm.samples=0",
        "--callbacks.curvature.samples=0",
        "--trainer.devices=1",
    ]
    flags += [
        "--trainer.limit_test_batches=0",
        "--trainer.limit_val_batches=0",
        "--wandb.mode=disabled",
    ]
    assert main(["train", "--output", str(tmp_path), *flags]) == 0
    assert sum(weight.numel() for weight in load_model(tmp_path).parameters()) == 36_479_194
    assert series(tmp_path, "adversary/backwards")[0][1] > 0
    shutil.rmtree(tmp_path)  # Three checkpoints of 290 MB.


def test_lightning_s_own_callbacks_work_inside_the_run_s_folder(tmp_path):
    added = [f"--trainer.callbacks+={name}" for name in ("ModelCheckpoint", "RichProgressBar")]
    assert len(list(train(tmp_path / "run", *added).rglob("epoch=3-*.ckpt"))) == 1


def test_a_resume_cannot_end_before_its_checkpoint(tiny_run, fails):
    message = fails("train", "--resume", tiny_run, "--model.adversarial.epochs=1")
    assert "4 epochs behind it" in message and "end after 3" in message
