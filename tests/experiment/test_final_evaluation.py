"""The closing evaluation shows its progress, stops at once, and keeps what it has measured."""

import shlex
import shutil
import signal

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits

import sdf_at
from sdf_at.cli import main
from sdf_at.data import ImageData
from sdf_at.report import read_results
from sdf_at.report.status import advice
from tests.experiment.interruptions import CLOSING, watching_parts
from tests.helpers import CrashError, figures_of, resume, same_weights, series, train, weights_of

FLAGS = [*CLOSING, "--ema=0.5"]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return train(tmp_path_factory.mktemp("closing") / "whole", *FLAGS)


def crash():
    raise CrashError


def test_a_crash_loses_only_the_part_at_hand(whole, tmp_path, capsys):
    with watching_parts(4, crash), pytest.raises(CrashError):
        train(tmp_path, *FLAGS)
    assert "5/5 sdf at l2 0.1, l2 0.3, from image 4; done" in capsys.readouterr().err
    with watching_parts() as redone:
        resume(tmp_path)
    assert redone == [2, 1] and "3 of 5 parts were already done" in capsys.readouterr().err
    assert figures_of(tmp_path) == figures_of(whole)
    assert same_weights(weights_of(tmp_path), weights_of(whole))
    for key in ("before/sdf/l2_0.1", "test/sdf/l2_0.3", "test/l2/median_distance"):
        assert series(tmp_path, key)[-1:] == series(whole, key) and series(whole, key)[0][1] > 0


def test_sigterm_stops_inside_a_part(whole, tmp_path):
    stop = watching_parts(1, lambda: signal.raise_signal(signal.SIGTERM))
    with stop as finished, pytest.raises(SystemExit) as stopped:
        train(tmp_path, *FLAGS)
    assert stopped.value.code == 128 + signal.SIGTERM and finished == [2]
    assert "Continue it with --resume" in (tmp_path / "report.html").read_text()
    resume(tmp_path)
    assert figures_of(tmp_path) == figures_of(whole)


def test_a_finished_run_measures_and_logs_nothing_again(whole, tmp_path, capsys):
    folder = shutil.copytree(whole, tmp_path / "whole")
    with watching_parts() as redone:
        resume(folder)
    assert redone == [] and "Robust at l2 0.3" in capsys.readouterr().out
    for name in ("metrics.csv", "results.json", "model.safetensors"):
        assert (folder / name).read_bytes() == (whole / name).read_bytes()


def test_more_images_measure_only_the_new_parts_and_a_stop_keeps_the_page(whole, tmp_path):
    folder = shutil.copytree(whole, tmp_path / "whole")
    with watching_parts(0, crash), pytest.raises(CrashError):
        resume(folder, "--callbacks.autoattack_l2.samples=6")
    assert (folder / "report.html").read_text() == (whole / "report.html").read_text()
    with watching_parts() as redone:
        resume(folder, "--callbacks.autoattack_l2.samples=6")
    assert redone == [2, 2] and series(folder, "test/sdf/l2_samples")[-1][1] == 6


def test_more_training_measures_only_the_new_weights(whole, tmp_path):
    folder = shutil.copytree(whole, tmp_path / "whole")
    with watching_parts() as redone:
        resume(folder, "--model.adversarial.epochs=3")
    after, before = zip(figures_of(whole), figures_of(folder), strict=True)
    assert redone == [2, 2, 1] and before[0] == before[1] and after[0] != after[1]


def test_it_has_the_outcomes_of_the_command_and_of_python(tmp_path):
    suite = "--callbacks.autoattack_l2={samples: 40, suite: auto, epsilons: [0.1], batch_size: 100}"
    run = train(tmp_path / "run", *CLOSING, "--threat=l2:0.1", suite)
    flags = ["--samples=40", "--suite=auto", "--measure=robust_accuracy", "--threat=l2:0.1"]
    assert main(["evaluate", str(run), *flags, f"--output={tmp_path}/results"]) == 0
    (data := ImageData("digits")).setup("test")
    images, labels = data.test_dataloader().dataset.batch(torch.arange(40))
    options = {"suite": "auto", "measure": "robust_accuracy", "threat": "l2:0.1"}
    from_python = sdf_at.evaluate(run, images, labels, **options).results
    found = [read_results(run), read_results(tmp_path / "results"), from_python]
    rows = [one.robust_accuracy[-1] for one in found]
    assert len({(one.data.sha256, one.clean.outcomes) for one in found}) == 1
    assert len({(row.outcomes, row.status) for row in rows}) == 1 and 0 < rows[0].correct < 40
    assert found[0].checks == found[1].checks


def test_the_advice_can_be_pasted(tmp_path, short_autoattack):
    """These pixels cannot be read without the scale that the run was given."""
    x, y = load_digits(return_X_y=True)
    x, file = x.reshape(-1, 1, 8, 8).astype("float32"), tmp_path / "set.npz"
    np.savez(file, x_train=x[:300], y_train=y[:300], x_test=x[300:500], y_test=y[300:500])
    flags = ["--data.root", file, "--data.scale=16", "--data.train_samples=null"]
    flags += [f"--data.classes={list(range(9, -1, -1))}"]
    run = train(tmp_path / "run", *flags, "--threat=l2:0.3", "--model.clean.epochs=6")
    command = shlex.split(advice(read_results(run), run).partition("sdf-at ")[2])
    assert main([*command, f"--output={tmp_path}", "--measure=robust_accuracy"]) == 0
    results = read_results(tmp_path)
    assert results.clean.accuracy > 0.5
    assert results.clean.samples == 200 and results.robust_accuracy[-1].status == "to publish"
