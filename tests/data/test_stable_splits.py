"""An image keeps its split, and a change in the data is never silent."""

import json
import os
import random
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image

from sdf_at import InputError
from sdf_at._core.data_fingerprint import DataFingerprint
from sdf_at._core.errors import NotStatedError
from sdf_at.data import ImageData, Stated
from sdf_at.data.holding_out import _counts_by_key, three_splits
from sdf_at.data.resuming import change_notes
from sdf_at.data.seen import split_to_evaluate, unseen_images
from sdf_at.models import Card
from tests.data.readers.test_reading import read
from tests.data.test_training_data import EXTRA, as_npz, loader


def pixels_of(number):
    """The first two pixels tell which image it is."""
    pixels = np.zeros((8, 8), np.uint8)
    pixels[0, :2] = divmod(number, 256)
    return pixels


def add(root, numbers):
    for number in numbers:
        (root / "abc"[number % 3]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels_of(number)).save(root / "abc"[number % 3] / f"{number}.png")
    return root


def numbers_in(images):
    pixels = images.stored(torch.arange(len(images)))[0].long()
    return (256 * pixels[:, 0, 0, 0] + pixels[:, 0, 0, 1]).tolist()


def places(sets):
    return {number: name for name, images in sets.items() for number in numbers_in(images)}


def opened(root, card=None, **options):
    data = ImageData(root=str(root), workers=0, **options)
    data = data.for_model(None, 1.0, "bilinear", card=card, resumes=card is not None)
    data.setup("fit")
    return data


def card_of(data):
    """As it is read back from a file."""
    known = data.describe()
    card = Card(class_names=known.class_names, pool=known.pool, validation=known.validation)
    stored = card.stored() | {"data": vars(data.fingerprint()[0])}
    return Card.from_json(json.dumps(stored))


@pytest.mark.parametrize("seed", range(4))
def test_adding_removing_and_renaming_pictures_moves_no_other(tmp_path, seed):
    draw, pool = random.Random(seed), tmp_path / ("train" if seed % 2 else "")
    add(pool, draw.sample(range(1000), 120))
    if seed % 2:
        add(tmp_path / "test", range(5000, 5003))
    before = places(three_splits(read(tmp_path), None))
    assert set(before.values()) == {"train", "validation", "test"}
    for step in range(8):
        add(pool, range(1000 + 20 * step, 1000 + 20 * step + draw.randrange(20)))
        paths = draw.sample(sorted(pool.glob("*/*.png")), draw.randrange(16))
        for path in paths[::2]:
            path.unlink()
        for path in paths[1::2]:
            before.pop(256 * (first := np.array(Image.open(path), int)[0])[0] + first[1], None)
            path.rename(path.with_stem(f"new {draw.random()}"))
        after = places(three_splits(read(tmp_path), None))
        assert all(after[number] == before[number] for number in after.keys() & before.keys())
        before = after


def test_the_rule_is_pinned_and_ignores_classes_and_formats(tmp_path):
    tested = sorted(numbers_in(three_splits(read(add(tmp_path, range(60))), None)["test"]))
    assert tested == [9, 39, 49, 51, 55]
    for path in tmp_path.glob("*/*.png"):
        path.rename(path.with_suffix(".JPG"))
    (tmp_path / "a").rename(tmp_path / "z")
    assert sorted(numbers_in(three_splits(read(tmp_path), None)["test"])) == tested


@pytest.mark.parametrize("count", [40_000, 70_000, 1_300_000])
def test_a_large_set_holds_out_up_to_about_5000(count):
    assert all(2500 <= held <= 5001 for held in _counts_by_key(torch.linspace(0, 1, count), True))


def change_pictures(root):
    add(root, range(90, 130))
    for number, path in enumerate(sorted(root.glob("*/*.png"))):
        path.rename(path.with_stem(f"renamed {number}"))


def as_array(root, numbers=range(90)):
    root.mkdir(exist_ok=True)
    np.savez(root / "set.npz", x=list(map(pixels_of, numbers)), y=np.array(numbers) % 3)
    return root


