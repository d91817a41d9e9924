"""`evaluate` on other people's checkpoints: the guesses are tried, and reach every output."""

import json

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits

from sdf_at.cli import main
from sdf_at.models import WideResNet, load_model
from tests.models import layouts
from tests.models.files import carded, saved

QUICK = ["--measure", "robust_accuracy", "--norms", "l2", "--l2", "0", "--suite", "sdf"]


def evaluate(folder, *arguments):
    assert main(["evaluate", *map(str, arguments), *QUICK, "--output", str(folder)]) == 0
    return json.loads((folder / "results.json").read_text())


def test_bare_weights_get_their_true_accuracy_and_the_guess_is_told(shared, tmp_path, capsys):
    shipped, data = load_model("wrn-10-4-sdf"), ["--data.root", shared / "data" / "cifar10"]
    file = saved(layouts.timm(shipped.network, None, None), tmp_path)
    results = evaluate(tmp_path / "out", file, *data, "--samples", 50)
    assert results["model"]["std"] == pytest.approx(shipped.card.std, abs=1e-3)
    assert results["clean"]["accuracy"] > 0.7
    shown, page = capsys.readouterr(), (tmp_path / "out" / "report.html").read_text()
    for text in (" ".join(results["warnings"]), shown.err + shown.out, page):
        assert all(part in text for part in ("Chose mean 0.4914", "state_dict_ema", "activation"))


def test_a_card_s_unknown_data_set_is_refused(tmp_path, fails):
    file = carded(tmp_path, WideResNet(10, 1).state_dict(), dataset="elsewhere")
    assert "elsewhere" in fails("evaluate", file)


def test_nothing_is_chosen_on_the_images_that_are_scored(tmp_path):
    """A normalisation would make this model right, but there are only test images to show it."""
    digits = load_digits()
    images, labels = (digits.images * 15).astype(np.uint8)[:300], digits.target[:300]
    pixels = (torch.tensor(images).flatten(1) / 255 - 0.5) / 0.5
    means = torch.stack([pixels[labels == label].mean(0) for label in range(10)])
    file = saved({"1.weight": means, "1.bias": -means.square().sum(1) / 2}, tmp_path)
    model = [file, "--architecture", "tests.helpers:linear,inputs=64,classes=10", "--samples", 20]
    np.savez(tmp_path / "test.npz", x_test=images, y_test=labels)
    results = evaluate(tmp_path / "a", *model, "--data.root", tmp_path / "test.npz")
    assert results["model"]["mean"] is None
    assert any("no training or validation images" in text for text in results["warnings"])

    np.savez(
        tmp_path / "all.npz", x_train=images[20:], y_train=labels[20:], x_test=images, y_test=labels
    )
    results = evaluate(tmp_path / "b", *model, "--data.root", tmp_path / "all.npz")
    assert results["model"]["mean"] is not None
