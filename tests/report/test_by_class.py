import csv
import re

import torch

import sdf_at
from sdf_at.report import read_results
from tests.helpers import Function


def evaluated(classes, labels, margins, folder, **options):
    """Each feature is a class's logit, and the next class trails the true one by `margins`."""
    rows, images = torch.arange(len(labels)), torch.zeros(len(labels), classes)
    images[rows, labels], images[rows, (labels + 1) % classes] = 0.8, 0.8 - margins
    options = {"threat": "linf:0.1", "suite": "sdf", "measure": "robust_accuracy"} | options
    report = sdf_at.evaluate(Function(lambda x: 10 * x), images, labels, progress=False, **options)
    report.save(folder)
    return report.results, (folder / "report.html").read_text()


def test_each_class_and_what_its_examples_turn_into(tmp_path):
    labels = torch.arange(12) % 3
    margins = torch.tensor([0.5, 0.1, 0.5] * 2 + [0.5, 0.1, 0.1] + [0.5, -0.1, 0.5])
    results, page = evaluated(3, labels, margins, tmp_path, batch_size=5, linf=[0.01, 0.3])
    assert [(one.samples, one.correct) for one in results.classes] == [(4, 4), (4, 3), (4, 4)]
    (by_class,) = filter(None, (row.by_class for row in results.robust_accuracy))
    assert by_class.robust == [4, 0, 3] and by_class.confusions == [(1, 2, 3), (2, 0, 1)]
    assert "Worst class, robust at linf 0.1: 1, with 0.0% (4 images" in page
    assert "Worst class, clean: 1, with 75.0%" in page
    assert read_results(tmp_path).robust_accuracy == results.robust_accuracy
    with (tmp_path / "classes.csv").open() as file:
        assert list(csv.reader(file))[2] == ["1", "1", "4", "3", "0", "2 (3)"]


def test_a_thousand_classes_stay_readable(tmp_path):
    labels = torch.arange(0, 1000, 20)
    results, page = evaluated(1000, labels, torch.where(labels < 300, 0.1, 0.5), tmp_path)
    shown = page[page.index("By class") : page.index("<details>")]
    assert len(re.findall("<tr>", shown)) == 11 and "The 10 worst of 50 classes" in shown
    assert "level with 14 more" in shown and "largely chance" in shown
    assert "950 of the 1,000 classes have no image" in shown and len(results.classes) == 1000


def test_uneven_classes_get_a_balanced_accuracy(tmp_path):
    labels = (torch.arange(60) < 6).long()
    _, page = evaluated(2, labels, torch.where(labels == 1, 0.1, 0.5), tmp_path / "uneven")
    assert "clean 100.0%, robust at linf 0.1 50.0%" in page
    few = torch.tensor([0, 0, 0, 1])  # As a draw from even classes may be.
    assert "Balanced" not in evaluated(2, few, torch.full((4,), 0.5), tmp_path / "few")[1]
