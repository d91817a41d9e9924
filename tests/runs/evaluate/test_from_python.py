import copy
import html
import json
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import sdf_at
from sdf_at import InputError
from sdf_at.attacks import superdeepfool
from sdf_at.evaluation import minimum_norm
from sdf_at.models import Card, Classifier
from tests.helpers import classify, closed_form, linear, same_weights, small_cnn
from tests.runs.evaluate.test_evaluate import evaluate as command, samples

BYTES = torch.randint(256, (11, 1, 8, 8), generator=torch.Generator().manual_seed(0)).byte()
IMAGES = BYTES / 255
LABELS = classify(small_cnn(), IMAGES)
QUICK = {"threat": "l2:0.5", "attacks": "sdf-3", "measure": "minimum_norm", "progress": False}
evaluate = partial(sdf_at.evaluate, batch_size=4, **QUICK)


@pytest.fixture(scope="module")
def report():
    return sdf_at.evaluate(
        small_cnn(), IMAGES, LABELS, threat="l2:0.1", attacks="sdf-3", suite="sdf", name="<b>"
    )


def test_it_is_the_commands_report(report, tmp_path):
    np.savez(tmp_path / "data.npz", images=IMAGES, labels=LABELS)
    flags = ["--data.root", tmp_path / "data.npz", "--threat", "l2:0.1", "--attacks", "sdf-3"]
    flags += ["--suite", "sdf"]
    expected = command("tests.helpers:small_cnn", tmp_path / "command", *flags)
    folder = report.save(str(tmp_path / "new" / "python"))
    saved = json.loads((folder / "results.json").read_text())
    assert (
        saved.keys() == expected.keys() and saved["settings"].keys() == expected["settings"].keys()
    )
    assert all(saved[key]["sha256"] == expected[key]["sha256"] for key in ("model", "data"))
    for ours, theirs in zip(samples(folder), samples(tmp_path / "command"), strict=True):
        assert (
            ours.keys() == theirs.keys()
            and ours["l2/sdf/0.1/robust"] == theirs["l2/sdf/0.1/robust"]
        )
        assert float(ours["l2/sdf-3"]) == pytest.approx(float(theirs["l2/sdf-3"]), rel=1e-2)
    assert report.save(folder) == folder
    with pytest.raises(InputError, match="would replace"):
        evaluate(small_cnn(), IMAGES, LABELS).save(folder)


def test_it_shows_itself(report):
    shown = report._repr_html_()
    assert "Clean accuracy: 100.0%" in repr(report) and len(repr(report)) < 1000
    assert "Robustness of &lt;b&gt;" in shown and "<style>" not in shown
    assert "<h2>Gallery</h2>" in html.unescape(shown)


