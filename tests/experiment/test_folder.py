"""What was asked is what runs, and a run's folder has one meaning."""

import os
import shutil
import signal
import struct
import zipfile

import numpy as np
import pytest
import torch
from lightning import Callback, LightningDataModule, Trainer
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

from sdf_at.models import load_model
from sdf_at.report import read_results
from tests.helpers import (
    SABOTAGE,
    TINY_CONFIG,
    CrashError,
    classify,
    crash,
    resume,
    same_weights,
    series,
    train,
    weights_of,
)
from tests.processes import results_of_two_ranks

NET = "--model.network=tests.releases.own_network.OwnNetwork"
EVALUATION = ["--samples=4", "--suite=sdf", "--measure=robust_accuracy", "--threat=l2:0.1"]
DIGITS = load_digits()
IMAGES, LABELS = torch.tensor(DIGITS.images).float()[:, None] / 16, torch.tensor(DIGITS.target)


@pytest.fixture
def run(tiny_run, tmp_path):
    return shutil.copytree(tiny_run, tmp_path / "run")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["model.safetensors", "metrics.csv", "results.json"])
def test_a_run_replaces_no_file_of_the_user_s(name, tmp_path, fails):
    (tmp_path / name).write_text("mine")
    assert name in fails("train", "--config", TINY_CONFIG, "--output", tmp_path)
    assert contents(tmp_path) == {tmp_path / name: b"mine"}


@pytest.mark.parametrize("name", ["classes.csv", "samples.csv"])
def test_nor_does_an_evaluation(name, tiny_run, tmp_path, fails):
    (tmp_path / name).write_text("mine")
    assert "--output" in fails("evaluate", tiny_run, *EVALUATION, "--output", tmp_path)
    assert contents(tmp_path) == {tmp_path / name: b"mine"}


@pytest.mark.parametrize("name", ["m.pt", "m"])
def test_an_export_has_the_name_of_its_format(name, tmp_path, fails):
    assert "m.safetensors" in fails("export", "mnist-l2", tmp_path / name)
    assert not contents(tmp_path)


def test_a_damaged_checkpoint_is_refused_and_the_newest_good_one_named(run, fails):
    largest = max(zipfile.ZipFile(run / "last.ckpt").infolist(), key=lambda one: one.file_size)
    with (run / "last.ckpt").open("r+b") as file:
        file.seek(largest.header_offset + 26)
        file.seek(sum(struct.unpack("<HH", file.read(4))) + 64, 1)
        file.write(bytes(64))
    os.utime(run / "clean.ckpt", (0, 0))
    before = contents(run)
    for command in (["train", "--resume", run], ["evaluate", run, *EVALUATION]):
        message = fails(*command)
        assert "checksum" in message and str(run / "best.ckpt") in message
    assert contents(run) == before


def test_a_resume_never_starts_anew_over_trained_weights(run, fails):
    (run / "last.ckpt").unlink()
    assert f"--resume {run}" in fails("train", "--resume", run)
    for file in run.glob("*.ckpt"):
        file.unlink()
    command = ["train", "--config", TINY_CONFIG, "--ckpt_path=last", "--output", run]
    assert f"--finetune {run}/model.safetensors" in fails(*command)


def test_ctrl_c_gives_130_and_the_command_that_goes_on(tiny_run, tmp_path, monkeypatch, capsys):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch:
        patch.setenv("SABOTAGE", f"{signal.SIGINT.value} 10")
        train(tmp_path / "my run", SABOTAGE, status=130)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert f"--resume '{tmp_path}/my run'" in capsys.readouterr().err
    resume(tmp_path / "my run")
    assert same_weights(weights_of(tmp_path / "my run"), weights_of(tiny_run))


