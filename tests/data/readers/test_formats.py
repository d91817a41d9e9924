"""The formats in which well-known sets are published, and what their headers may claim."""

import gzip
import io
import struct
import tracemalloc
import zipfile

import numpy as np
import pyarrow
import pytest
import scipy.io
import torch
from hypothesis import HealthCheck, given, settings, strategies
from pyarrow import parquet

from sdf_at import InputError
from sdf_at.data import arrays, parquet_cells
from sdf_at.data.readers import shards
from tests.data.readers.test_reading import LABELS, PIXELS, everything, read, write_parquet

IMAGES = np.random.default_rng(2).integers(0, 256, (20, 32, 32, 3), dtype=np.uint8)
DIGITS = np.arange(20) % 10


def assert_holds(found, images=IMAGES, labels=DIGITS):
    expected = torch.from_numpy(images).permute(0, 3, 1, 2) / 255
    rows = torch.tensor([len(images) - 1, 0, 3, 3])
    for each in (found, found.seekable(), found.ready()):
        assert torch.equal(everything(each)[0], expected)
        assert everything(each)[1].tolist() == labels.tolist()
        assert torch.equal(each.batch(rows)[0], expected[rows])


def idx(array):
    header = struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape)
    return header + array.astype(np.uint8).tobytes()


@pytest.mark.parametrize(("suffix", "pack"), [("", bytes), (".gz", gzip.compress)])
def test_idx(tmp_path, suffix, pack):
    for split, count in (("train", 20), ("t10k", 12)):
        images = tmp_path / f"{split}-images-idx3-ubyte{suffix}"
        images.write_bytes(pack(idx(IMAGES[:count, ..., 0])))
        (tmp_path / f"{split}-labels.idx1-ubyte{suffix}").write_bytes(pack(idx(DIGITS[:count])))
    assert_holds(read(tmp_path).train, IMAGES[..., :1])
    for root in (tmp_path, images):
        assert_holds(read(root).test, IMAGES[:12, ..., :1], DIGITS[:12])


def test_svhn(tmp_path):
    for split in ("train", "test", "extra"):
        content = {"X": IMAGES.transpose(1, 2, 3, 0), "y": np.where(DIGITS, DIGITS, 10.0)[:, None]}
        scipy.io.savemat(tmp_path / f"{split}_32x32.mat", content, do_compression=split == "test")
    splits = read(tmp_path)
    assert_holds(splits.train)
    assert_holds(splits.test)
    assert len(splits.class_names) == 10 and len(splits.notes) == 2
    assert "extra_32x32.mat" in splits.notes[0] and "digit 0" in splits.notes[1]


def test_a_mat_file_that_would_crash_scipy(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"X": IMAGES.T, "y": DIGITS})
    path.write_bytes(path.read_bytes().replace(b"X\0\0\0\x02", b"X\0\0\0\x63", 1))
    with pytest.raises(InputError, match="X does not hold real numbers"):
        read(path)


