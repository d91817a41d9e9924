import html
import re
import shutil

import pytest
import torch

from sdf_at.report import Column, Figure, Scores, read_scores, write_training_page
from sdf_at.report.charts import BOTTOM, LEFT, RIGHT, TOP, Epochs, Line, lay_out
from sdf_at.report.training_charts import TrainingCharts
from sdf_at.report.training_log import read_curves


def text_of(page):
    return " ".join(html.unescape(re.sub(r"(?s)<style.*</style>|<.*?>", " ", page)).split())


def page_with(tiny_run, folder, scores, log=None):
    folder.mkdir(exist_ok=True)
    for name in ("config.yaml", "metrics.csv"):
        shutil.copy(tiny_run / name, folder)
    if log is not None:
        (folder / "metrics.csv").write_text(log)
    write_training_page(folder / "report.html", folder / "metrics.csv", scores)
    return (folder / "report.html").read_text()


def test_robustness_comes_first_then_the_recipe_and_the_rest(tiny_run):
    text = text_of((tiny_run / "report.html").read_text())
    best = torch.load(tiny_run / "best.ckpt", weights_only=True)["epoch"] + 1
    parts = ["Robust accuracy, l2 0.5", "Clean accuracy", f"{best} of 4 Best epoch"]
    parts += ["Robustness on validation", "On test images, before", "Recipe", "The adversary"]
    places = [text.index(part) for part in parts]
    assert places == sorted(places) and text.count("95% interval:") == 2
    assert "SuperDeepFool(budget=2" in text and "train/" not in text and "val/" not in text
    counts = [f.value for f in read_scores(tiny_run).columns[0].figures if f.key == "samples"]
    assert counts == [32]


def test_curves_are_in_epochs_and_examples_have_their_own(tiny_run):
    curves = read_curves(tiny_run / "metrics.csv")
    assert list(curves["val/l2/robust_accuracy"]) == [1, 2, 3, 4]
    assert list(curves["train/learning_rate"]) == [step / 4 for step in range(1, 17)]
    charts = TrainingCharts(curves, "l2", None)
    lines = {line.label: len(line.dots) for line in charts.sections()["Training"][0].lines}
    assert lines["Clean training images"] == lines["Adversarial examples"] == 2
    assert charts.epochs.adversarial_from == 2


@pytest.mark.parametrize(
    ("estimate", "headline"),
    [
        (0.9, "50.0% Robust accuracy, l2 0.5 (autoattack) 95% interval: 40.4 to 59.6"),
        (0.4, "40.0% Robust accuracy, l2 0.5 (sdf)"),
    ],
)
def test_the_headline_is_the_lowest_at_the_usual_radius(tiny_run, tmp_path, estimate, headline):
    figures = [
        Figure("l2/robust_accuracy", "Robust accuracy, l2 0.5 (sdf)", estimate, True),
        Figure("autoattack/l2_samples", "", 100),
        Figure("autoattack/l2_0.3", "Robust accuracy, l2 0.3 (autoattack)", 0.7, True),
        Figure("autoattack/l2_0.5", "Robust accuracy, l2 0.5 (autoattack)", 0.5, True),
    ]
    scores = Scores(1, "", [Column("Trained", figures)], ["<b>A guess</b>"])
    text = text_of(page := page_with(tiny_run, tmp_path / "<i>", scores))
    assert f"<b>A guess</b> {headline}" in text
    assert "<i>" not in page


@pytest.mark.parametrize(
    "rows", ["", "0,0,,0.5\n", "3,0,0,nan\n3,0,,inf\n", "3,0,0,text\n", "3,0,1,0\n7,1,1,0"]
)
def test_a_run_that_stopped_early_or_logged_odd_values_has_a_page(tiny_run, tmp_path, rows):
    log = f"step,epoch,train/adversarial_phase,val/l2/median_distance\n{rows}"
    text = text_of(page_with(tiny_run, tmp_path, None, log))
    assert "Continue it with --resume" in text and "Recipe" in text


@pytest.mark.parametrize("scale", ["share", "linear", "log"])
@pytest.mark.parametrize("values", [[0], [0.1, 0.1], [-0.3, -0.2], [1e-12, 0.1], [-1, 3e9], [0, 1]])
def test_every_point_lies_inside_its_chart(values, scale):
    line = Line("", "red", dict(enumerate(values, 1)))
    chart = lay_out("", "", [line], Epochs(len(values), None, None), scale)
    assert all(LEFT <= x <= RIGHT and TOP <= y <= BOTTOM for x, y, _ in chart.lines[0].dots)
    assert len({label for _, label in chart.y_ticks}) == len(chart.y_ticks) >= 2
