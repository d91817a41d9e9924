"""A data set has one scale, and loses no channel unasked."""

import json

import numpy as np
import pytest
import torch
from PIL import Image
from sklearn.datasets import load_digits

import sdf_at
from sdf_at import InputError
from sdf_at._core.errors import NotStatedError
from sdf_at.cli import main
from sdf_at.data import ImageData
from sdf_at.models import Card, load_model
from tests.data.readers.test_reading import everything, read
from tests.data.test_stable_splits import card_of, opened
from tests.helpers import linear, resume, train

LEVELS = np.random.default_rng(0).random((40, 8, 8))
LEVELS[::2] /= 20  # One class is dark.
LEVELS[1, 0, 0] = 1
LABELS = np.arange(40) % 2
SHORT = ["--model.clean.epochs=1", "--model.adversarial.epochs=0", "--data.workers=0"]
SHORT += ["--data.validation=null", "--callbacks.minimum_norm.samples=0"]


def as_array(root, images):
    np.savez(root / "set.npz", images=images, labels=LABELS)
    return root


def as_pictures(root, images):
    for number, image in enumerate(images):
        (root / "ab"[number % 2]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(root / "ab"[number % 2] / f"{number}.tif")
    return root


def assert_holds_the_levels(splits, tolerance=1 / 255):
    images, labels = everything(splits.pool)
    for label in (0, 1):
        assert abs(images[labels == label].mean() - LEVELS[label::2].mean()) < tolerance


@pytest.mark.parametrize(
    ("store", "dtype", "white"),
    [
        (as_array, "f8", 1),
        (as_array, "f4", 255),
        (as_array, "i8", 255),
        (as_array, "u2", 65535),
        (as_pictures, "u2", 65535),
        (as_pictures, "f4", 1),
    ],
)
def test_a_plain_scale_is_taken(tmp_path, store, dtype, white):
    assert_holds_the_levels(read(store(tmp_path, (LEVELS * white).astype(dtype))))


@pytest.mark.parametrize(
    ("store", "dtype", "white"),
    [
        (as_array, "f8", 16),
        (as_array, "u1", 16),
        (as_array, "f4", 100),
        (as_array, "f4", 1 / 255),
        (as_array, "i2", 1023),
        (as_pictures, "u2", 4095),
        (as_pictures, "u2", 255),
        (as_pictures, "f4", 4000),
    ],
)
def test_any_other_is_asked_for(tmp_path, store, dtype, white):
    root = store(tmp_path, (LEVELS * white).astype(dtype))
    with pytest.raises(NotStatedError, match="scale="):
        read(root)
    assert_holds_the_levels(read(root, scale=white), 1 / 255 + (dtype[0] != "f") / white)
    with pytest.raises(NotStatedError, match="above the scale"):
        read(root, scale=white / 2)


def test_scales_that_cannot_be_meant_are_refused(tmp_path):
    with pytest.raises(InputError, match="8-bit"):
        read(as_array(tmp_path, np.uint8(LEVELS * 255)), scale=4095)
    with pytest.raises(InputError, match=r"data\.scale"):
        ImageData("digits", scale=16).describe()
    np.savez(
        tmp_path / "set.npz", x_train=LEVELS * 255, x_test=LEVELS, y_train=LABELS, y_test=LABELS
    )
    with pytest.raises(InputError, match="one scale"):
        read(tmp_path)


def test_extra_images_are_on_the_real_scale_or_a_plain_one(tmp_path):
    def brightest(white):
        np.savez(extra := tmp_path / "extra.npz", images=LEVELS[:, ::-1] * white, labels=LABELS)
        data = opened(
            tmp_path / "set.npz", scale=16, extra=str(extra), extra_share=1, batch_size=30
        )
        return (
            data.train_dataloader()
            .extra.draw(999, torch.Generator())
            .batch(torch.arange(999))[0]
            .max()
        )

    as_array(tmp_path, LEVELS * 16)
    assert [brightest(white) for white in (16, 1, 255)] == [1, 1, 1]
    with pytest.raises(InputError, match=r"data\.extra has values up to 1000"):
        brightest(1000)


def test_the_model_meets_new_pictures_on_its_own_scale(tmp_path):
    root = as_pictures(tmp_path / "set", np.uint16(LEVELS * 4095))
    run = train(tmp_path / "run", f"--data.root={root}", "--data.scale=4095", *SHORT)
    model, dark = load_model(run), root / "a" / "0.tif"
    assert model.card.scale == 4095
    resume(run)
    seen = everything(read(dark, "test", model.card).pool)[0]
    assert (seen - torch.tensor(LEVELS[0])).abs().max() < 1 / 255
    assert main(["attack", str(run), str(dark), f"--output={tmp_path}/out"]) in (0, 1)
    for written in (tmp_path / "out").glob("*-adversarial.png"):  # It is 8-bit.
        again = everything(read(written, "test", model.card).pool)[0]
        assert torch.equal(again[0, 0], torch.tensor(np.array(Image.open(written))) / 255)


def test_an_older_run_keeps_the_scale_that_it_had_for_its_own_data_only(tmp_path):
    own = as_pictures(tmp_path / "own", np.uint16(LEVELS * 4095))
    card = card_of(opened(own, scale=4095))
    assert card.scale is None
    for purpose in ("resume", "test"):
        assert_holds_the_levels(read(own, purpose, card))
    with pytest.raises(NotStatedError):
        read(as_pictures(tmp_path / "other", np.uint16(LEVELS[:, ::-1] * 4095)), "test", card)
    oldest = Card.from_stored({"format": 2, "class_names": ["a", "b"], "pool": 40})
    assert everything(read(own, "test", oldest).pool)[0].max() == 16 / 255


def digits_model():
    return linear(64, 10)


def test_the_command_and_python_take_the_same_scale(tmp_path, fails):
    digits, root = load_digits(), tmp_path / "digits.npz"
    images = np.uint8(digits.images[:30])
    labels = digits_model()(torch.tensor(images) / 16).argmax(1)
    np.savez(root, x_test=images, y_test=labels)
    command = ["evaluate", f"{__name__}:digits_model", f"--data.root={root}", "--threat=l2:0"]
    command += ["--measure=robust_accuracy", f"--output={tmp_path}/out"]
    assert "--data.scale 16" in fails(*command)
    assert main([*command, "--data.scale=16"]) == 0
    assert json.loads((tmp_path / "out" / "results.json").read_text())["clean"]["accuracy"] == 1
    options = {"measure": "robust_accuracy", "threat": "l2:0", "progress": False}
    with pytest.raises(NotStatedError, match="scale=16"):
        sdf_at.evaluate(digits_model(), images, labels, **options)
    for given in (images, images * 1.0):
        report = sdf_at.evaluate(digits_model(), given, labels, scale=16, **options)
        assert report.results.clean.accuracy == 1


INK = np.zeros((40, 8, 8, 4), np.uint8)
INK[..., 3] = LEVELS * 255


def test_a_fourth_band_stays_unless_it_is_constant(tmp_path):
    assert_holds_the_levels(
        read(as_array(tmp_path, np.uint8(LEVELS * 255)[..., None].repeat(4, 3)))
    )
    assert read(as_array(tmp_path, INK)).pool.shape == (4, 8, 8)
    assert read(as_array(tmp_path, INK[..., ::-1])).pool.shape == (3, 8, 8)


def test_transparency_is_asked_about_and_stays_answered_for_the_run(tmp_path):
    canvas = INK.copy()
    canvas[..., 0] = INK[::-1, ..., 3]
    with pytest.raises(NotStatedError, match="transparency"):
        opened(as_pictures(tmp_path, canvas))
    kept = everything(read(tmp_path, channels=4).pool)[0]
    assert abs(kept[:, 3].mean() - LEVELS.mean()) < 1 / 255
    card = card_of(opened(tmp_path, channels=3))
    assert everything(read(tmp_path, "test", card).pool)[0].shape == (40, 3, 8, 8)


def test_colour_is_not_made_grey_unasked(tmp_path):
    colour = np.uint8(LEVELS * 255)[..., None] * np.uint8([1, 0, 0])
    as_pictures(tmp_path / "train", np.uint8(LEVELS * 255)), as_pictures(tmp_path / "test", colour)
    assert read(tmp_path).test.shape == (3, 8, 8)

    def for_a_grey_model(**options):
        data = ImageData(root=str(tmp_path), **options).for_model(None, 1.0, "bilinear", channels=1)
        data.setup("fit")
        return data.describe().shape

    with pytest.raises(NotStatedError, match="channels=1"):
        for_a_grey_model()
    assert for_a_grey_model(channels=1) == (1, 8, 8)


def test_huge_pictures_and_sizes_are_refused_at_once(tmp_path, fails):
    (tmp_path / "a").mkdir()
    Image.new("1", (4000, 3000)).save(tmp_path / "a" / "0.png")
    with pytest.raises(NotStatedError, match="image_size"):
        read(tmp_path)
    assert "--data.image_size" in fails("evaluate", "mnist-l2", "--data.image_size=100000")
    with pytest.raises(InputError, match=r"--data\.image_size"):
        ImageData("digits", image_size=4000).describe()


def test_no_data_set_is_assumed(fails):
    assert "--data.dataset digits" in fails("evaluate", f"{__name__}:digits_model")