PICTURES = [Image.fromarray(image[0].numpy()) for image in BYTES]
FORMS = {
    "bytes": (BYTES, LABELS.tolist()),
    "numpy, channels last": (IMAGES.double().permute(0, 2, 3, 1).numpy(), LABELS.numpy()[:, None]),
    "no channel": (BYTES[:, 0], LABELS),
    "colour": (BYTES.repeat(1, 3, 1, 1), LABELS),
    "dataset": (TensorDataset(IMAGES, LABELS),),
    "loader": (DataLoader(TensorDataset(IMAGES, LABELS, LABELS), 3),),
    "generator": (zip(IMAGES.split(5), LABELS.split(5), strict=True),),
    "pictures": (PICTURES, LABELS),
    "records": ([{"img": one, "label": int(y)} for one, y in zip(PICTURES, LABELS, strict=True)],),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_data_gives_the_same_images(report, form):
    results = evaluate(small_cnn(), *FORMS[form]).results
    assert results.data.sha256 == report.results.data.sha256 and results.clean.accuracy == 1


def test_samples_reads_no_further():
    def batches():
        yield IMAGES[:3], LABELS[:3]
        yield IMAGES[3:6], LABELS[3:6]
        raise AssertionError

    assert evaluate(small_cnn(), batches(), samples=5).samples["label"] == LABELS[:5].tolist()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_nothing_of_the_users_is_changed(dtype, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model, images = small_cnn().to(dtype), IMAGES.clone()
    twin, state = copy.deepcopy(model), torch.get_rng_state()
    with torch.inference_mode():
        warnings = " ".join(evaluate(model, images).results.warnings)
    assert ("to float32" in warnings) == (dtype == torch.float16)
    assert same_weights(model.state_dict(), twin.state_dict()) and torch.equal(images, IMAGES)
    assert all(weight.dtype == dtype and weight.requires_grad for weight in model.parameters())
    assert model.training and vars(model).keys() == vars(twin).keys()
    assert torch.equal(torch.get_rng_state(), state) and not list(tmp_path.iterdir())


def test_a_function_of_flat_inputs_with_normalisation():
    model, points = linear(64, 3), IMAGES.flatten(1)
    found = evaluate(lambda x: model(x / 4 + 0.5), points, mean=[0.5], std=[0.25], attacks="sdf-15")
    expected = closed_form(model, points, "l2").tolist()
    assert found.samples["l2/sdf-15"] == pytest.approx(expected, rel=5e-3)
    assert "Gallery" not in found._repr_html_()


def adv_lib_style(model, inputs, labels, targeted=False):
    assert targeted is False
    return superdeepfool(model, inputs, labels, budget=15).adversarial


def test_attacks_as_functions():
    model = linear(64, 3)
    attacks = [
        partial(superdeepfool, budget=15),
        partial(superdeepfool, budget=16),
        adv_lib_style,
        lambda model, x, y, norm: superdeepfool(model, x, y, norm=norm, budget=15).adversarial,
    ]
    found = evaluate(model, IMAGES, attacks=attacks)
    expected = closed_form(model, IMAGES, "l2").tolist()
    assert len(found.results.minimum_norm) == len(attacks) + 1
    for row in found.results.minimum_norm:
        assert found.samples[f"l2/{row.attack}"] == pytest.approx(expected, rel=5e-3)
        assert row.backwards >= 5
    distance = minimum_norm(model, IMAGES, attack=attacks[0], norm="linf").distance
    torch.testing.assert_close(distance, closed_form(model, IMAGES, "linf"), rtol=5e-3, atol=0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"images": IMAGES * 4 - 2}, "Take Normalize out"),
        ({"images": IMAGES[:0]}, "no images"),
        ({"images": "data/cifar"}, "not a path"),
        ({"images": [IMAGES[0], IMAGES[0, :, :4]], "labels": [0, 1]}, "one size"),
        ({"images": TensorDataset(IMAGES, LABELS)}, "its own labels"),
        ({"labels": LABELS[:3]}, r"shape \(11,\)"),
        ({"labels": LABELS - 9}, "classes 0 to 4"),
        ({"labels": ["cat"] * 11}, "labels are numbers"),
        ({"model": nn.Linear}, "a module, a function"),
        ({"model": nn.Linear(3, 3)}, "cannot take images"),
        ({"measure": "speed"}, "measure is"),
        ({"threat": "l3:1"}, "'l2' or 'linf'"),
        ({"l2": "large"}, "a radius"),
        ({"attacks": lambda images, labels: images}, r"takes \(images, labels\)"),
        ({"attacks": lambda model, images, labels: None}, "returned NoneType"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(InputError, match=words):
        evaluate(**{"model": small_cnn(), "images": IMAGES, "labels": LABELS, **options})


def test_importing_the_package_loads_no_torch():
    code = "import sys, sdf_at; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_a_datasets_classes_are_matched_to_the_models_by_name():
    model = Classifier(small_cnn(), Card(class_names=list("abcde")))
    dataset = TensorDataset(IMAGES, 4 - LABELS)
    dataset.classes = list("edcba")
    assert evaluate(model, DataLoader(dataset, 4)).results.clean.accuracy == 1
