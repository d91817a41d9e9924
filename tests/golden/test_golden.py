"""Recipes and tiny runs are as they were recorded. See record.py."""

import json

import pytest
import torch

from tests.golden import record


def recorded(name):
    return json.loads((record.HERE / name).read_text())


def test_every_recipe_resolves_to_its_settings():
    assert record.all_settings() == recorded("settings.json")


@pytest.mark.filterwarnings("ignore:The file names the class")
@pytest.mark.parametrize("name", record.RUNS)
def test_tiny_runs_end_at_their_weights(name, tmp_path):
    found, expected = map(
        torch.tensor, (record.logits_after(name, tmp_path), recorded("runs.json")[name])
    )
    # Another processor rounds otherwise, and an attack's choices can magnify that.
    assert (found - expected).norm() < 0.02 * expected.norm()