@pytest.mark.parametrize("validation", [None, 7])
@pytest.mark.parametrize(
    ("make", "change"),
    [
        (lambda root: add(root, range(90)), change_pictures),
        (as_array, lambda root: as_array(root, range(130)[::-1])),
    ],
)
def test_a_run_keeps_its_splits_whatever_becomes_of_the_data(tmp_path, make, change, validation):
    first = opened(make(tmp_path), validation=validation)
    card, before = card_of(first), places(first._sets)
    assert change_notes(card, opened(tmp_path, card).fingerprint()[0], card.class_names) == []
    change(tmp_path)
    resumed = opened(tmp_path, card, validation=validation)
    assert places(resumed._sets) == dict.fromkeys(range(130), "train") | before
    (note,) = change_notes(card, resumed.fingerprint()[0], card.class_names)
    assert "has changed" in note and "train had" in note and "test" not in note
    for split in ("test", "validation"):
        scored = split_to_evaluate(read(tmp_path), Stated(split, card), [])
        assert numbers_in(scored) == [number for number in before if before[number] == split]


def test_another_pool_of_the_same_size_is_scored_whole(tmp_path):
    card, notes = card_of(opened(add(tmp_path / "one", range(60)))), []
    other = read(add(tmp_path / "other", range(60, 120)))
    assert len(split_to_evaluate(other, Stated("test", card), notes)) == 60 and not notes


def test_the_training_folder_is_not_scored_as_test_images(tmp_path):
    add(tmp_path / "train", range(60)), add(tmp_path / "test", range(60, 66))
    with pytest.raises(InputError, match="was trained on these images"):
        split_to_evaluate(read(tmp_path / "train"), Stated("test", card_of(opened(tmp_path))), [])


def test_a_resume_that_would_test_on_training_images_is_refused(tmp_path):
    card = card_of(opened(add(tmp_path, range(60)), validation=6))
    assert len(opened(tmp_path, card, validation=3)._sets["test"]) == 3
    with pytest.raises(InputError, match=r"data\.validation has changed"):
        opened(tmp_path, card, validation=9)
    shutil.rmtree(tmp_path)
    with pytest.raises(InputError, match="none of the run's test images is left"):
        opened(add(tmp_path, range(60, 120)), card, validation=6)


def test_other_pixels_or_labels_under_the_same_names_are_noticed(tmp_path):
    add(tmp_path / "train", range(30)), add(test := tmp_path / "test", range(30, 36))
    card = card_of(opened(tmp_path))
    for change in (
        lambda: Image.fromarray(pixels_of(99)).save(test / "a" / "30.png"),
        lambda: (test / "a" / "33.png").rename(test / "b" / "0.png"),
    ):
        change()
        data = opened(tmp_path, card)
        assert "test has other" in change_notes(card, data.fingerprint()[0], card.class_names)[0]
        card = card_of(data)


def test_classes_may_be_renamed_aloud_but_not_renumbered():
    card = Card(class_names=list("abc"))
    assert "'c' is now 'z'" in change_notes(card, DataFingerprint(), list("abz"))[0]
    for names in ("bcz", "abcd"):
        with pytest.raises(InputError, match="classes have changed"):
            change_notes(card, DataFingerprint(), list(names))


def test_an_older_run_keeps_the_splits_that_it_had(tmp_path):
    """The numbers are what the release fd3364a held out of this pool."""
    card = Card.from_stored({"format": 2, "class_names": list("abc"), "pool": 40})
    add(tmp_path, range(40))
    held_out = [[21, 13, 28, 24], [31, 34, 9]]
    for _ in range(2):  # The second time from the card that the first resume wrote.
        data = opened(tmp_path, card)
        assert [numbers_in(data._sets[name]) for name in ("test", "validation")] == held_out
        assert numbers_in(data._sets["train"])[:4] == [39, 1, 8, 17]
        newer, card = card, card_of(data)
    add(tmp_path, [40])
    assert numbers_in(opened(tmp_path, newer)._sets["test"]) == held_out[0]
    with pytest.raises(InputError, match="had 40 images, and now there are 41"):
        opened(tmp_path, Card.from_stored({"format": 1, "class_names": list("abc"), "pool": 40}))


def test_overlap_between_any_two_splits_is_reported(tmp_path):
    add(tmp_path / "train", range(30)), add(tmp_path / "val", range(30, 36))
    add(tmp_path / "test", range(36, 42))
    assert opened(tmp_path).fingerprint()[1] == []
    add(tmp_path / "test", [0, 1, 30])
    extra = as_array(tmp_path.with_name("extra-images"), [2, 31, 32, 33, 36, 100])
    record, notes = opened(tmp_path, extra=str(extra)).fingerprint()
    assert [note.split(": ")[1].split(", so")[0] for note in notes] == [
        "1 of the 9 test images is also among the validation images",
        "1 of the 9 test images is also among the extra images",
        "2 of the 9 test images are also among the training images",
        "3 of the 6 validation images are also among the extra images",
        "1 of the 6 extra images is also among the training images",
    ]
    splits = read(tmp_path)
    notes, alone = [], read(tmp_path / "test")
    assert len(unseen_images(splits.test, splits, Stated("test", Card()), notes)) == 7
    card = Card(class_names=list("abc"), data=record)
    assert len(unseen_images(alone.pool, alone, Stated("test", card), notes)) == 6
    assert "2 of the 9" in notes[0] and "3 of the 9" in notes[1]


