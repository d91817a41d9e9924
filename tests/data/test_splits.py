"""Which images are scored, and under which labels."""

import json

import numpy as np
import pyarrow
import pytest
import torch
from PIL import Image
from pyarrow import parquet

from sdf_at import InputError
from sdf_at._core.errors import NotStatedError
from sdf_at.cli import main
from sdf_at.data import ImageData, ImageSet, Stated, in_model_order
from sdf_at.data.seen import split_to_evaluate
from sdf_at.models import Card
from tests.data.readers.test_reading import (
    LABELS,
    PIXELS,
    all_different,
    everything,
    make_folders,
    read,
    write_parquet,
)

SYNSETS = ["n01440764", "n02102040", "n03888257"]


def save_splits(path, **counts):
    arrays, random = {}, np.random.default_rng(0)
    for split, count in counts.items():
        arrays[f"{split}_images"] = random.integers(256, size=(count, 5, 7, 3), dtype=np.uint8)
        arrays[f"{split}_labels"] = np.resize(LABELS, count)
    np.savez(path / "set.npz", **arrays)
    return str(path / "set.npz")


def test_training_validates_on_the_data_s_own_split(tmp_path):
    root = save_splits(tmp_path, train=40, val=7, test=9)
    for options, sizes, recorded in (
        ({}, (40, 7), None),
        ({"validation": 5}, (35, 5), 5),
        ({"own_validation": False}, (36, 4), 4),
    ):
        data = ImageData(root=root, **options)
        data.setup("fit")
        description = data.describe()
        assert (len(data.train_dataloader().dataset), len(data.val_dataloader().dataset)) == sizes
        assert description.validation == recorded and len(description.notes) == bool(options)


@pytest.mark.parametrize(
    ("counts", "is_our_run", "validation", "images"),
    [
        ({"train": 40, "val": 7, "test": 9}, False, None, 7),
        ({"train": 40, "val": 7, "test": 9}, False, 5, 7),
        ({"train": 40, "val": 7, "test": 9}, True, None, 7),
        ({"train": 40, "val": 7, "test": 9}, True, 5, 5),
        ({"train": 40, "val": 7}, False, None, 7),
        ({"train": 40, "val": 7}, True, None, 4),
    ],
)
def test_the_validation_images_to_evaluate(tmp_path, counts, is_our_run, validation, images):
    names = list("012") if is_our_run else None
    card = Card.from_stored({"format": 2, "class_names": names, "validation": validation})
    splits = read(save_splits(tmp_path, **counts))
    assert len(split_to_evaluate(splits, Stated("validation", card), [])) == images


def test_training_images_stand_in_for_a_validation_split_only_on_request(tmp_path):
    splits = read(save_splits(tmp_path, train=40, test=9))
    with pytest.raises(NotStatedError, match="assume_unseen"):
        split_to_evaluate(splits, Stated("validation", Card()), [])
    assert len(split_to_evaluate(splits, Stated("validation", Card(), assume_unseen=True), [])) == 4


def test_test_images_do_not_validate(tmp_path):
    images = np.random.default_rng(0).integers(256, size=(40, 5, 7, 3), dtype=np.uint8)

    def validating(rows):
        parts = {"train": range(20), "val": rows, "test": range(30, 40)}
        arrays = {f"x_{name}": images[part] for name, part in parts.items()}
        np.savez(tmp_path / "a", **arrays, **{f"y_{k}": np.array(v) % 2 for k, v in parts.items()})
        (data := ImageData(root=str(tmp_path))).setup("fit")
        return len(data.val_dataloader().dataset)

    assert validating(range(24, 34)) == 6
    with pytest.raises(NotStatedError, match="own_validation"):
        validating(range(30, 40))


def unlabelled_arrays(root):
    np.savez(root / "a", x_train=PIXELS, y_train=LABELS, x_val=PIXELS, y_val=LABELS, x_test=PIXELS)


def unlabelled_parquet(root, labels=(-1,) * 6):
    for name, column in (("train", LABELS), ("validation", LABELS), ("test", labels or LABELS)):
        write_parquet(path := root / f"{name}.parquet", pyarrow.array(column, "int64"), None)
    if labels is None:
        parquet.write_table(parquet.read_table(path).drop_columns("label"), path)


def tiny_imagenet(root):
    make_folders(root, ["a/images", "b/images"], ["train"])
    make_folders(root, ["images"], ["val", "test"], count=6)
    lines = [f"{index}.png\t{'ba'[index % 2]}\t0\t0\t5\t5\n" for index in range(6)]
    (root / "val" / "val_annotations.txt").write_text("".join(lines))


@pytest.mark.parametrize(
    "make",
    [
        unlabelled_arrays,
        unlabelled_parquet,
        lambda root: unlabelled_parquet(root, [None] * 6),
        lambda root: unlabelled_parquet(root, None),
        tiny_imagenet,
        lambda root: make_folders(make_folders(root, splits=["train", "val"]), [""], ["test"]),
    ],
)
def test_an_unlabelled_test_split_gives_way(tmp_path, make):
    make(tmp_path)
    splits = read(tmp_path)
    assert splits.tests_on_validation and splits.validation is None and len(splits.test) == 6
    assert "has no labels" in splits.notes[0] and "test" in splits.notes[0]


