from dataclasses import replace

import pytest
import torch

from sdf_at.evaluation import Accuracy, Results, RobustAccuracy
from sdf_at.evaluation.records import DataRecord, Environment, ModelRecord
from sdf_at.report import print_results
from sdf_at.report.status import Status, advice, headlines, status_of


def share(correct, samples=100):
    return Accuracy.of(torch.arange(samples) < correct)


def row(suite, correct, worst=None, **fields):
    defaults = {"norm": "l2", "epsilon": 0.5, "reused": 0, "seconds": 1.0, "broken_by": {}}
    defaults |= {"forwards": 0.0, "backwards": 0.0, "worst_case": share(worst or correct)}
    return RobustAccuracy(
        **vars(share(correct)), suite=suite, **{"suite_name": suite} | defaults | fields
    )


def results(*rows):
    model = ModelRecord("[b]mine", "mine.pt", "", 1, None, None, None)
    data, environment = DataRecord("digits", "test", ""), Environment("", "cpu", 1, {})
    return Results(1, "", model, data, {}, environment, [], share(90), list(rows), [], {})


@pytest.mark.parametrize(
    ("entry", "status"),
    [
        (row("sdf", 50), Status.ESTIMATE),
        (row("autoattack++", 50), Status.ESTIMATE),
        (row("rand", 50), Status.ESTIMATE),
        (row("rand", 50, draws=50), Status.PUBLISH),
        (row("auto (reduced)", 50, suite_name="auto", reduced=True), Status.CHECKED),
        (row("autoattack", 50), Status.PUBLISH),
        (row("autoattack", 50, worst=40), Status.TOO_HIGH),
    ],
)
def test_status(entry, status):
    assert status_of(entry) == status


@pytest.mark.parametrize("quick", [40, 86])
def test_the_verdict_is_the_strongest_suite_s(quick):
    robust = headlines(results(row("sdf", quick, worst=40), row("auto", 40)))[1]
    assert (robust.figure, robust.status) == ("40.0%", Status.CHECKED)
    assert robust.note.startswith("Suite auto,")


def test_advice_names_only_what_is_missing():
    assert "--suite auto autoattack --samples 1000" in advice(results(row("auto", 40)))
    full = results(row("autoattack", 40))
    assert "--suite" not in advice(full) and not advice(replace(full, clean=share(900, 1000)))


def test_the_terminal_names_the_subject_and_explains_its_words(capsys):
    auto = row("auto", 40, attacked={"sdf-20": 90, "square": 7}, broken_by={"sdf-20": 50})
    print_results(results(row("sdf", 41, worst=40), auto), {})
    text = capsys.readouterr().out
    assert "[b]mine on the first 100 test images of digits" in text and "0/0" not in text
    assert all(words in text for words in ("Suite sdf: ", "Too high: ", "90 (50)", "7 (0)"))
