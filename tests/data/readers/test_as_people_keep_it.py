"""Label tables, odd layouts, names and pictures all give what clean class folders give."""

import json
import os
import struct
import zlib

import numpy as np
import pytest
import torch
from PIL import Image

from sdf_at import InputError
from sdf_at.data import ImageData, Layout, read_splits
from sdf_at.data.readers import tables
from sdf_at.models import Torchvision, load_model
from sdf_at.runs.evaluate import layout_for
from tests.data.readers.test_reading import GREY, everything, make_folders, read, rotated

CLASSES = ("cat", "crème brûlée", "dog")
ROWS = [(f"{number:03}", CLASSES[number % 3]) for number in range(12)]


def save(path, level):
    """A picture's brightness tells which one it is."""
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.new("L", (4, 4), level).save(path, "png")


def lay_out(root, pattern, rows=ROWS):
    for name, label in rows:
        save(root / pattern.format(name=name, label=label), int(name))
    return root


def lines(pattern, rows=ROWS):
    return "".join(
        pattern.format(name=name, label=label, n=int(name)) + "\n" for name, label in rows
    )


def found(root, **options):
    """Each split's pictures and labels, in their order."""
    splits = read(root, **options)
    seen = {}
    for name in ("train", "validation", "test", "pool"):
        if images := getattr(splits, name):
            pixels, labels = images.stored(torch.arange(len(images)))
            words = [splits.class_names[label] for label in labels]
            seen[name] = list(zip(pixels[:, 0, 0, 0].tolist(), words, strict=True))
    return seen


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return found(lay_out(tmp_path_factory.mktemp("clean"), "{label}/{name}.png"))


PLAIN = "file_name,label\n" + lines("{name}.png,{label}")
TABLES = {
    "plain": PLAIN,
    "no header": lines("{name}.png,{label}"),
    "semicolons": PLAIN.replace(",", ";"),
    "tabs and CR": PLAIN.replace(",", "\t").replace("\n", "\r"),
    "UTF-16": PLAIN.encode("utf-16"),
    "UTF-16 with no mark": PLAIN.encode("utf-16-be"),
    "Western": PLAIN.encode("cp1252"),
    "decomposed once": PLAIN.replace("è", "e\u0300", 1),
    "a capital once": PLAIN.replace("cat", "Cat", 1),
    "title and empty rows": "My pets,2024\n,\n\n" + PLAIN.replace("\n", "\n,\n"),
    "other names": "Tier|Datei\n" + lines("{label}|{name}"),
    "numbers without zeros": "ID, CLASS\n" + lines('{n}, "{label}"'),
    "row numbers first": ",id,kind,weight\n" + lines("{n},{name},{label},{n}.5", ROWS[::-1]),
    "Windows paths": "path,label\n" + lines("C:\\old\\images\\{name}.JPG,{label}"),
    "one-hot": f"image,{','.join(CLASSES)}\n"
    + "".join(f"{n}," + ",".join(f"{c == label:.1f}" for c in CLASSES) + "\n" for n, label in ROWS),
    "JSON lines": lines('{{"label": "{label}", "file": "{name}.png"}}'),
    "a NUL": lines('{{"label": "{label}", "file": "{name}.png"}}').replace("cat", "cat\\u0000", 1),
    "JSON array": json.dumps([{"id": int(name), "y": label} for name, label in ROWS], indent=1),
    "JSON mapping": json.dumps({f"{name}.png": label for name, label in ROWS}),
}


@pytest.mark.parametrize("content", TABLES.values(), ids=TABLES)
def test_a_table_gives_what_class_folders_give(tmp_path, clean, content):
    lay_out(tmp_path, "images/{name}.png")
    (tmp_path / "Labels.CSV").write_bytes(content.encode() if isinstance(content, str) else content)
    assert found(tmp_path) == clean


