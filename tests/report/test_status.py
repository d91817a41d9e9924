from dataclasses import replace

import pytest
import torch

from sdf_at.evaluation import Accuracy, Check, Results, RobustAccuracy, Status, status_of
from sdf_at.evaluation.records import DataRecord, Environment, ModelRecord
from sdf_at.report import print_results
from sdf_at.report.status import advice, headlines

STANDARD = dict.fromkeys(["apgd-ce", "apgd-t", "fab-t", "square"], 50)


def share(correct, samples=100):
    return Accuracy.of(torch.arange(samples) < correct)


def row(suite, correct, worst=None, images=100, **fields):
    defaults = {"norm": "l2", "epsilon": 0.5, "reused": 0, "seconds": 1.0, "broken_by": {}}
    defaults |= {
        "forwards": 0.0,
        "backwards": 0.0,
        "worst_case": share(correct if worst is None else worst, images),
    }
    return RobustAccuracy(
        **vars(share(correct, images)),
        suite=suite,
        **{"suite_name": suite, "quick": suite == "sdf"} | defaults | fields,
    )


def results(*rows, images=100, available=10_000):
    model = ModelRecord("[b]mine", "mine.pt", "", 1, None, None, None)
    data, environment = DataRecord("digits", "test", "", available), Environment("", "cpu", 1, {})
    found = Results(1, "", model, data, {}, environment, [], share(90, images), [], [], {})
    found = replace(found, checks=[Check("answers", "It gives several answers", True)])
    return replace(found, robust_accuracy=[replace(r, status=status_of(r, found)) for r in rows])


@pytest.mark.parametrize(
    ("entry", "status"),
    [
        (row("sdf", 50), Status.ESTIMATE),
        (row("sdf", 0), Status.PUBLISH),
        (row("autoattack++", 50), Status.ESTIMATE),
        (row("rand", 50), Status.ESTIMATE),
        (row("auto", 50), Status.CHECKED),
        (row("auto", 50, skipped=tuple(STANDARD)), Status.ESTIMATE),
        (row("autoattack", 50, survivors_attacked=STANDARD), Status.PUBLISH),
        (row("autoattack", 50, survivors_attacked=STANDARD | {"square": 49}), Status.CHECKED),
        (row("autoattack", 50, worst=40, survivors_attacked=STANDARD), Status.TOO_HIGH),
    ],
)
def test_status(entry, status):
    assert status_of(replace(entry, samples=1000), results(images=1000)) == status


def test_results_with_no_checklist_are_estimates():
    assert status_of(row("auto", 50), replace(results(), checks=[])) == Status.ESTIMATE


@pytest.mark.parametrize(
    ("images", "available", "is_enough"), [(999, 5000, False), (360, 360, True), (100, 100, False)]
)
def test_a_figure_to_publish_needs_many_images_or_a_whole_split(images, available, is_enough):
    full = row("autoattack", 50, images=images, survivors_attacked=STANDARD)
    found = results(full, images=images, available=available)
    assert (found.robust_accuracy[0].status == Status.PUBLISH) == is_enough


@pytest.mark.parametrize("quick", [40, 86])
def test_the_verdict_is_the_strongest_suite_s(quick):
    robust = headlines(results(row("sdf", quick, worst=40), row("auto", 40)))[1]
    assert (robust.figure, robust.status) == ("40.0%", Status.CHECKED)
    assert robust.note.startswith("Suite auto,")


def test_advice_names_only_what_is_missing():
    assert "--suite auto autoattack --samples 1000" in advice(results(row("auto", 40)))
    full = row("autoattack", 50, survivors_attacked=STANDARD)
    assert "--suite" not in advice(results(full))
    assert not advice(results(replace(full, samples=1000), images=1000))


def test_advice_can_be_followed():
    assert advice(results(row("auto", 40), available=360)).endswith("--samples 360.")
    assert "--samples" not in advice(results(row("auto", 40), available=100))


def test_the_terminal_gives_the_verdict_first_and_once(capsys):
    print_results(results(row("sdf", 41, worst=40), row("auto", 40)), {})
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    lines = [line for line in lines if line.strip("─")]
    assert lines[0] == "The verdict on [b]mine, for test images of digits"
    assert lines[3] == "Robust at l2 0.5 checked 40.0% 30.9 to 49.8 100"
    assert [line for line in lines if "%" in line] == lines[1:4] and "Checked: " in lines[5]