@pytest.mark.parametrize(
    ("train", "test", "names", "coarse"),
    [
        (["data_batch_1", "data_batch_2"], "test_batch", "batches.meta", []),
        (["train"], "test", "fine_label_names", [DIGITS[:, None] // 5]),
    ],
)
def test_cifar_s_binary_batches(tmp_path, train, test, names, coarse):
    planes = IMAGES.transpose(0, 3, 1, 2).reshape(20, -1)
    rows = np.hstack([*coarse, DIGITS[:, None], planes]).astype(np.uint8)
    for name, part in [*zip(train, np.split(rows, len(train)), strict=True), (test, rows)]:
        part.tofile(tmp_path / f"{name}.bin")
    (tmp_path / f"{names}.txt").write_text("\n".join("abcdefghij") + "\n\n")
    splits = read(tmp_path)
    assert_holds(splits.train)
    assert_holds(splits.test)
    assert splits.class_names == list("abcdefghij") and not splits.notes
    (tmp_path / f"{test}.bin").write_bytes(rows.tobytes()[:-1])
    with pytest.raises(InputError, match="not a whole number of CIFAR's rows"):
        read(tmp_path)


def test_cifar_10_c_s_severities_are_mixed(tmp_path):
    severities = np.repeat(np.arange(1, 6, dtype=np.uint8) * 50, 20)
    for name in ("fog", "snow"):
        np.save(tmp_path / name, np.broadcast_to(severities[:, None, None, None], (100, 4, 4, 3)))
    np.save(tmp_path / "labels", np.tile(DIGITS, 5).astype(np.uint8))
    with pytest.raises(InputError, match=r"fog.npy and .*snow.npy fit. Name one file"):
        read(tmp_path)
    splits = read(tmp_path / "fog.npy")
    assert len(everything(splits.pool.part(0, 20))[0].unique()) == 5


@pytest.mark.parametrize("order", [np.ascontiguousarray, np.asfortranarray])
@pytest.mark.parametrize("save", [None, np.savez, np.savez_compressed])
def test_numpy_files_in_several_chunks(tmp_path, monkeypatch, save, order):
    monkeypatch.setattr(arrays, "CHUNK_BYTES", 10_000)
    content = {"x_test": order(IMAGES), "y_test": DIGITS.astype(">i4")}
    if save:
        save(tmp_path / "set.npz", **content)
    else:
        for name, array in content.items():
            np.save(tmp_path / name, array)
    assert_holds(read(tmp_path).test)


def test_parquet_in_several_groups(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet_cells, "CHUNK_IMAGES", 3)
    write_parquet(path := tmp_path / "all.parquet", ["b", "c", "a"] * 2, None)
    parquet.write_table(parquet.read_table(path), path, row_group_size=4)
    assert_holds(read(path).pool, PIXELS, (LABELS + 1) % 3)


def test_rounded_pixels_are_clipped(tmp_path):
    images = (PIXELS / 255).astype(np.float32)
    images[0, 0, 0] = -3e-8, 1 + 1.2e-7, 1
    np.savez(tmp_path / "set.npz", images=images, labels=LABELS)
    splits = read(tmp_path)
    assert everything(splits.pool)[0][0, :, 0, 0].tolist() == [0, 1, 1]


def npy_header(shape, kind="|u1"):
    header = {"descr": kind, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(content := io.BytesIO(), header)
    return content.getvalue()


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
@pytest.mark.parametrize(
    ("header", "cause"),
    [
        (npy_header((10**6, 32, 32, 3)), "cut short"),
        (npy_header((10**12, 32, 32, 3)), "over the limit of 200,000,000"),
        (npy_header((6, 10**5, 10**5)), "bytes in each row, over the limit"),
        (npy_header((6, 8, 8), "|O"), "not plain numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_headers_are_checked_first(tmp_path, header, cause, method):
    with zipfile.ZipFile(tmp_path / "set.npz", "w", method) as archive:
        archive.writestr("images.npy", header + bytes(100))
        archive.writestr("labels.npy", npy_header((6,)) + bytes(6))
    with pytest.raises(InputError, match=cause):
        read(tmp_path)


def test_an_idx_header_that_promises_too_much(tmp_path):
    header = struct.pack(">HBB3I", 0, 8, 3, 10**7, 28, 28)
    (tmp_path / "images-idx3-ubyte.gz").write_bytes(gzip.compress(header))
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path)


def test_parquet_that_expands_is_refused(tmp_path, monkeypatch):
    table = pyarrow.table({"image": [bytes(10**5)] * 6, "label": LABELS})
    parquet.write_table(table, tmp_path / "set.parquet", compression="zstd")
    for module, limit, cause in (
        (shards, "MAX_IMAGES_IN_A_SPLIT", "6 images, over the limit of 5"),
        (parquet_cells, "MAX_EXPANDED_BYTES", "expand to 100,.*over the limit of 5"),
    ):
        monkeypatch.setattr(module, limit, 5)
        with pytest.raises(InputError, match=cause):
            read(tmp_path)


def test_only_the_images_in_use_are_held(tmp_path):
    images = np.full((20_000, 32, 32, 3), 200, np.uint8)
    labels = np.arange(len(images)) % 10
    np.savez_compressed(
        tmp_path / "set", x_train=images, y_train=labels, x_test=IMAGES, y_test=DIGITS
    )
    tracemalloc.start()
    first = read(tmp_path).train.part(0, 200).ready()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert first.pixels.shape == (200, 3, 32, 32) and peak < images.nbytes / 4


@pytest.fixture(scope="module")
def whole_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    np.savez(folder / "plain.npz", images=PIXELS, labels=LABELS)
    np.savez_compressed(folder / "packed.npz", images=PIXELS / 255, labels=LABELS)
    write_parquet(folder / "set.parquet", LABELS, ["a", "b", "c"])
    return {path.name: path.read_bytes() for path in sorted(folder.iterdir())}


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)
@given(strategies.data())
def test_a_damaged_file_is_read_or_refused(tmp_path, whole_files, data):
    name = data.draw(strategies.sampled_from(list(whole_files)))
    content = bytearray(whole_files[name])
    place = data.draw(strategies.integers(0, len(content) - 1))
    content[place] ^= data.draw(strategies.integers(1, 255))
    (tmp_path / name).write_bytes(content)
    try:
        images, _ = everything(read(tmp_path / name).pool)
    except InputError as error:
        assert name in str(error)
    else:
        assert images.shape == (6, 3, 5, 7) and 0 <= images.min() <= images.max() <= 1