def test_a_folder_s_name_puts_no_file_in_two_splits(tmp_path):
    for name in ("train-0", "train-1", "test-0"):
        write_parquet(tmp_path / "train_test_split" / f"{name}.parquet", LABELS, None)
    splits = read(tmp_path)
    assert (len(splits.train), len(splits.test)) == (12, 6)


def test_a_broken_validation_split_is_refused_where_it_would_be_used(tmp_path):
    make_folders(make_folders(tmp_path), ["bird"], ["val"])
    with pytest.raises(InputError, match="lacks: bird"):
        read(tmp_path)
    for splits in (read(tmp_path, "test"), read(tmp_path, own_validation=False)):
        assert splits.validation is None and "lacks: bird" in splits.notes[0]


def test_classes_with_no_images_are_reported(tmp_path):
    np.savez(tmp_path / "set.npz", images=np.tile(PIXELS, (4, 1, 1, 1)), labels=[1, 2, 3] * 8)
    (note,) = ImageData(root=str(tmp_path)).describe().notes
    assert "1 of the 4 classes has no images" in note and "count from 1" in note


def ordered(names, model_names, classes, given=None):
    images = ImageSet.of(torch.zeros(3, 1, 2, 2), torch.arange(3) + len(names) - 3)
    images, found = in_model_order(images, names, model_names, classes, given)
    assert len(found) == classes
    return images.labels.tolist()


@pytest.mark.parametrize(
    ("names", "model_names", "classes", "labels"),
    [
        (SYNSETS, None, 1000, [0, 217, 701]),
        ([f"{name}_tench" for name in SYNSETS], None, 1001, [1, 218, 702]),
        (SYNSETS, None, 3, [0, 1, 2]),
        (["Cat", "dog", "sea_lion"], ["sea lion", "ox", "dog", "cat"], 4, [3, 2, 0]),
        (["1", "10", "2"], None, 11, [1, 10, 2]),
        (["0", "1", "2"], ["x", "y", "z"], 3, [0, 1, 2]),
        (["0", "1", "2", "3"], ["1", "2", "3"], 3, [0, 1, 2]),
        (["a", "b", "c"], ["LABEL_0", "LABEL_1", "LABEL_2"], 3, [0, 1, 2]),
    ],
)
def test_classes_are_put_in_the_model_s_order(names, model_names, classes, labels):
    assert ordered(names, model_names, classes) == labels


@pytest.mark.parametrize(
    ("names", "model_names", "classes"),
    [(SYNSETS, None, 200), (list("abc"), list("xyz"), 3), (list("0123"), None, 3)],
)
def test_an_order_that_names_do_not_give_is_asked_for(names, model_names, classes):
    with pytest.raises(NotStatedError) as asked:
        ordered(names, model_names, classes)
    (answer,) = asked.value.answers.values()
    assert ordered(names, model_names, classes, answer["data.classes"][::-1]) == [2, 1, 0]


def test_a_given_order_must_agree_with_the_model_s_names():
    with pytest.raises(InputError, match="another order"):
        ordered(list("012"), list("210"), 3, list("012"))


def test_training_takes_the_classes_in_the_given_order(tmp_path):
    root = str(all_different(make_folders(tmp_path, "abc")))
    (data := ImageData(root=root, classes=list("cab"))).setup("fit")
    images = data.test_dataloader().dataset
    assert data.describe().class_names == list("cab")
    assert images.labels.tolist() == [(label + 1) % 3 for label in everything(read(root).test)[1]]
    with pytest.raises(InputError, match="lacks some of the data's classes: b"):
        ImageData(root=root, classes=list("ca")).describe()


def test_fine_tuning_on_synset_folders_keeps_imagenet_s_head(tmp_path):
    data = ImageData(root=str(all_different(make_folders(tmp_path, SYNSETS))))
    assert data.describe().classes == 3
    data = data.for_model(4, 1.0, "bilinear", channels=1, class_names=list(map(str, range(1000))))
    data.setup("fit")
    assert (data.describe().classes, data.describe().shape) == (1000, (1, 4, 4))
    assert next(iter(data.test_dataloader()))[1].unique().tolist() == [0, 217, 701]


def test_one_picture_is_evaluated_against_the_model_s_answer(tmp_path, capsys):
    Image.fromarray(PIXELS[0, ..., 0]).resize((32, 32)).save(picture := tmp_path / "one.png")
    flags = f"--data.root {picture} --output {tmp_path} --measure robust_accuracy --threat l2:0"
    assert main(["evaluate", "wrn-10-4-sdf", *flags.split()]) == 0
    results = json.loads((tmp_path / "results.json").read_text())
    terminal = " ".join("".join(capsys.readouterr()).split())
    assert results["clean"]["accuracy"] is None and "Stable at l2 0" in terminal
    assert "Clean accuracy" not in terminal and "channel is repeated" in terminal
    with pytest.raises(InputError, match="is one picture"):
        ImageData(root=str(picture)).describe()
