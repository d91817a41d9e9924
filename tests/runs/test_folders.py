"""Whole commands, in a folder that is in use or on a disk that fills up."""

import errno
import itertools
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, example, given, settings, strategies as st

from sdf_at._core.locks import owning
from sdf_at.cli import main
from tests.helpers import TINY_CONFIG, same_weights, train, weights_of

QUICK = "--measure robust_accuracy --threat l2:0.1 --suite sdf --samples 4 --save_examples"
a_few = settings(max_examples=2, suppress_health_check=[HealthCheck.function_scoped_fixture])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_run_in_use_is_neither_resumed_nor_evaluated_into(tiny_run, tmp_path, fails):
    with owning(shutil.copytree(tiny_run, tmp_path / "run")) as folder:
        before = contents(folder)
        assert "in use" in fails("train", "--resume", folder, "--model.adversarial.epochs=8")
        assert "in use" in fails("evaluate", tiny_run, *QUICK.split(), "--output", folder)
        assert contents(folder) == before


def test_an_empty_config_is_no_run(tmp_path, fails):
    (folder := tmp_path / "run").mkdir()
    (folder / "config.yaml").touch()
    assert "neither a run's folder" in fails("train", "--resume", folder)
    train(folder, "--ckpt_path=last", "--trainer.max_epochs=1")
    assert list(tmp_path.iterdir()) == [folder] and (folder / "last.ckpt").exists()


def fill_the_disk_then_go_on(command, write, fails):
    """The disk is full from that write on. Then there is room, and the command is repeated."""
    writes, sync = itertools.count(), os.fsync

    def sync_or_fail(descriptor):
        if next(writes) >= write:
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", sync_or_fail)
        (line,) = fails(*command, status=1).splitlines()
    assert line.startswith("error: Could not write") and "No space left" in line
    assert main(list(map(str, command))) == 0


@a_few
@given(write=st.integers(0, 14))
def test_a_full_disk_at_any_write_of_a_run(tiny_run, tmp_path, fails, write):
    folder = Path(tempfile.mkdtemp(dir=tmp_path), "run")
    command = ["train", "--config", TINY_CONFIG, "--output", folder, "--ckpt_path=last"]
    fill_the_disk_then_go_on(command, write, fails)
    assert list(folder.parent.iterdir()) == [folder] and not list(folder.glob(".*"))
    assert same_weights(weights_of(folder), weights_of(tiny_run))


@a_few
@given(write=st.integers(0, 5))
@example(write=1)
def test_a_full_disk_at_any_write_of_an_evaluation(tiny_run, tmp_path, fails, write):
    folder = Path(tempfile.mkdtemp(dir=tmp_path))
    fill_the_disk_then_go_on(
        ["evaluate", tiny_run, *QUICK.split(), "--output", folder], write, fails
    )
    assert (folder / "results.json").exists() and not list(folder.glob(".*"))