def test_a_branch_that_dies_at_once_keeps_its_checkpoint(tiny_run, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(CrashError):
        patch.setenv("SABOTAGE", "crash 8")
        resume(tiny_run / "clean.ckpt", SABOTAGE, "--output", tmp_path)
    resume(tmp_path)
    assert [phase for _, phase in series(tmp_path, "train/adversarial_phase")] == [0, 0, 1, 1]
    assert same_weights(weights_of(tmp_path), weights_of(tiny_run))


@pytest.mark.parametrize(
    "flags",
    [
        ["--threat=linf:0.1"],
        ["--model.adversary=PGD"],
        ["--seed=1"],
        ["--data.batch_size=16"],
        ["--model.clean.epochs=1", "--model.adversarial.epochs=9"],
        ["--model.clean.learning_rate=0.5", "--model.adversarial.epochs=9"],
    ],
)
def test_old_weights_are_not_recorded_under_new_settings(flags, run, fails):
    before = contents(run)
    message = fails("train", "--resume", run, *flags)
    assert flags[0].removeprefix("--").partition("=")[0] in message and "--finetune" in message
    assert contents(run) == before


def test_results_do_not_outlive_their_settings(run, monkeypatch):
    best = (run / "best.ckpt").read_bytes()
    monkeypatch.setenv("SABOTAGE", "crash 17")
    with pytest.raises(CrashError):
        resume(run, SABOTAGE, "--threat=l2:0.1", "--model.adversarial.epochs=3")
    assert not any(
        (run / name).exists() for name in ("model.safetensors", "results.json", "best.ckpt")
    )
    assert (run / "best-until-epoch-4.ckpt").read_bytes() == best


def test_a_run_does_not_go_on_with_a_part_of_its_data(tmp_path, fails):
    def store(split, rows):
        np.savez(tmp_path / "data" / split, x=IMAGES[rows], y=LABELS[rows])

    (tmp_path / "data").mkdir()
    for split, rows in {
        "train": slice(200),
        "val": slice(200, 230),
        "test": slice(230, 260),
    }.items():
        store(split, rows)
    flags = [f"--data.root={tmp_path}/data", "--data.train_samples=null", "--data.validation=null"]
    run = train(tmp_path / "run", NET, *flags, "--trainer.max_epochs=1")
    store("train", slice(100))
    assert "--finetune" in fails("train", "--resume", run, "--trainer.max_epochs=2")
    store("train", slice(199))
    resume(run, "--trainer.max_epochs=2")
    assert load_model(run).card.data.counts["train"] == 199


class Counting(Callback):
    def __init__(self, holds_an_object: bool = False):
        self.state = {"epochs": np.zeros(1), "other": object() if holds_an_object else None}

    def on_train_epoch_end(self, trainer, pl_module):
        self.state["epochs"] += 1
        pl_module.log("counted", self.state["epochs"].item())

    def state_dict(self):
        return self.state

    def load_state_dict(self, state_dict):
        self.state = state_dict


def test_a_callback_s_state_survives_a_resume_or_is_refused(tmp_path, monkeypatch, fails):
    counting = f"--trainer.callbacks+={__name__}.Counting"
    resume(crash(tmp_path / "run", monkeypatch, 10, NET, counting))
    assert [count for _, count in series(tmp_path / "run", "counted")] == [1, 2, 3, 4]
    flags = [counting, "--trainer.callbacks.holds_an_object=true", "--output", tmp_path / "other"]
    assert "Counting holds a object" in fails("train", "--config", TINY_CONFIG, *flags)


def test_a_kill_just_after_a_checkpoint_loses_no_row(tiny_run, tmp_path, monkeypatch):
    save = Trainer.save_checkpoint

    def save_and_die(trainer, path, **options):
        save(trainer, path, **options)
        if path.name == "last.ckpt" and trainer.current_epoch == 2:
            raise CrashError

    with monkeypatch.context() as patch, pytest.raises(CrashError):
        patch.setattr(Trainer, "save_checkpoint", save_and_die)
        train(tmp_path)
    resume(tmp_path)
    for key in ("train/loss", "adversary/mean_norm"):
        assert series(tmp_path, key) == series(tiny_run, key)


def _whole_and_resumed(folder):
    train(folder / "whole", NET, "--ema=0.9", "--trainer.devices=2")
    torch.distributed.barrier()
    resume(folder / "whole" / "clean.ckpt", "--output", folder / "resumed")


def test_a_weight_average_resumes_exactly_on_two_processes(tmp_path):
    results_of_two_ranks(_whole_and_resumed, tmp_path)
    assert same_weights(weights_of(tmp_path / "whole"), weights_of(tmp_path / "resumed"))


def test_the_weight_average_of_a_short_run_has_learnt(tmp_path, capsys):
    flags = [NET, "--data.train_samples=1000", "--model.adversarial.epochs=0"]
    plain = train(tmp_path / "plain", *flags)
    averaged = train(tmp_path / "averaged", *flags, "--ema=0.999")
    right = [
        (classify(load_model(one), IMAGES) == LABELS).float().mean() for one in (plain, averaged)
    ]
    assert right[1] > right[0] - 0.1 > 0.3 and "Weight average" in capsys.readouterr().out


def test_a_fused_optimiser_that_cannot_be_clipped_is_refused_at_once(tmp_path, fails):
    flags = ["--model.optimizer=torch.optim.AdamW", "--model.optimizer.fused=true"]
    flags += ["--trainer.precision=bf16-mixed", "--trainer.gradient_clip_val=0.5"]
    assert "fused" in fails("train", "--config", TINY_CONFIG, *flags, "--output", tmp_path / "run")
    assert not (tmp_path / "run").exists()


class OneInTen(LightningDataModule):
    nines = (LABELS == 9).long()

    def train_dataloader(self):
        weights = 1 / self.nines[:1000].bincount()[self.nines[:1000]]
        data = TensorDataset(IMAGES[:1000], self.nines[:1000])
        return DataLoader(data, 50, sampler=WeightedRandomSampler(weights, 1000))

    def val_dataloader(self):
        return DataLoader(TensorDataset(IMAGES[1000:], self.nines[1000:]), 400)


def test_a_model_that_finds_a_rare_class_has_not_failed(tmp_path):
    train(tmp_path, NET, f"--data={__name__}.OneInTen")
    accuracy, balanced = (
        series(tmp_path, f"val/{key}")[-1][1] for key in ("accuracy", "balanced_accuracy")
    )
    assert accuracy < 0.92 and balanced > 0.7 and not read_results(tmp_path).failures