def test_row_numbers_are_not_taken_for_the_pictures_names(tmp_path, clean):
    lay_out(tmp_path, "{name}.png")
    rows = [f"{row},{int(name)},{label}\n" for row, (name, label) in enumerate(ROWS[::-1])]
    for header in (",id,label\n", "index,Nummer,label\n", ""):
        (tmp_path / "labels.csv").write_text(header + "".join(rows), encoding="utf-8")
        assert found(tmp_path) == clean


@pytest.mark.parametrize(
    ("pictures", "table", "root"),
    [
        ("{name}.png", "metadata.csv", ""),
        ("pets/v1/{label}/{name}.png", None, ""),
        ("pets/images/{name}.png", "pets/annotations/labels.tsv", ""),
        ("images/{name}.png", "labels.txt", "images"),
        ("images/{name}.png", "train.csv", ""),
        ("images/{name}.png", "annotations/test.csv", "annotations/test.csv"),
    ],
)
def test_pools_in_other_layouts(tmp_path, clean, pictures, table, root):
    lay_out(tmp_path, pictures)
    if table:
        (tmp_path / table).parent.mkdir(exist_ok=True)
        (tmp_path / table).write_text(PLAIN, encoding="utf-8")
    assert found(tmp_path / root) == clean


TRAIN, TEST = ROWS[:9], ROWS[9:]
SPLIT_LAYOUTS = {
    "a table in each": (
        "train/{name}.png",
        "validation/{name}.png",
        {"train/metadata.csv": TRAIN, "validation/metadata.csv": TEST},
    ),
    "flat validation": ("train/{label}/{name}.png", "val/{name}.png", {"val_solution.csv": TEST}),
    "one table": ("train_images/{name}.png", "test_images/{name}.png", {"labels.csv": ROWS}),
    "one folder": ("img/{name}.png", "img/{name}.png", {"train.csv": TRAIN, "test.csv": TEST}),
    "rare names": (
        "TrainImages/{name}.png",
        "dev/{name}.png",
        {"trainLabels.csv": TRAIN, "dev/metadata.csv": TEST},
    ),
    "wrapped twice": (
        "a/seg_train/seg_train/{label}/{name}.png",
        "a/test/b/{label}/{name}.png",
        {},
    ),
}


@pytest.mark.parametrize(("train", "test", "tables"), SPLIT_LAYOUTS.values(), ids=SPLIT_LAYOUTS)
def test_splits_in_other_layouts(tmp_path, train, test, tables):
    lay_out(tmp_path / "clean", "train/{label}/{name}.png", TRAIN)
    lay_out(tmp_path / "clean", "test/{label}/{name}.png", TEST)
    root = lay_out(lay_out(tmp_path / "odd", train, TRAIN), test, TEST)
    for name, rows in tables.items():
        (root / name).write_text(
            "ImageId,Class\n" + lines("{name},{label}", rows), encoding="utf-8"
        )
    (root / "sample_submission.csv").write_text("ImageId,Class\n" + lines("{name},cat"))
    assert found(root) == found(tmp_path / "clean")


def test_a_column_of_splits_tells_pictures_of_one_name_apart(tmp_path):
    for level, path in enumerate(("train/0.png", "train/1.png", "test/0.png", "test/1.png")):
        save(tmp_path / path, level)
    (tmp_path / "all.csv").write_text("id,set,label\n0,Train,a\n1,Train,b\n0,Test,b\n1,Test,a")
    assert found(tmp_path) == {"train": [(0, "a"), (1, "b")], "test": [(3, "a"), (2, "b")]}


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("file,animal,colour\n" + lines("{name},{label},{label[0]}x"), "label_column='animal'"),
        (PLAIN + "003.png,dog\n", "003.png is 'cat' in .* and 'dog'"),
        (PLAIN + "003.png,cat, big\n", "more cells than the header"),
        (lines('{{"file": "{name}", "labels": [1, 2]}}'), "one class"),
        ("file,text\n" + lines("{name},Photo {n}"), "no column of labels"),
        ("file,label\n" + lines("{name},{n}").replace(",7", ",about 7"), "except for about 7"),
        ("file,label\n", "no rows with a picture's name"),
        ("file,label\nother.png,cat\n", "not there: other.png"),
    ],
)
def test_an_unusable_table_names_the_cause(tmp_path, table, cause):
    (lay_out(tmp_path, "{name}.png") / "labels.csv").write_text(table, encoding="utf-8")
    with pytest.raises(InputError, match=cause):
        read(tmp_path)


