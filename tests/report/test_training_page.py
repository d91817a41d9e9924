import html
import re
import shutil
from dataclasses import replace

import pytest
import torch

from sdf_at.evaluation import Accuracy, Radius
from sdf_at.report import read_results, write_training_page
from sdf_at.report.run_files import PHASE, read_curves
from sdf_at.report.training_charts import TrainingCharts
from tests.helpers import train


def text_of(page):
    return " ".join(html.unescape(re.sub(r"(?s)<style.*</style>|<.*?>", " ", page)).split())


def page_with(tiny_run, folder, results, log=None):
    folder.mkdir(exist_ok=True)
    for name in ("config.yaml", "metrics.csv"):
        shutil.copy(tiny_run / name, folder)
    if log is not None:
        (folder / "metrics.csv").write_text(log)
    write_training_page(folder / "report.html", folder / "metrics.csv", results, results and [])
    return (folder / "report.html").read_text()


def test_robustness_comes_first_then_the_recipe_and_the_rest(tiny_run):
    text = text_of((tiny_run / "report.html").read_text())
    best = torch.load(tiny_run / "best.ckpt", weights_only=True)["epoch"] + 1
    parts = ["Clean accuracy", "Robust at l2 0.5", f"epoch {best} of 4 was the best"]
    parts += ["Robustness on validation", "On test images", "Checklist", "Recipe", "The adversary"]
    places = [text.rindex(part) if part == "The adversary" else text.index(part) for part in parts]
    assert places == sorted(places) and text.count("before the adversarial phase") == 2
    assert "SuperDeepFool(budget=2" in text and "train/" not in text and "val/" not in text
    assert "Clean, on 32 images" in text


def test_curves_are_in_epochs_and_examples_have_their_own(tiny_run):
    curves = read_curves(tiny_run / "metrics.csv")
    assert list(curves["val/l2/robust_accuracy"]) == [1, 2, 3, 4]
    assert list(curves["train/learning_rate"]) == [step / 4 for step in range(1, 17)]
    charts = TrainingCharts(curves, Radius("l2", 0.5), {})
    lines = {line.label: len(line.points) for line in charts.sections()["Training"][0].series}
    assert lines["Clean training images"] == lines["Adversarial examples"] == 2
    assert charts.attacked_epochs == [3, 4]


def test_the_headline_is_the_worst_case_at_the_threat_model(tiny_run, tmp_path):
    def row(suite, epsilon, count, worst):
        own, least = (Accuracy.of(torch.arange(100) < one) for one in (count, worst))
        names = {"suite": suite, "suite_name": suite, "quick": suite == "sdf"}
        return replace(first, **vars(own), **names, epsilon=epsilon, worst_case=least)

    results = read_results(tiny_run)
    first = results.robust_accuracy[0]
    rows = [row("sdf", 0.5, 90, 40), row("apgd", 0.3, 70, 70), row("apgd", 0.5, 50, 40)]
    results = replace(results, robust_accuracy=rows, warnings=["<b>A guess</b>"])
    text = text_of(page := page_with(tiny_run, tmp_path / "<i>", results))
    assert "Robust at l2 0.5 40.0%" in text and "apgd and the other attacks here" in text
    assert "<b>A guess</b>" in text and "<i>" not in page


@pytest.mark.parametrize(
    "rows", ["", "0,0,,0.5\n", "3,0,0,nan\n3,0,,inf\n", "3,0,0,text\n", "3,0,1,0\n7,1,1,0"]
)
def test_a_run_that_stopped_early_or_logged_odd_values_has_a_page(tiny_run, tmp_path, rows):
    log = f"step,epoch,train/adversarial_phase,val/l2/median_distance\n{rows}"
    text = text_of(page_with(tiny_run, tmp_path, None, log))
    assert "Continue it with --resume" in text and "Recipe" in text


@pytest.mark.parametrize(
    ("key", "scale"), [("val/accuracy", 100), ("val/loss", 1), ("train/learning_rate", 1)]
)
@pytest.mark.parametrize("values", [[0], [0.1, 0.1], [-0.3, -0.2], [1e-12, 0.1], [-1, 3e9], [0, 1]])
def test_every_point_lies_inside_its_chart(values, key, scale):
    curve = dict(enumerate(values, 1))
    charts = TrainingCharts({key: curve, PHASE: dict.fromkeys(curve, 0)}, Radius("l2", 0.5), {})
    (chart,) = filter(None, charts.sections()["Training"])
    (axes,) = chart.figure().axes
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    assert all(left <= x <= right and bottom <= scale * y <= top for x, y in curve.items())
    labels = [label.get_text() for label in axes.get_yticklabels()]
    assert len(set(labels)) == len(labels) >= 2


def test_nothing_is_called_robust_that_was_not_measured(tmp_path, capsys):
    train(tmp_path, "--model.adversarial.epochs=0", "--callbacks.minimum_norm.samples=0")
    said = capsys.readouterr().out + text_of((tmp_path / "report.html").read_text())
    assert "best.ckpt" in said and not re.search("(?i)most robust|robust(ness)? (at|on)", said)
