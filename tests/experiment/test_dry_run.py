"""`--dry_run true`: a run in miniature, which meets late faults and leaves nothing behind."""

import json
import re
from pathlib import Path

import pytest
import torch
from lightning import Callback

from sdf_at.cli import main
from sdf_at.evaluation import Measurement
from sdf_at.training import CrossEntropy
from tests.helpers import TINY_CONFIG, CrashError, crash

LONG = ["--model.clean.epochs=200", "--model.adversarial.epochs=60"]


class BrokenObjective(CrossEntropy):
    def forward(self, model, images, examples, labels):
        raise CrashError


class BrokenMeasurement(Measurement):
    def measure(self, model, batch):
        return 0

    def summarize(self, outcomes):
        raise CrashError


class CannotBeRestored(Callback):
    def state_dict(self):
        return {"count": 1}

    def load_state_dict(self, state_dict):
        raise CrashError


@pytest.fixture
def dry_run(tmp_path, monkeypatch, capsys):
    """Returns the table's rows. The working folder and the output's must stay as they were."""
    monkeypatch.chdir(tmp_path)

    def files():
        return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}

    def run(*flags, source=("--config", TINY_CONFIG)):
        before = files()
        try:
            assert main(["train", *source, "--dry_run=true", *flags]) == 0
        finally:
            assert files() == before
        table = capsys.readouterr().out.partition("Expected time\n")[2]
        rows = (re.split(r"\s{2,}", line) for line in table.splitlines())
        return {name: cells for name, *cells in rows}

    return run


def test_it_gives_each_phase_s_pace_and_keeps_nothing(dry_run):
    keeper = {"class_path": "ModelCheckpoint", "init_args": {"dirpath": "mine"}}
    logger = {"class_path": "CSVLogger", "init_args": {"save_dir": "logs"}}
    own = [f"--trainer.callbacks+={json.dumps(keeper)}", f"--trainer.logger={json.dumps(logger)}"]
    rows = dry_run(*LONG, *own, "--wandb.mode=offline", "--output=deep/run", "--ema=0.9")
    assert list(rows) == ["Clean phase", "Adversarial phase", "Final evaluation", "In all"]
    for step, memory, _ in (rows["Clean phase"], rows["Adversarial phase"]):
        assert float(step) > 0 and float(memory.removesuffix(" GB")) > 0


def test_the_estimate_is_of_the_whole_run(dry_run, monkeypatch):
    """Every lap takes a second, so a batch takes two, and an epoch's checkpoints one."""
    monkeypatch.setattr("sdf_at.experiment.dry_run._TimePhases._lap", lambda *_: 1.0)
    monkeypatch.setattr("sdf_at.experiment.summary.format_duration", "{:.0f}".format)
    rows = dry_run(*LONG, "--trainer.limit_val_batches=0", "--trainer.accumulate_grad_batches=2")
    assert rows["Clean phase"][::2] == ["4", str(200 * (4 * 4 + 1))]
    assert rows["Adversarial phase"][::2] == ["4", str(60 * (4 * 4 + 1))]


@pytest.mark.parametrize(
    "flag",
    [
        f"--model.objective={__name__}.BrokenObjective",
        f"--measure=[{__name__}:BrokenMeasurement]",
        f"--trainer.callbacks+={__name__}.CannotBeRestored",
    ],
)
def test_a_late_fault_comes_now(dry_run, flag):
    with pytest.raises(CrashError):
        dry_run(*LONG, flag)


def test_a_suite_is_begun_and_cut_short(dry_run, monkeypatch):
    from pyautoattack import AutoAttack

    def endless(self, images, *arguments, **options):
        while True:
            self.model(images)
            calls.append(len(images))

    calls = []
    monkeypatch.setattr(AutoAttack, "run_standard_evaluation", endless)
    monkeypatch.setattr("sdf_at.experiment.dry_run._SECONDS_A_MEASUREMENT", 1)
    dry_run("--callbacks.autoattack_l2.samples=99", "--callbacks.autoattack_l2.suite=autoattack")
    assert calls


def test_published_sdf_meets_images_that_it_has_to_move(dry_run, monkeypatch):
    from sdf_at.training import SuperDeepFool

    def perturb(self, model, images, labels):
        assert torch.equal(model(images).argmax(1), labels)
        return original(self, model, images, labels)

    original = SuperDeepFool.perturb
    monkeypatch.setattr(SuperDeepFool, "perturb", perturb)
    assert "Adversarial phase" in dry_run("--model.adversary.budget=null")


@pytest.mark.parametrize(("step", "phases"), [(5, ["Clean", "Adversarial"]), (13, ["Adversarial"])])
def test_a_resume_is_rehearsed_beside_its_folder(dry_run, monkeypatch, step, phases):
    crash(Path("run"), monkeypatch, step)
    rows = dry_run(source=("--resume", "run"))
    assert list(rows)[:-2] == [f"{name} phase" for name in phases]


def test_lightning_s_fast_dev_run_is_one(tmp_path, capsys):
    flags = ["--trainer.fast_dev_run=true", f"--output={tmp_path / 'run'}"]
    assert main(["train", "--config", TINY_CONFIG, *flags]) == 0
    assert "Adversarial phase" in capsys.readouterr().out and not any(tmp_path.iterdir())
