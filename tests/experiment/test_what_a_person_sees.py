"""The opening statement, the progress bar and the time estimate."""

import io
import re
import sys
from types import SimpleNamespace

import pytest

from sdf_at.data import ImageData
from sdf_at.experiment import rehearsal
from sdf_at.experiment.rehearsal import Loading, Passes
from sdf_at.experiment.time_estimate import epochs_left
from tests.helpers import series, train


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(scope="module")
def screen(tmp_path_factory):
    """Every state of every line of an 80-column terminal, up to the final evaluation."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("COLUMNS", "80")
        patch.setattr(sys, "stdout", terminal := Terminal())
        train(tmp_path_factory.mktemp("seen"), "--trainer.precision=bf16-mixed")
    lines = re.split(r"[\r\n]+", terminal.getvalue().partition("The verdict on")[0])
    return [line.rstrip() for line in lines if line.strip() and not line.startswith("Run folder")]


def test_a_run_starts_by_stating_what_it_will_do(screen):
    opening = " ".join(" ".join(screen).partition("Clean 1/2")[0].split())
    for statement in (
        "Devices CPU, 1 thread",
        "Precision bf16, mixed; measurements in float32",
        "Data digits: 128 training images of 1x8x8, 10 classes, batches of 32",
        "Model WideResNet(depth=10, width=1",
        "Normalisation mean [0.3] and std [0.4]",
        "Training 2 clean epochs, then 2 epochs against SuperDeepFool in l2",
        "estimate of robust accuracy at l2 0.5",
        "for the final evaluation",
    ):
        assert statement in opening


def test_the_bar_fits_and_shows_phase_robust_accuracy_and_time_left(screen):
    assert max(map(len, screen)) < 80
    shape = r"Adversarial ./2 \|.{8,}\| .*clean [\d.]+%, robust [\d.]+%, [\d.]+ \w+ left"
    assert all(re.fullmatch(shape, line) for line in screen if line.startswith("Adversarial 2/2"))
    assert screen[-1].startswith("Adversarial 2/2") and screen[-1].endswith(", 0 s left")


def test_the_expected_time_counts_phases_validation_and_closing(monkeypatch, capsys, tmp_path):
    """At one second for a pass of one image."""
    monkeypatch.setattr(rehearsal, "time_passes", lambda *_: Passes(3, 3, 1, 1, optimizer=5))
    monkeypatch.setattr(rehearsal, "time_loading", lambda *_: Loading(in_process=2))
    monkeypatch.setattr("sdf_at.experiment.summary.format_duration", "{:.0f}".format)
    monkeypatch.setattr("sdf_at.evaluation.QuickRobustness.passes", 10)
    monkeypatch.setattr("sdf_at.training.SuperDeepFool.expected_passes", lambda *_: 30)
    train(tmp_path)
    training = 128 * (2 * (2 + 3) + 2 * (2 + 33)) + 16 * 5
    tested = ImageData("digits").held_out_counts()[1]
    validation, closing = 4 * (33 + 7 * 10), 2 * (tested + 7 * 10)
    output = capsys.readouterr().out
    assert f"roughly {training + validation + closing}, with {closing} for the final" in output
    assert "There is no GPU in use" in output


@pytest.mark.parametrize(
    ("max_epochs", "max_steps", "done", "left"),
    [
        (260, -1, 0, (200, 60)),
        (260, -1, 210.5, (0, 49.5)),
        (205, -1, 50, (150, 5)),
        (-1, 30, 1, (2, 0)),
    ],
)
def test_the_trainer_s_limits_shorten_what_is_left(max_epochs, max_steps, done, left):
    trainer = SimpleNamespace(max_epochs=max_epochs, max_steps=max_steps)
    phases = {"clean": SimpleNamespace(epochs=200), "adversarial": SimpleNamespace(epochs=60)}
    assert epochs_left(trainer, SimpleNamespace(**phases), done, steps_an_epoch=10) == left


def test_an_epoch_s_line_repeats_no_earlier_robust_accuracy(tmp_path, capsys):
    train(tmp_path, "--model.adversarial.epochs=4", "--callbacks.minimum_norm.every_n_epochs=2")
    lines = [line for line in capsys.readouterr().out.splitlines() if " epoch " in line[:20]]
    assert ["robust" in line for line in lines] == [False, True] * 3
    assert all("clean" in line for line in lines)
    means = [f"loss {mean:.3g}," for _, mean in series(tmp_path, "train/loss")]
    assert all(mean in line for mean, line in zip(means, lines, strict=True))
