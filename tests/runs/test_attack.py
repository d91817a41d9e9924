import re

import numpy as np
import pytest
import torch
from PIL import Image

from sdf_at.cli import main
from tests.helpers import Function, classify, linear, small_cnn

MODEL = "tests.helpers:small_cnn"


def pixels(path):
    return torch.from_numpy(np.array(Image.open(path)))[None, None] / 255


@pytest.fixture
def picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    noise = np.random.default_rng(0).integers(256, size=(8, 8), dtype=np.uint8)
    Image.fromarray(noise).save("cat.png")
    return tmp_path / "cat.png"


@pytest.mark.parametrize("norm", ["l2", "linf"])
def test_the_file_fools_the_model_at_the_printed_distance(picture, capsys, norm):
    assert main(["attack", MODEL, "cat.png", "--norm", norm, "--budget", "10"]) == 0
    image, example = pixels(picture), pixels("adversarial/cat-adversarial.png")
    before, after = (int(classify(small_cnn(), one)) for one in (image, example))
    printed = capsys.readouterr().out
    assert before != after and f"class {before} becomes class {after}" in printed
    distance = (example - image).norm() if norm == "l2" else (example - image).abs().max() * 255
    said = float(re.search(r"distance ([\d.]*\d)", printed)[1])
    assert said == pytest.approx(float(distance), rel=5e-3)
    view = Image.open("adversarial/cat-view.png")
    assert view.width > 3 * 256 and "becomes" in view.text["Description"]


def test_targets_and_nothing_is_replaced(picture, tmp_path):
    Image.open(picture).resize((40, 30)).convert("RGB").save("cat.jpg")
    (tmp_path / "cat-view.png").write_text("mine")
    target = (int(classify(small_cnn(), pixels(picture))) + 1) % 5
    flags = ["--output", ".", "--image_size", "8", "--budget", "20", "--target", str(target)]
    assert main(["attack", MODEL, "cat.png", "cat.jpg", *flags]) == 0
    assert (tmp_path / "cat-view.png").read_text() == "mine"
    for name in ("cat-2-adversarial.png", "cat-3-adversarial.png"):
        assert pixels(name).shape[2:] == (8, 8) and classify(small_cnn(), pixels(name)) == target


def masked():
    inner = linear(64, 3)
    return Function(lambda images: inner(images.round()))


def test_a_failure_writes_nothing(picture, tmp_path, capsys):
    assert main(["attack", f"{__name__}:masked", "cat.png", "--budget", "3"]) == 1
    assert "no proof" in capsys.readouterr().out and not list(tmp_path.glob("adversarial/*"))


def test_bad_input_stops_it_before_any_work(picture, tmp_path, fails):
    (tmp_path / "text.png").write_text("no picture")
    Image.new("L", (9, 9)).save("larger.png")
    assert "missing" in fails("attack", MODEL, "cat.png", "dog.png")
    assert "not a readable image" in fails("attack", MODEL, "cat.png", "text.png")
    assert "no class 'cow'" in fails("attack", MODEL, "cat.png", "--target", "cow")
    assert "--image_size" in fails("attack", f"{__name__}:masked", "larger.png")
    assert not (tmp_path / "adversarial").exists()


def test_the_shipped_model_gets_cifar_sized_pictures_and_names_its_classes(picture, capsys):
    assert main(["attack", "wrn-10-4-sdf", "cat.png", "--target", "Ship", "--budget", "10"]) == 0
    assert Image.open("adversarial/cat-adversarial.png").size == (32, 32)
    assert "becomes ship" in capsys.readouterr().out