def test_the_label_column_is_used_or_refused(tmp_path, clean):
    table = "file,Animal,label\n" + lines("{name},{label},{label[0]}x")
    (lay_out(tmp_path, "{name}.png") / "labels.csv").write_text(table, encoding="utf-8")
    assert found(tmp_path, label_column="animal") == clean
    for root, column in ((tmp_path, "colour"), (None, "animal")):
        with pytest.raises(InputError, match=r"--data\.label_column"):
            ImageData("digits", root and str(root), label_column=column).describe()


def test_what_a_table_leaves_out_is_named(tmp_path):
    table = PLAIN.replace("003.png,cat", "003.png,#N/A").replace("004.png", "gone.png")
    (lay_out(tmp_path, "{name}.png") / "labels.csv").write_text(table, encoding="utf-8")
    splits = read(tmp_path)
    assert len(splits.pool) == 10
    assert "gone.png" in splits.notes[0] and "003.png, 004.png" in splits.notes[1]


def test_odd_cells_are_read(tmp_path):
    table = "file,label,split\n" + lines("{name},1,train", TRAIN) + "009,\uff11,\uff54est\n"
    (lay_out(tmp_path, "{name}.png") / "labels.csv").write_text(table, encoding="utf-8")
    assert found(tmp_path)["test"] == [(9, "1")]


def test_a_split_s_name_is_never_a_class(tmp_path):
    with pytest.raises(InputError, match=r"train has images but no labels.*table"):
        read(make_folders(tmp_path / "flat", [""], ["train", "validation"]))
    assert read(make_folders(tmp_path / "a", ["cat", "dog", "test"], [""])).class_names == [
        "cat",
        "dog",
    ]
    assert (
        len(read(make_folders(tmp_path / "b", ["bullet_train", "test_tube", "x"], [""])).pool) == 9
    )
    with pytest.raises(InputError, match="could be a split or a class"):
        read(make_folders(tmp_path / "c", ["control", "test"], [""]))


def test_a_wrapper_around_arrays_is_entered(tmp_path):
    (tmp_path / "download").mkdir()
    np.savez(tmp_path / "download" / "set.npz", images=GREY.reshape(3, 4, 4), labels=[0, 1, 0])
    assert len(read(tmp_path).pool) == 3


@pytest.mark.parametrize("limit", ["MAX_TABLE_ROWS", "MAX_TABLE_BYTES"])
def test_a_table_past_the_limit_is_refused(tmp_path, monkeypatch, limit):
    (lay_out(tmp_path, "{name}.png") / "labels.csv").write_text(PLAIN, encoding="utf-8")
    monkeypatch.setattr(tables, limit, 11)
    with pytest.raises(InputError, match="over the limit of 11"):
        read(tmp_path)


@pytest.mark.parametrize(("page", "words"), [("cp1251", "кошка собака"), ("cp932", "ねこ 犬")])
def test_a_table_in_a_code_page(tmp_path, page, words):
    one, other = words.split()
    lay_out(tmp_path, "train/{label}/{name}.png", [("1", one), ("2", other)])
    lay_out(tmp_path, "val/{name}.png", [("3", one), ("4", other)])
    (tmp_path / "val.csv").write_text(f"3.png,{one}\n4.png,{other}", encoding=page)
    assert found(tmp_path)["test"] == [(3, one), (4, other)]


