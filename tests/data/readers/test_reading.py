"""Files as people save them."""

import io
import json

import numpy as np
import pyarrow
import pytest
import torch
from PIL import Image
from pyarrow import parquet

from sdf_at import InputError
from sdf_at.data import ImageData, Stated, decoding
from sdf_at.data.layout import Layout
from sdf_at.data.readers.recognition import read_splits
from tests.helpers import TINY_CONFIG

GREY = np.random.default_rng(0).integers(0, 256, (6, 8), dtype=np.uint8)
PIXELS = np.random.default_rng(1).integers(0, 256, (6, 5, 7, 3), dtype=np.uint8)
LABELS = np.array([0, 1, 2, 0, 1, 2])


def read(root, *purpose_and_card, **stated):
    return read_splits("cifar10", root, Layout(), Stated(*purpose_and_card, **stated))


def everything(images):
    return images.batch(torch.arange(len(images)))


def all_different(folder):
    """Copies of training pictures would be left out of the other splits."""
    for number, path in enumerate(sorted(folder.rglob("*.png"))):
        Image.fromarray(GREY + np.uint8(number)).convert("RGB").save(path)
    return folder


def make_folders(root, classes=("cat", "dog"), splits=("train", "test"), count=3):
    for split in splits:
        for name in classes:
            (root / split / name).mkdir(parents=True)
            for index in range(count):
                Image.fromarray(GREY).convert("RGB").save(root / split / name / f"{index}.png")
    return root


def rotated(path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(GREY)).save(path, "png", exif=exif)


@pytest.mark.parametrize(
    "save",
    [
        lambda path: Image.fromarray(GREY).save(path, "png"),
        lambda path: Image.fromarray(GREY).convert("P").save(path, "png", transparency=b"\xff"),
        lambda path: Image.fromarray(GREY).convert("RGBA").save(path, "png"),
        lambda path: Image.fromarray(GREY).convert("LA").save(path, "png"),
        lambda path: Image.fromarray(GREY.astype(np.uint16) * 257).save(path, "png"),
        lambda path: Image.fromarray(GREY.astype(np.float32) / 255).save(path, "tiff"),
        lambda path: Image.fromarray(GREY).convert("CMYK").save(path, "tiff"),
        rotated,
    ],
    ids=["grey", "palette", "rgba", "grey-alpha", "16-bit", "float", "cmyk", "exif"],
)
def test_image_variants_give_the_same_pixels(tmp_path, save):
    save(make_folders(tmp_path) / "train" / "cat" / "ODD.PNG")
    images, _ = everything(read(tmp_path).train)
    assert torch.equal(images, torch.from_numpy(GREY).expand(7, 3, 6, 8) / 255)


def test_clutter_is_ignored_and_sizes_are_evened_out(tmp_path):
    make_folders(tmp_path)
    for clutter in (
        ".DS_Store",
        "train/.DS_Store",
        "train/cat/._0.png",
        "train/cat/Thumbs.db",
        "train/.ipynb_checkpoints/0.png",
        "train/cat/.ipynb_checkpoints/0.png",
    ):
        (tmp_path / clutter).parent.mkdir(exist_ok=True)
        (tmp_path / clutter).write_text("not an image")
    Image.new("RGB", (50, 20), "white").save(tmp_path / "train" / "dog" / "large.JPG")
    splits = read(tmp_path)
    images, labels = everything(splits.train)
    assert splits.class_names == ["cat", "dog"] and images.shape == (7, 3, 6, 8)
    assert labels[images.flatten(1).amin(1) == 1].tolist() == [1]


def test_numbered_folders_are_those_classes(tmp_path):
    splits = read(make_folders(tmp_path, ("2", "10"), splits=[""]))
    assert sorted(set(splits.pool.labels.tolist())) == [2, 10]


def test_a_class_named_train_is_not_a_split(tmp_path):
    assert read(make_folders(tmp_path, ("bus", "train"), splits=[""])).class_names == [
        "bus",
        "train",
    ]


def test_sorted_data_is_mixed_before_it_is_cut(tmp_path):
    data = ImageData(root=str(make_folders(tmp_path, splits=[""], count=50)))
    rows = [set(part.rows.tolist()) for part in data._sets.values()]
    assert sum(map(len, rows)) == len(set.union(*rows)) == 100
    assert all(len(everything(part)[1].unique()) == 2 for part in data._sets.values())


