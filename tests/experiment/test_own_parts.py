"""Whole runs with a user's own DataModule, optimiser, scheduler, logger and callbacks."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml

from sdf_at.cli import main
from sdf_at.report import read_results
from sdf_at.training import AdversarialTraining
from tests.experiment.own_parts import Cifar
from tests.helpers import (
    ROOT,
    TINY_CONFIG,
    CrashError,
    checkpoint,
    crash,
    resume,
    said_by,
    same_weights,
    series,
    train,
    weights_of,
)

NET = "--model.network=tests.experiment.own_parts.Net"
NOISE = [NET, "--data", "tests.experiment.own_parts.Noise", "--data.init_args.images", "40"]


def callback(name, **init_args):
    return "--trainer.callbacks+=" + json.dumps({"class_path": name, "init_args": init_args})


def config_of(folder):
    return yaml.safe_load((folder / "config.yaml").read_text())


def test_a_lab_s_own_parts_on_two_processes_survive_a_kill(shared, tmp_path):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    config = yaml.safe_load(Path(__file__).with_name("own_parts.yaml").read_text())
    config["data"]["init_args"] = {"folder": str(shared / "data" / "cifar10")}
    (tmp_path / "lab.yaml").write_text(yaml.safe_dump(config))

    def run(*arguments, **environment):
        command = [sys.executable, ROOT / "train.py", *arguments]
        with (tmp_path / "output.txt").open("w") as output:
            process = subprocess.Popen(
                command, cwd=tmp_path, stdout=output, env=os.environ | environment,
                start_new_session=True,
            )  # fmt: skip
        try:
            return process.wait(900), (tmp_path / "output.txt").read_text()
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)  # The killed run's loader workers.

    whole, killed = tmp_path / "whole", tmp_path / "killed"
    assert run("--config", "lab.yaml", "--output", whole)[0] == 0
    assert run("--config", "lab.yaml", "--output", killed, SABOTAGE="9 14")[0] != 0
    assert checkpoint(killed)["global_step"] == 12
    status, output = run("--resume", killed)
    assert status == 0 and same_weights(weights_of(killed), weights_of(whole))

    rates = dict(series(killed, "train/learning_rate"))
    assert [rates[step] for step in (0, 4, 8, 12)] == pytest.approx([0.01, 0.005] * 2)
    kept = sorted(killed.rglob("epoch=*.ckpt"))
    assert [path.name for path in kept] == ["epoch=1-step=8.ckpt", "epoch=3-step=16.ckpt"]
    assert all(str(path) in output for path in [*kept, killed / "report.html"])
    board = events.EventAccumulator(str(killed / "lightning_logs" / "version_0")).Reload()
    assert [event.step for event in board.Scalars("val/l2/robust_accuracy")] == [7, 15]

    (data := Cifar(shared / "data" / "cifar10")).setup("test")
    images, labels = data.test.tensors  # 21, so the sampler repeats one.
    logits = AdversarialTraining.load_from_checkpoint(killed / "last.ckpt").eval()(images)
    loss = torch.nn.functional.cross_entropy(logits, labels).item()
    assert series(killed, "test/loss")[-1][1] == pytest.approx(loss, rel=1e-5)
    assert read_results(killed).before is not None


def test_own_data_on_one_process_resumes_and_is_split_once(tmp_path, monkeypatch, capsys):
    whole = train(tmp_path / "whole", *NOISE)
    output = capsys.readouterr().out
    assert "measured on its validation images" in output
    assert "not test figures" in said_by(whole)[0]
    for text in (output, (whole / "report.html").read_text()):
        assert "validation images of" in text and "test images of" not in text
    assert config_of(whole)["data"]["init_args"] == {
        "images": 40,
        "batch_size": 8,
        "folder": "unused",
    }
    folder = crash(tmp_path / "run", monkeypatch, 10, *NOISE)
    train(folder, "--ckpt_path", "last", *NOISE)
    assert same_weights(weights_of(folder), weights_of(whole))
    assert len(series(folder, "train/step_loss")) == 18


def test_the_newest_settings_stand(tmp_path, monkeypatch, fails):
    folder = crash(tmp_path / "run", monkeypatch, 10, NET)
    with monkeypatch.context() as patch, pytest.raises(CrashError):
        patch.setenv("SABOTAGE", "crash 9")
        resume(folder, "--model.adversarial.epochs=1", "--model.weight_decay=0.01")
    assert "does not fit" in fails("train", "--resume", folder, "--model.objective=Hat")
    assert "keeps its normalisation" in fails("train", "--resume", folder, "--model.mean=[0.9]")
    assert main(["train", "--ckpt_path", str(folder / "last.ckpt")]) == 0
    last = checkpoint(folder)
    assert last["optimizer_states"][0]["param_groups"][0]["weight_decay"] == 0.01
    assert last["epoch"] == 2 and config_of(folder)["model"]["adversarial"]["epochs"] == 1


def test_early_stopping_in_the_clean_phase_is_said_and_stands(tmp_path, capsys):
    stopping = callback("EarlyStopping", monitor="val/loss", patience=1, min_delta=100)
    train(tmp_path, NET, stopping, "--trainer.logger=CSVLogger")
    output = capsys.readouterr().out
    assert "adversarial training never ran" in output and "CSVLogger" in output
    resume(tmp_path)
    assert checkpoint(tmp_path)["epoch"] == 1


@pytest.mark.parametrize("name", ["EarlyStopping", "ModelCheckpoint"])
def test_a_monitor_on_no_key_is_an_error_that_lists_the_keys(name, tmp_path, fails):
    flags = ["--output", tmp_path, NET, callback(name, monitor="val/linf/robust_accuracy")]
    assert "val/l2/robust_accuracy" in fails("train", "--config", TINY_CONFIG, *flags)


class Frozen(AdversarialTraining):
    def __init__(self, rate: float = 1.0, **options):
        super().__init__(**options)
        self.rate = rate

    def configure_optimizers(self):
        return torch.optim.Adam(self.model.network.head.parameters(), self.rate)


def test_a_subclass_of_the_module(tmp_path, monkeypatch):
    flags = [NET, f"--model={__name__}.Frozen", "--model.rate=0.002"]
    resume(folder := crash(tmp_path, monkeypatch, 10, *flags))
    assert {round(rate, 6) for _, rate in series(folder, "train/learning_rate")} == {0.002}
    assert Frozen.load_from_checkpoint(folder / "last.ckpt").rate == 0.002


def test_gradients_are_clipped(tmp_path):
    flags = [NET, "--model.momentum=0", "--model.weight_decay=0", "--model.clean.epochs=0"]
    train(tmp_path, *flags, "--trainer.gradient_clip_val=1e-3")
    start, end = (checkpoint(tmp_path, name)["state_dict"] for name in ("clean", "last"))
    moved = (end["model.network.head.weight"] - start["model.network.head.weight"]).norm()
    assert 0 < moved <= 8 * 0.05 * 1e-3


def test_a_checkpoint_with_no_config_resumes_with_one(tiny_run, tmp_path, fails):
    content = checkpoint(tiny_run, "clean")
    del content["sdf_at"]["config"]
    torch.save(content, path := tmp_path / "own.ckpt")
    assert "--config" in fails("train", "--ckpt_path", path)
    folder = train(tmp_path / "run", "--ckpt_path", shutil.move(path, tmp_path / "last.ckpt"))
    assert same_weights(weights_of(folder), weights_of(tiny_run))
