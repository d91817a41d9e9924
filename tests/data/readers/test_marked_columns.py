"""A table's splits and labels are those that its author marked."""

import pytest

from sdf_at import InputError
from tests.data.readers.test_reading import make_folders, read


def table(folder, header, row):
    make_folders(folder, classes=["pictures"], splits=[""], count=12)
    rows = "".join(f"{number}.png,{number % 3},{row(number)}\n" for number in range(12))
    (folder / "labels.csv").write_text(f"file,label,{header}\n{rows}")
    return read(folder / "labels.csv")


@pytest.mark.parametrize(
    ("header", "train", "test"),
    [
        ("is_test", "False", "TRUE"),
        ("isTrain", "1", "0"),
        ("is_train,is_test", "yes,no", "no,yes"),
        ("data_split", "Train", "test"),
        ("fold", "training", "testing"),
    ],
)
def test_marked_splits_are_kept(tmp_path, header, train, test):
    splits = table(tmp_path, header, lambda number: test if number >= 9 else train)
    assert (len(splits.train), len(splits.test), len(splits.class_names)) == (9, 3, 3)


def test_flags_that_disagree_are_refused(tmp_path):
    with pytest.raises(InputError, match="two splits"):
        table(tmp_path, "is_train,is_test", lambda _: "1,1")


def test_the_label_wins_over_dummy_columns(tmp_path):
    splits = table(tmp_path, "female,male", lambda number: "1,0" if number < 5 else "0,1")
    assert splits.class_names == ["0", "1", "2"]


def labelled(folder, labels):
    make_folders(folder, classes=["pictures"], splits=[""], count=6)
    rows = (f"{n}.png,{labels[n % len(labels)]}\n" for n in range(6))
    (folder / "labels.csv").write_text("file,label\n" + "".join(rows))
    return read(folder)


def test_no_class_is_taken_for_a_missing_label(tmp_path):
    assert len(labelled(tmp_path / "signs", "+-=").pool) == 6
    with pytest.raises(InputError, match="label -1"):
        labelled(tmp_path / "scores", ["-1", "0", "1"])
