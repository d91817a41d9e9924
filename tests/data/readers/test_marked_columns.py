"""A table's splits and labels are those that its author marked, in text and in parquet."""

import json

import numpy as np
import pyarrow
import pytest
from pyarrow import parquet

from sdf_at import InputError
from sdf_at._core.errors import NotStatedError
from sdf_at.data import Stated
from sdf_at.data.seen import split_to_evaluate
from sdf_at.models import Card
from tests.data.readers.test_reading import make_folders, read

COUNT = 12
DIGITS = [str(number % 3) for number in range(COUNT)]
SEXES = ["f"] * 5 + ["m"] * 7


def as_text(root, columns):
    make_folders(root, classes=["pictures"], splits=[""], count=COUNT)
    rows = zip([f"{number}.png" for number in range(COUNT)], *columns.values(), strict=True)
    (root / "table.csv").write_text("\n".join(map(",".join, [["file", *columns], *rows])))
    return root


def as_parquet(root, columns):
    picture = (make_folders(root, ["a"], [""], 1) / "a" / "0.png").read_bytes()
    parquet.write_table(pyarrow.table({"image": [picture] * COUNT, **columns}), root / "a.parquet")
    return root


@pytest.fixture(params=[as_text, as_parquet])
def table(request, tmp_path):
    return lambda **columns: request.param(tmp_path, columns)


def marks(train, test):
    return [train] * 9 + [test] * 3


@pytest.mark.parametrize(
    "columns",
    [
        {"is_test": marks("False", "TRUE")},
        {"isTrain": marks("1", "0")},
        {"is_training_image": marks("1", "0")},
        {"holdout": marks("", "x")},
        {"is_train": marks("yes", "no"), "is_test": marks("no", "yes")},
        {"data_split": marks("Train", "test")},
        {"Usage": marks("Training", "PublicTest")},
        {"Teil": marks("training", "testing")},
        {"note": marks("", "test")},
    ],
    ids=str,
)
def test_marked_splits_are_kept(table, columns):
    splits = read(table(label=DIGITS, **columns))
    assert (len(splits.train), len(splits.test), len(splits.class_names)) == (9, 3, 3)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"is_train": marks("1", "1"), "is_test": marks("0", "1")}, "two splits"),
        ({"partition": marks("0", "2")}, "'partition' .* seems to mark splits"),
        ({"split": ["train"] * 8 + ["spare", "test", "test", "test"]}, "no split|only some"),
    ],
)
def test_unclear_splits_are_refused(table, columns, cause):
    with pytest.raises(InputError, match=cause):
        read(table(label=DIGITS, **columns))


def test_a_run_that_pooled_them_keeps_its_pool(table):
    root = table(label=DIGITS, is_test=marks("0", "1"))
    card = Card.from_stored({"format": 2, "class_names": list("012"), "pool": COUNT})
    assert len(split_to_evaluate(read(root, "test", card), Stated("test", card), [])) == 1


DUMMIES = {"female": marks("1", "0"), "male": marks("0", "1")}


@pytest.mark.parametrize(
    "columns",
    [{"label": DIGITS, **DUMMIES}, {"digit": DIGITS}, {"sex": SEXES, "Class ID": DIGITS}],
    ids=str,
)
def test_a_plain_label_is_taken(table, columns):
    assert read(table(**columns)).class_names == list("012")


@pytest.mark.parametrize(
    "others", [{"sex": SEXES}, DUMMIES, {"age_class": SEXES}, {"x": SEXES, "y": SEXES}], ids=str
)
def test_any_other_is_asked_for(table, others):
    root = table(digit=DIGITS, **others)
    with pytest.raises(NotStatedError, match="label_column='digit'"):
        read(root)
    assert read(root, label_column="Digit").class_names == list("012")
    assert read(root, "resume", Card(class_names=list("012"))).class_names


