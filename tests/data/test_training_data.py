"""Extra data and torchvision's augmentations."""

import io
import json
import pickle
from dataclasses import replace

import numpy as np
import pyarrow
import pytest
import torch
from PIL import Image
from pyarrow import parquet

from sdf_at import InputError
from sdf_at.cli import main
from sdf_at.data import ImageData, cache as cache_module
from tests.data.readers.test_reading import make_folders
from tests.data.test_batches import shares
from tests.helpers import SABOTAGE, CrashError, same_weights, train, weights_of

EXTRA_LABELS = np.arange(90) % 3
# An image's brightness tells its class, and whether it is an extra one.
EXTRA = np.broadcast_to(200 + EXTRA_LABELS[:, None, None, None], (90, 8, 8, 3)).astype(np.uint8)
EVERYTHING = {"random_resized_crop": True, "rand_augment": True, "cutmix": True}


def loader(folder, **options):
    labels = np.arange(50) % 3
    images = np.random.default_rng(0).integers(0, 100, (50, 8, 8, 3), dtype=np.uint8)
    images[:, 0, 0, 0] = labels
    np.savez(folder / "real.npz", x_train=images, y_train=labels, x_test=images, y_test=labels)
    torch.manual_seed(0)
    options = {"batch_size": 20, "workers": 0, "crop_padding": 0, "flip": False} | options
    data = ImageData(root=str(folder / "real.npz"), **options)
    data.setup("fit")
    return data.train_dataloader()


def as_npz(folder, save=np.savez, images=EXTRA, labels=EXTRA_LABELS):
    save(folder / "extra.npz", image=images, label=labels)
    return str(folder / "extra.npz")


def as_parquet_shards(folder):
    (folder / "extra").mkdir()
    for name, rows in (("a", range(40)), ("b", range(40, 90)), ("test", range(3))):
        cells = []
        for row in rows:
            Image.fromarray(EXTRA[row]).save(content := io.BytesIO(), "png")
            cells.append(content.getvalue())
        table = pyarrow.table({"image": cells, "label": EXTRA_LABELS[rows]})
        parquet.write_table(table, folder / "extra" / f"{name}.parquet", row_group_size=16)
    return str(folder / "extra")


@pytest.mark.parametrize(
    "make",
    [
        as_npz,
        lambda folder: as_npz(folder, np.savez_compressed),
        lambda folder: as_npz(folder, images=EXTRA[:, :5, :5, 0] / 255),
        as_parquet_shards,
    ],
)
def test_extra_images_make_up_their_share(tmp_path, make):
    batches = loader(tmp_path, extra=make(tmp_path))
    assert len(batches) == len(loader(tmp_path)) == 2 and len(batches.extra) == 90
    for images, labels in batches:
        corners = (images[:, 0, 0, 0] * 255).round().long()
        assert (corners >= 200).view(2, 10).sum(1).tolist() == [7, 7]
        assert torch.equal(corners % 200, labels)
    assert len(pickle.loads(pickle.dumps(batches.extra))) == 90  # As for a spawned worker.


def test_a_compressed_file_is_unpacked_once_and_only_where_there_is_room(
    tmp_path, cache, monkeypatch
):
    extra = as_npz(tmp_path, np.savez_compressed)
    loader(tmp_path, extra=extra)
    assert sorted(path.stat().st_size for path in cache.iterdir())[-1] == EXTRA.nbytes
    monkeypatch.setattr(cache_module, "_SPARE_BYTES", 2**70)
    loader(tmp_path, extra=extra)
    with pytest.raises(InputError, match="XDG_CACHE_HOME"):
        loader(tmp_path, extra=as_npz(tmp_path, np.savez_compressed, EXTRA + 1))


def test_extra_classes_are_matched_by_name(tmp_path):
    table = parquet.read_table(f"{as_parquet_shards(tmp_path)}/a.parquet")
    info = json.dumps({"info": {"features": {"label": {"names": ["c", "a", "b"]}}}})
    parquet.write_table(
        table.replace_schema_metadata({"huggingface": info}), tmp_path / "x.parquet"
    )
    root = make_folders(tmp_path / "real", "abc")
    data = ImageData(root=str(root), extra=str(tmp_path / "x.parquet"))
    data.setup("fit")
    assert data.train_dataloader().extra.labels[:3].tolist() == [2, 0, 1]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"extra_share": 0.7}, "--data.extra"),
        ({"extra": "nothing.npz"}, "does not exist"),
        ({"extra": EXTRA_LABELS + 1}, "row 2: the label is 3, but classes run from 0 to 2"),
        ({"extra": EXTRA_LABELS, "extra_share": 70}, "from 0 to 1"),
        ({"extra": EXTRA_LABELS, "extra_share": 0.01}, "no extra image in a batch of 20"),
        ({"rand_augment": 31}, "from 0 to 30"),
        ({"cutmix": float("nan")}, "0 or more"),
    ],
)
def test_bad_settings(tmp_path, options, cause):
    if isinstance(options.get("extra"), np.ndarray):
        options = options | {"extra": as_npz(tmp_path, labels=options["extra"])}
    with pytest.raises(InputError, match=cause):
        loader(tmp_path, **options)


