"""What was saved for one model, attack or measurement is never used for another."""

import importlib
import json
import sys

import pytest

from sdf_at.cli import main
from sdf_at.runs.evaluate import workers

SOURCE = """
from sdf_at.evaluation import Measurement, Summary
from tests.helpers import linear
def build():
    model = linear(64, 10)
    model.register_forward_pre_hook(lambda module, given: given[0] ** 1)
    return model
def attack(model, images, labels): return 1 - images
class Mean(Measurement):
    def measure(self, model, batch): return batch.images.mean()
    def summarize(self, outcomes): return Summary([])
"""
FLAGS = "evaluate lab_own:build --data.dataset digits --samples 8 --threat l2:0.5 --output out"
FLAGS += " --attacks lab_own:attack --measure minimum_norm lab_own:Mean"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Returns the exit status and the number of parts that were measured."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    perform = workers.perform

    def after_editing(old="", new="", stop_after=None):
        def counting(*arguments):
            if len(parts) == stop_after:
                raise KeyboardInterrupt
            parts.append(arguments)
            return perform(*arguments)

        parts = []
        (tmp_path / "lab_own.py").write_text(SOURCE.replace(old, new))
        monkeypatch.delitem(sys.modules, "lab_own", raising=False)
        importlib.invalidate_caches()
        monkeypatch.setattr(workers, "perform", counting)
        return main(FLAGS.split()), len(parts)

    return after_editing


@pytest.mark.parametrize(
    ("old", "new", "parts"),
    [
        ("", "", 1),
        ("** 1", "** 2", 3),
        ("1 - images", "images / 2", 3),
        ("images.mean", "images.std", 3),
    ],
)
def test_saved_parts_are_reused_only_for_the_same_code(run, old, new, parts):
    assert run(stop_after=2) == (130, 2)
    assert run(old, new) == (0, parts)


def test_the_same_weights_in_other_code_overwrite_nothing(run, tmp_path):
    assert run()[0] == 0
    stored = (tmp_path / "out" / "results.json").read_text()
    assert run("** 1", "** 2") == (2, 0) and json.loads(stored)["model"]["fingerprint"]
    assert (tmp_path / "out" / "results.json").read_text() == stored
