import json
from functools import partial

import pytest

from sdf_at.cli import main
from sdf_at.models import load_model, read_pickled
from sdf_at.report import read_results
from tests.experiment.collapsing import ONE_STEP, PARTS
from tests.helpers import said_by, same_weights, train, weights_of
from tests.processes import results_of_two_ranks


def run(folder, *flags, status=0, **collapse):
    callback = json.dumps({"class_path": f"{PARTS}.Collapse", "init_args": collapse})
    return train(folder, *ONE_STEP, f"--trainer.callbacks+={callback}", *flags, status=status)


def last_epoch(folder):
    return read_pickled(folder / "last.ckpt")["epoch"]


def notes_of(folder):
    return " ".join(said_by(folder))


def assert_ended_with_the_best(folder):
    assert last_epoch(folder) == 3 and load_model(folder / "last.ckpt").network.ripple > 0
    assert same_weights(weights_of(folder), load_model(folder / "best.ckpt").network.state_dict())
    assert weights_of(folder)["ripple"] == load_model(folder).network.ripple == 0
    assert read_results(folder).robust_accuracy[0].accuracy > 0.5
    assert "collapsed by epoch 4" in notes_of(folder) and "best.ckpt" in notes_of(folder)


def test_a_collapse_ends_the_run_with_the_last_good_weights(tmp_path, capsys):
    folder = run(tmp_path / "run", epoch=3, status=3)
    assert "Training collapsed" in capsys.readouterr().err
    assert_ended_with_the_best(folder)
    assert "collapsed by epoch 4" in (folder / "report.html").read_text()

    assert main(["train", "--resume", str(folder)]) == 3
    assert_ended_with_the_best(folder)

    assert main(["train", "--resume", str(folder), "--stop_on_collapse=false"]) == 3
    assert last_epoch(folder) == 5 and weights_of(folder)["ripple"] == 20
    assert load_model(folder).network.ripple == 20
    assert "collapsed by epoch 6" in notes_of(folder) and "best.ckpt" not in notes_of(folder)


def test_two_processes_stop_together(tmp_path):
    results_of_two_ranks(partial(run, epoch=3, status=3), tmp_path / "run", "--trainer.devices=2")
    assert_ended_with_the_best(tmp_path / "run")


def test_a_model_that_never_was_robust_is_named(tmp_path):
    folder = run(tmp_path / "run", epoch=0)
    assert last_epoch(folder) == 5 and "may have collapsed" in notes_of(folder)


@pytest.mark.parametrize("collapse", [{"epoch": 9}, {"epoch": 3, "forgets": True}])
def test_a_sound_run_and_an_unstable_one_go_on(tmp_path, collapse):
    folder = run(tmp_path / "run", **collapse)
    assert last_epoch(folder) == 5 and "collapsed" not in notes_of(folder)