def test_the_real_data_is_no_extra_data(tmp_path):
    with pytest.raises(InputError, match="held-out images would be trained on"):
        loader(tmp_path, extra=str(tmp_path / "real.npz"))


def test_cutmix_s_labels_are_the_shares_of_the_pixels(tmp_path):
    mixed = 0
    for images, labels in loader(tmp_path, extra=as_npz(tmp_path), extra_share=1, cutmix=True):
        classes = (images * 255).round().long().flatten(1) - 200
        torch.testing.assert_close(torch.eye(3)[classes].mean(1), labels)
        mixed += int((labels.amax(1) < 1).sum())
    assert mixed


@pytest.mark.parametrize("key", EVERYTHING)
def test_each_augmentation_changes_images_and_no_global_random_state(tmp_path, key):
    plain, batches = next(iter(loader(tmp_path)))[0], loader(tmp_path, **{key: True})
    state = torch.get_rng_state()
    images = next(iter(batches))[0]
    assert images.shape == plain.shape and (images != plain).flatten(1).any(1).sum() > 15
    assert torch.equal(state, torch.get_rng_state())


def test_crops_are_taken_from_the_whole_photo(tmp_path):
    make_folders(tmp_path, count=12)
    photo = np.zeros((8, 64, 3), np.uint8)
    photo[:, :20] = photo[:, -20:] = 255  # A centre crop is black.
    for path in tmp_path.rglob("*.png"):
        photo[4, 32] = "test" in path.relative_to(tmp_path).parts  # No copy of a training image.
        Image.fromarray(photo).save(path)
    data = ImageData(root=str(tmp_path), image_size=8, random_resized_crop=0.05, workers=0)
    data.setup("fit")
    assert next(iter(data.train_dataloader()))[0].max() == 1
    assert next(iter(data.test_dataloader()))[0].max() < 0.01


@pytest.mark.parametrize(
    ("processes", "accumulation", "workers"), [(2, 1, 0), (5, 2, 0), (1, 1, 1)]
)
def test_batches_do_not_depend_on_who_makes_them(tmp_path, processes, accumulation, workers):
    def epoch(loaders):
        parts = [part for step in zip(*loaders, strict=True) for part in step]
        return [torch.cat(tensors) for tensors in zip(*parts, strict=True)]

    whole = loader(tmp_path, extra=as_npz(tmp_path), crop_padding=1, flip=True, **EVERYTHING)
    parts = [
        replace(whole, accumulation=accumulation, share=replace(share, workers=workers))
        for share in shares(processes)
    ]
    torch.testing.assert_close(epoch(parts), epoch([whole]), rtol=0, atol=0)
    assert not torch.equal(epoch([replace(whole, epoch_seed=lambda: 1)])[0], epoch([whole])[0])


def test_indices_name_real_and_extra_images(tmp_path):
    whole = loader(tmp_path, extra=as_npz(tmp_path))
    real = whole.dataset.batch(torch.arange(len(whole.dataset)))[0]
    images = torch.cat([real, torch.tensor(EXTRA).permute(0, 3, 1, 2) / 255])
    assert whole.index_count == len(images)
    mixed = loader(tmp_path, extra=as_npz(tmp_path), cutmix=True)
    parts = [replace(mixed, accumulation=2, share=share) for share in shares(2)]
    in_parts = [part.indices for step in zip(*parts, strict=True) for part in step]
    assert torch.equal(torch.cat(in_parts), torch.cat([batch.indices for batch in whole]))
    assert all(torch.equal(batch[0], images[batch.indices]) for batch in whole)


def test_two_readings_at_once_do_not_disturb_each_other(tmp_path):
    batches = loader(tmp_path, random_resized_crop=True, workers=1)
    alone = list(batches)
    for one, other, expected in zip(batches, batches, alone, strict=True):
        assert torch.equal(one[0], expected[0]) and torch.equal(other[0], expected[0])


def test_a_run_with_all_of_them_resumes_bit_for_bit(tmp_path, monkeypatch):
    flags = [f"--data.{key}=true" for key in EVERYTHING]
    flags += ["--data.extra", as_npz(tmp_path), "--data.workers=0", SABOTAGE]
    whole = train(tmp_path / "whole", *flags)
    with monkeypatch.context() as patch, pytest.raises(CrashError):
        patch.setenv("SABOTAGE", "crash 5")
        train(tmp_path / "parts", *flags)
    assert main(["train", "--resume", str(tmp_path / "parts")]) == 0
    assert same_weights(weights_of(whole), weights_of(tmp_path / "parts"))