def test_faults_in_folders_name_the_file(tmp_path, monkeypatch):
    file = make_folders(tmp_path) / "train" / "dog" / "1.png"
    whole = file.read_bytes()
    for content in (b"text", whole[:70]):
        file.write_bytes(content)
        with pytest.raises(InputError, match=r"dog/1.png is not a readable image"):
            ImageData(root=str(tmp_path)).setup("fit")
    file.write_bytes(whole)
    with (
        monkeypatch.context() as patch,
        pytest.raises(InputError, match=r"0.png has over 40 pixels"),
    ):
        patch.setattr(decoding, "MAX_PIXELS", 40)
        read(tmp_path)
    make_folders(tmp_path, ["bird"], ["test"])
    with pytest.raises(InputError, match=r"test has classes that the training data lacks: bird"):
        read(tmp_path)


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x,
        lambda x: x.transpose(0, 3, 1, 2),
        lambda x: x / 255,
        lambda x: x.astype(np.float32).transpose(0, 3, 1, 2),
        lambda x: x.astype(np.int64),
        lambda x: np.concatenate([x, np.full_like(x[..., :1], 255)], 3),
    ],
)
@pytest.mark.parametrize("labels", [LABELS, LABELS[:, None], np.eye(3)[LABELS], LABELS * 1.0])
def test_array_variants(tmp_path, convert, labels):
    np.savez(
        tmp_path / "a.npz", X_train=convert(PIXELS), y_train=labels, x_test=PIXELS, y_test=LABELS
    )
    images, found = everything(read(tmp_path / "a.npz").train)
    torch.testing.assert_close(images, torch.from_numpy(PIXELS).permute(0, 3, 1, 2) / 255)
    assert found.tolist() == LABELS.tolist()


@pytest.mark.parametrize(
    ("images", "labels", "cause"),
    [
        (PIXELS, LABELS + 1, r"test.npz.*row 2: the label is 3, but classes run from 0 to 2"),
        (PIXELS, LABELS - 1, r"test.npz.*row 0: the label is -1"),
        (PIXELS / 64 - 2, LABELS, r"test.npz.*not normalised"),
        (PIXELS[:5], LABELS, r"test.npz.*5 images and 6 labels"),
        (PIXELS[:, :3], LABELS, "shape|channels"),
    ],
)
def test_faults_in_arrays_name_the_file(tmp_path, images, labels, cause):
    np.savez(tmp_path / "train.npz", images=PIXELS, labels=LABELS)
    np.savez(tmp_path / "test.npz", images=images, labels=labels)
    with pytest.raises(InputError, match=cause):
        read(tmp_path)


def write_parquet(path, labels, names):
    cells = []
    for image in PIXELS:
        Image.fromarray(image).save(content := io.BytesIO(), "png")
        cells.append({"bytes": content.getvalue(), "path": None})
    info = json.dumps({"info": {"features": {"label": {"names": names}}}})
    path.parent.mkdir(exist_ok=True)
    parquet.write_table(
        pyarrow.table({"image": cells, "label": labels}, metadata={"huggingface": info}), path
    )


def test_parquet_shards(tmp_path):
    for name in ("train-0", "train-1", "validation-0"):
        write_parquet(tmp_path / "data" / f"{name}.parquet", LABELS, ["a", "b", "c"])
    splits = read(tmp_path)
    assert (len(splits.train), splits.class_names) == (12, ["a", "b", "c"])
    assert torch.equal(
        everything(splits.test)[0], torch.from_numpy(PIXELS).permute(0, 3, 1, 2) / 255
    )
    write_parquet(tmp_path / "data" / "train-1.parquet", LABELS * 2, ["a", "b", "c"])
    with pytest.raises(InputError, match=r"train-1.parquet, row 2: the label is 4"):
        read(tmp_path)


def test_wrong_paths(tmp_path, fails):
    command = ("train", "--config", TINY_CONFIG, "--output", tmp_path / "run", "--data.root")
    assert "does not exist" in fails(*command, tmp_path / "nothing")
    (tmp_path / "notes.txt").touch()
    assert "holds no data that can be read" in fails(*command, tmp_path)
    assert not (tmp_path / "run").exists()