def test_names_in_any_encoding_or_form_are_one_class(tmp_path):
    make_folders(tmp_path, ["a", os.fsdecode(b"jos\xe9")], ["train"])
    splits = read(make_folders(tmp_path, ["a", "jose\u0301"], ["test"]))
    assert splits.class_names == ["a", "josé"] and splits.test.labels.bincount().tolist() == [3, 3]


def deep_colour(path):
    """Pillow cannot write a colour PNG of 16 bits."""
    rows = np.repeat(GREY, 3, 1).astype(">u2")
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", 8, 6, 16, 2, 0, 0, 0),
        b"IDAT": zlib.compress(b"".join(b"\0" + row.tobytes() for row in rows)),
        b"IEND": b"",
    }
    with path.open("wb") as file:
        file.write(b"\x89PNG\r\n\x1a\n")
        for kind, body in chunks.items():
            check = zlib.crc32(kind + body)
            file.write(struct.pack(f">I4s{len(body)}sI", len(body), kind, body, check))


@pytest.mark.parametrize(
    ("name", "write", "scale"),
    [
        ("exif.png", lambda path: Image.fromarray(GREY).save(path, exif=b"Exif\0\0garbage"), None),
        ("rare.jpe", lambda path: Image.fromarray(GREY).save(path, "png"), None),
        ("8.png", lambda path: Image.fromarray(GREY.astype(np.uint16)).save(path), 255),
        ("12.tif", lambda path: Image.fromarray(np.uint16(GREY * (4095 / 255))).save(path), 4095),
        ("colour.png", deep_colour, 255),
    ],
)
def test_odd_pictures_give_the_same_pixels(tmp_path, name, write, scale):
    write(make_folders(tmp_path) / "train" / "cat" / name)
    images, _ = everything(read(tmp_path, scale=scale).train)
    assert torch.equal(images, torch.from_numpy(GREY).expand(7, 3, 6, 8) / 255)


def test_a_dark_16_bit_picture_keeps_its_set_s_scale(tmp_path):
    for name, value in (("a", 60_000), ("b", 2570)):
        (tmp_path / name).mkdir()
        Image.fromarray(np.full((2, 2), value, np.uint16)).save(tmp_path / name / "0.png")
    assert found(tmp_path)["pool"] == [(233, "a"), (10, "b")]


def test_no_run_starts_without_a_picture_that_cannot_be_read(tmp_path):
    (make_folders(tmp_path) / "train" / "cat" / "phone.heic").touch()
    with pytest.raises(InputError, match=r"phone\.heic"):
        read(tmp_path)
    assert "phone.heic" in read(tmp_path, "test").notes[0]


def test_pictures_are_not_rotated_for_a_model_whose_loader_does_not(tmp_path):
    rotated(tmp_path / "one.png")
    upright = read(tmp_path / "one.png").pool
    network = Torchvision("squeezenet1_1", 2)
    torch.save(network.network.state_dict(), tmp_path / "zoo.pt")
    layout = layout_for(load_model(tmp_path / "zoo.pt", architecture="torchvision:squeezenet1_1"))
    as_stored = read_splits(
        "", tmp_path / "one.png", Layout(exif_rotation=layout.exif_rotation)
    ).pool
    assert torch.equal(everything(as_stored)[0], everything(upright)[0].rot90(1, (2, 3)))


def test_photos_of_many_sizes_become_squares_of_the_median_side(tmp_path):
    for number, size in enumerate([(9, 7), (9, 7), (20, 30), (40, 22), (25, 50)]):
        (tmp_path / "ab"[number % 2]).mkdir(exist_ok=True)
        Image.new("L", size).save(tmp_path / "ab"[number % 2] / f"{number}.png")
    splits = read(tmp_path)
    assert splits.pool.shape == (1, 20, 20) and "median" in splits.notes[0]