def test_copies_that_an_older_card_only_counts_are_found_again_or_asked_about(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("sdf_at.data.seen._VALUES_WORTH_COMPARING", 0)
    add(tmp_path / "train", range(60)), add(tmp_path / "test", [*range(60, 67), 0, 1])
    data, splits, alone = opened(tmp_path), read(tmp_path), read(tmp_path / "test")
    record = replace(data.fingerprint()[0], seen="")
    stated = Stated("test", Card(class_names=list("abc"), data=record))
    assert record.leaked and len(unseen_images(splits.test, splits, stated, [])) == 7
    with pytest.raises(NotStatedError, match="assume_unseen"):
        unseen_images(alone.pool, alone, stated, [])


def test_another_pool_than_an_older_card_s_is_scored_only_on_request(tmp_path):
    card = Card.from_stored({"format": 2, "class_names": list("abc"), "pool": 40})

    def scored(**options):
        stated = Stated("test", card, **options)
        return numbers_in(split_to_evaluate(read(tmp_path, "test", card), stated, []))

    add(tmp_path, range(40))
    assert scored() == [21, 13, 28, 24]
    add(tmp_path, [40])
    with pytest.raises(NotStatedError, match="assume_unseen"):
        scored()
    assert len(scored(assume_unseen=True)) == 41


def test_a_fine_tune_validates_on_no_image_that_its_source_was_trained_on(tmp_path):
    def fine_tuned(card, **options):
        data = ImageData(root=str(tmp_path), workers=0, **options)
        return numbers_in(data.for_model(None, 1.0, "bilinear", card=card)._sets["validation"])

    add(tmp_path / "train", range(40)), add(tmp_path / "test", range(40, 46))
    older = Card.from_stored({"format": 2, "class_names": list("abc"), "validation": 2})
    assert fine_tuned(older) == fine_tuned(older, validation=2)
    with pytest.raises(NotStatedError, match="validation=2"):
        fine_tuned(older, validation=9)
    add(tmp_path / "val", range(46, 52))
    lists_none = card_of(opened(tmp_path))
    assert sorted(fine_tuned(lists_none)) == list(range(46, 52))
    with pytest.raises(InputError, match="was trained on these images"):
        fine_tuned(lists_none, validation=5, assume_unseen=True)


def test_an_unpacked_copy_is_not_reused_for_other_content_of_the_same_size_and_date(tmp_path):
    stamps = []
    for shift in (0, 1):
        os.utime(path := as_npz(tmp_path, np.savez_compressed, EXTRA + shift), ns=(0, 0))
        images, _ = next(iter(loader(tmp_path, extra=path, extra_share=1)))
        assert int((images.min() * 255).round()) == 200 + shift
        stamps.append((tmp_path / "extra.npz").stat().st_size)
    assert stamps[0] == stamps[1]


def test_held_out_and_sampled_parts_of_nearly_sorted_arrays_cover_the_classes(tmp_path):
    labels = np.arange(600) // 200
    labels[300] = 0
    np.savez(tmp_path / "set.npz", x=list(map(pixels_of, range(600))), y=labels)
    for images in opened(tmp_path, train_samples=30)._sets.values():
        assert images.labels[images.rows].unique().tolist() == [0, 1, 2]


def test_pictures_that_share_their_names_are_held_out_from_all_classes(tmp_path):
    for number in range(90):
        (folder := tmp_path / "abc"[number % 3] / f"patient {number}").mkdir(parents=True)
        Image.fromarray(pixels_of(number)).save(folder / "scan.png")
    for images in three_splits(read(tmp_path), 20).values():
        assert images.labels[images.rows].unique().tolist() == [0, 1, 2]


def test_too_many_held_out_images_to_list_leave_the_counts_and_digests(tmp_path, monkeypatch):
    monkeypatch.setattr("sdf_at.data.fingerprints._MOST_ON_A_CARD", 3)
    card = card_of(opened(add(tmp_path, range(60))))
    assert not card.data.held_out and opened(tmp_path, card).fingerprint()[0] == card.data
    with pytest.raises(InputError, match="now there are 61"):
        opened(add(tmp_path, [60]), card)
