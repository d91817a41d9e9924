"""The closing evaluation shows its progress, stops at once, and keeps what it has measured."""

import shutil
import signal

import pytest

from sdf_at.report import read_scores
from tests.experiment.interruptions import CLOSING, watching_parts
from tests.helpers import CrashError, resume, same_weights, series, train, weights_of

FLAGS = [*CLOSING, "--ema=0.5"]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return train(tmp_path_factory.mktemp("closing") / "whole", *FLAGS)


def crash():
    raise CrashError


def test_a_crash_loses_only_the_part_at_hand(whole, tmp_path, capsys):
    with watching_parts(4, crash), pytest.raises(CrashError):
        train(tmp_path, *FLAGS)
    assert "4/8 Before: sdf at l2 0.1, l2 0.3, from image 4; about" in capsys.readouterr().err
    with watching_parts() as redone:
        resume(tmp_path)
    assert redone == [2, 1] and "6 of 8 parts were already done" in capsys.readouterr().err
    assert read_scores(tmp_path) == read_scores(whole)
    assert same_weights(weights_of(tmp_path), weights_of(whole))
    for key in ("before/sdf/l2_0.1", "test/sdf/l2_0.3", "test/l2/median_distance"):
        assert series(tmp_path, key) == series(whole, key) and series(whole, key)[0][1] > 0


def test_sigterm_stops_inside_a_part(whole, tmp_path):
    stop = watching_parts(1, lambda: signal.raise_signal(signal.SIGTERM))
    with stop as finished, pytest.raises(SystemExit) as stopped:
        train(tmp_path, *FLAGS)
    assert stopped.value.code == 128 + signal.SIGTERM and finished == [2]
    assert "Continue it with --resume" in (tmp_path / "report.html").read_text()
    resume(tmp_path)
    assert read_scores(tmp_path) == read_scores(whole)


def test_a_finished_run_measures_and_logs_nothing_again(whole, tmp_path, capsys):
    folder = shutil.copytree(whole, tmp_path / "whole")
    with watching_parts() as redone:
        resume(folder)
    assert redone == [] and "Robust accuracy, l2 0.3" in capsys.readouterr().out
    for name in ("metrics.csv", "report.html", "model.safetensors"):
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
    before, after = zip(read_scores(whole).columns, read_scores(folder).columns, strict=True)
    assert redone == [2, 2, 1] and before[0] == before[1] and after[0] != after[1]