def test_a_column_of_the_model_s_classes_is_not_passed_over(table):
    root, card = table(sex=SEXES, target=DIGITS), Card(class_names=["f", "m"])
    with pytest.raises(NotStatedError, match="label_column='sex'"):
        read(root, "test", card)


def test_one_hot_columns_can_be_named(table):
    root = table(digit=DIGITS, **DUMMIES)
    assert read(root, label_column="female,male").class_names == ["female", "male"]


@pytest.mark.parametrize(
    ("labels", "classes"),
    [
        ("+ - =", "+ - ="),
        ("-1 1", "-1 1"),
        ("0 1 NA", "0 1"),
        ("0 1 unknown", "0 1"),
        ("cat dog ?", "cat dog"),
        ("cat dog NaN", "cat dog"),
        ("cat dog unknown", "cat dog unknown"),
    ],
)
def test_a_missing_label_is_no_class_and_no_class_is_missing(tmp_path, labels, classes):
    splits = read(as_text(tmp_path, {"label": np.resize(labels.split(), COUNT)}))
    assert splits.class_names == classes.split()
    assert len(splits.pool) == COUNT * len(classes.split()) // len(labels.split())


@pytest.mark.parametrize("labels", ["-1 0 1", "NA EU AS", "None mild severe", "? a b"])
def test_a_label_that_may_be_either_is_asked_about(tmp_path, labels):
    root = as_text(tmp_path, {"label": labels.split() * 4})
    with pytest.raises(NotStatedError) as asked:
        read(root)
    answers = [answer["data.classes"] for answer in asked.value.answers.values()]
    assert [len(read(root, classes=classes).pool) for classes in answers] == [12, 8]


def by_patient(root, header, row):
    make_folders(root, classes=["p0", "p1", "p2"], splits=[""], count=4)
    rows = [f"p{one}/{number}.png,{row(one, number)}" for one in range(3) for number in range(4)]
    (root / "table.csv").write_text("\n".join([f"file,{header}", *rows]))
    return root


@pytest.mark.parametrize("column", ["label", "diagnosis"])
def test_folders_do_not_win_over_a_table_unasked(tmp_path, column):
    root = by_patient(tmp_path, f"patient,{column}", lambda one, n: f"p{one},{'ab'[n % 2]}")
    with pytest.raises(NotStatedError, match=column):
        read(root)
    assert read(root, label_column=column).class_names == ["a", "b"]
    assert read(root, label_column="folders").class_names == ["p0", "p1", "p2"]


def test_a_table_that_agrees_with_the_folders_gives_them_its_splits(tmp_path):
    root = by_patient(tmp_path, "label,width,test", lambda one, n: f"{one},{n},{int(n == 3)}")
    splits = read(root)
    assert (len(splits.train), len(splits.test), splits.class_names[0]) == (9, 3, "p0")


@pytest.mark.parametrize("form", ["folders", "lists", "one list", "json"])
def test_splits_that_are_marked_beside_class_folders_are_kept(tmp_path, form):
    names = {"train": ["a/0", "a/1", "b/0", "b/1"], "test": ["a/2", "b/2"]}
    make_folders(tmp_path, ["a/train", "a/test", "b/train"] if form == "folders" else "ab", [""])
    for split in {"lists": names, "one list": ["test"]}.get(form, ()):
        (tmp_path / f"{split}.txt").write_text("\n".join(names[split]))
    if form == "json":
        (tmp_path / "splits.json").write_text(json.dumps(names))
    splits = read(tmp_path)
    assert (len(splits.train), len(splits.test)) == ((6, 3) if form == "folders" else (4, 2))


def test_no_run_starts_without_a_labelled_folder_unless_it_is_set_aside(tmp_path):
    make_folders(tmp_path, splits=["train", "test", "more"])
    with pytest.raises(InputError, match="more"):
        read(tmp_path)
    (tmp_path / "more").rename(tmp_path / "extra")
    assert len(read(tmp_path).train) == 6
