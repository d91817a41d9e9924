"""Surrogates and the user's own suites, from the command and from `sdf_at.evaluate`."""

from dataclasses import replace

import numpy as np
import pytest
from torch import nn

import sdf_at
from sdf_at.cli import main
from sdf_at.models import Card, Classifier
from sdf_at.report import read_results
from tests.evaluation.test_suite_plans import adaptive
from tests.evaluation.test_surrogates import (
    BARE,
    IMAGES,
    RADIUS,
    ROUNDINGS,
    rounding,
    through_numpy,
)
from tests.helpers import Function, classify, linear

QUICK = dict(measure="robust_accuracy", threat=f"l2:{RADIUS}", progress=False)


def bare():
    return linear(36, 4)


def opaque():
    return Function(through_numpy)


def other():
    return linear(36, 4, seed=5)


@pytest.fixture
def command(tmp_path):
    np.savez(tmp_path / "data.npz", x_test=IMAGES, y_test=classify(BARE, IMAGES))

    def run(folder, *flags, status=0):
        given = ["--data.root", tmp_path / "data.npz", "--output", tmp_path / folder]
        given += ["--threat", QUICK["threat"], "--attacks", "sdf-10", "--suite", "sdf", *flags]
        assert main(["evaluate", f"{__name__}:opaque", *map(str, given)]) == status
        return None if status else read_results(tmp_path / folder)

    return run


def test_the_command_asks_for_one_and_then_says_that_it_used_it(command, capsys):
    command("alone", status=2)
    assert "--surrogate MODEL" in capsys.readouterr().err
    guided = command("guided", "--surrogate", f"{__name__}:bare")
    assert guided.robust_accuracy[0].correct == pytest.approx(12, abs=1)
    assert guided.minimum_norm[0].fooling_rate == 1 and guided.surrogate.name.endswith(":bare")
    assert all(check.passed is not False for check in guided.checks)
    assert "with the surrogate" in " ".join(capsys.readouterr().out.split())
    assert command("other", "--surrogate", f"{__name__}:other").job != guided.job


def test_the_command_runs_a_suite_with_an_attack_of_your_own(command):
    name = f"{adaptive.__module__}:adaptive"
    plain, own = command("own", "--suite", "sdf", f"sdf+{name}").robust_accuracy
    assert (own.suite, own.built_in, own.broken_by) == (
        f"sdf+{name}",
        "sdf",
        {name: 24 - own.correct},
    )
    assert own.correct == pytest.approx(12, abs=1) and plain.status == "too high"


def test_the_status_follows_our_part_of_a_suite(short_autoattack):
    idle = [lambda model, images, labels: images for _ in range(2)]
    report = sdf_at.evaluate(BARE, IMAGES, suite=[["auto", idle[0]], *idle], **QUICK)
    rows = report.results.robust_accuracy
    assert [row.status for row in rows] == ["checked", "too high", "too high"]
    assert len({row.suite for row in rows}) == 3


def test_a_surrogate_gets_its_own_size_and_class_order():
    card = Card(class_names=list("abcd"))
    backwards = nn.Sequential(nn.AvgPool2d(2), BARE, Function(lambda logits: logits.flip(1)))
    surrogate = Classifier(backwards, replace(card, class_names=list("dcba"), image_size=12))
    model = Classifier(rounding(), card)
    report = sdf_at.evaluate(model, IMAGES, suite="sdf", surrogate=surrogate, **QUICK)
    assert report.results.robust_accuracy[0].correct == pytest.approx(12, abs=2)
    assert surrogate.training and all(weight.requires_grad for weight in surrogate.parameters())


@pytest.mark.parametrize("name", ["round", "floor division", "bytes"])
def test_every_default_measurement_gets_past_rounding(name, short_autoattack):
    def model(images):
        return BARE(ROUNDINGS[name](images))

    with pytest.warns(UserWarning, match="straight through"):
        results = sdf_at.evaluate(model, IMAGES, threat=QUICK["threat"], progress=False).results
    assert results.robust_accuracy[-1].correct == pytest.approx(12, abs=2)
    assert results.minimum_norm[-1].fooling_rate == 1
    assert not any("no sign of robustness" in text for text in results.warnings)
