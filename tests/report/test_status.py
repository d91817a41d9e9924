from dataclasses import replace

import pytest
import torch

from sdf_at.evaluation import Accuracy, Results, RobustAccuracy, Status, status_of
from sdf_at.evaluation.records import DataRecord, Environment, ModelRecord
from sdf_at.report import print_results
from sdf_at.report.status import advice, headlines

STANDARD = dict.fromkeys(["apgd-ce", "apgd-t", "fab-t", "square"], 50)


def share(correct, samples=100):
    return Accuracy.of(torch.arange(samples) < correct)


def row(suite, correct, worst=None, **fields):
    defaults = {"norm": "l2", "epsilon": 0.5, "reused": 0, "seconds": 1.0, "broken_by": {}}
    defaults |= {
        "forwards": 0.0,
        "backwards": 0.0,
        "worst_case": share(correct if worst is None else worst),
    }
    return RobustAccuracy(
        **vars(share(correct)), suite=suite, **{"suite_name": suite} | defaults | fields
    )


def results(*rows, images=100, asked=100):
    model = ModelRecord("[b]mine", "mine.pt", "", 1, None, None, None)
    data, environment = DataRecord("digits", "test", ""), Environment("", "cpu", 1, {})
    found = Results(
        1, "", model, data, {"samples": asked}, environment, [], share(90, images), [], [], {}
    )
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
    assert status_of(entry, results(images=1000)) == status


@pytest.mark.parametrize(
    ("images", "asked", "is_enough"), [(999, 999, False), (360, 1000, True), (100, 1000, False)]
)
def test_a_figure_to_publish_needs_many_images_or_a_whole_split(images, asked, is_enough):
    found = results(row("autoattack", 50, survivors_attacked=STANDARD), images=images, asked=asked)
    assert (found.robust_accuracy[0].status == Status.PUBLISH) == is_enough


@pytest.mark.parametrize("quick", [40, 86])
def test_the_verdict_is_the_strongest_suite_s(quick):
    robust = headlines(results(row("sdf", quick, worst=40), row("auto", 40)))[1]
    assert (robust.figure, robust.status) == ("40.0%", Status.CHECKED)
    assert robust.note.startswith("Suite auto,")


def test_advice_names_only_what_is_missing():
    assert "--suite auto autoattack --samples 1000" in advice(results(row("auto", 40)))
    full = row("autoattack", 50, survivors_attacked=STANDARD)
    assert "--suite" not in advice(results(full)) and not advice(results(full, images=1000))


def test_the_terminal_names_the_subject_and_explains_its_words(capsys):
    auto = row("auto", 40, attacked={"sdf-20": 90, "square": 7}, broken_by={"sdf-20": 50})
    print_results(results(row("sdf", 41, worst=40), auto), {})
    text = capsys.readouterr().out
    assert "[b]mine on the first 100 test images of digits" in text and "0/0" not in text
    assert all(words in text for words in ("Suite sdf: ", "Too high: ", "90 (50)", "7 (0)"))
