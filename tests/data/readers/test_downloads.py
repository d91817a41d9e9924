"""CIFAR-10 comes from the Hub, or else from its own site. Both are servers on loopback here."""

import hashlib
import http.server
import io
import pickle
import tarfile
from contextlib import contextmanager
from functools import partial

import huggingface_hub
import numpy as np
import pyarrow
import pytest
import torch
from PIL import Image
from pyarrow import parquet
from torchvision.datasets import CIFAR10

from sdf_at.data import Layout, read_splits
from sdf_at.data.readers import cifar_hub
from tests.data.readers.test_reading import everything, read
from tests.helpers import TINY_CONFIG, serving

ROWS = np.random.default_rng(0).integers(0, 256, (12, 3073), dtype=np.uint8)
ROWS[:, 0] = np.arange(12) % 3
TRAIN, TEST = ROWS[:8], ROWS[8:]


def as_parquet(rows):
    cells = []
    for row in rows:
        picture = Image.fromarray(row[1:].reshape(3, 32, 32).transpose(1, 2, 0))
        picture.save(content := io.BytesIO(), "png")
        cells.append({"bytes": content.getvalue()})
    parquet.write_table(pyarrow.table({"img": cells, "label": rows[:, 0]}), file := io.BytesIO())
    return file.getvalue()


def official_archive(monkeypatch):
    files = {"batches.meta": pickle.dumps({"label_names": list("abc")})}
    for name, rows in (("data_batch_1", TRAIN), ("test_batch", TEST)):
        files[name] = pickle.dumps({"data": rows[:, 1:], "labels": rows[:, 0].tolist()})
    with tarfile.open(fileobj=(archive := io.BytesIO()), mode="w:gz") as tar:
        for name, content in files.items():
            entry = tarfile.TarInfo(f"cifar-10-batches-py/{name}")
            entry.size = len(content)
            tar.addfile(entry, io.BytesIO(content))
    sums = {name: hashlib.md5(content).hexdigest() for name, content in files.items()}
    monkeypatch.setattr(CIFAR10, "tgz_md5", hashlib.md5(archive.getvalue()).hexdigest())
    monkeypatch.setattr(CIFAR10, "train_list", [["data_batch_1", sums["data_batch_1"]]])
    monkeypatch.setattr(CIFAR10, "test_list", [["test_batch", sums["test_batch"]]])
    monkeypatch.setitem(CIFAR10.meta, "md5", sums["batches.meta"])
    return archive.getvalue()


def with_hub_headers(handler, end=http.server.BaseHTTPRequestHandler.end_headers):
    handler.send_header("ETag", '"1"')
    handler.send_header("X-Repo-Commit", "0" * 40)
    end(handler)


@pytest.fixture
def sources(monkeypatch):
    """Serves a set of three batches of four images. Gives the paths that were asked for."""
    names = {"data_batch_1.bin": TRAIN[:4], "data_batch_2.bin": TRAIN[4:], "test_batch.bin": TEST}
    sums = {hashlib.sha256(rows.tobytes()).hexdigest()[:32]: name for name, rows in names.items()}
    monkeypatch.setattr(cifar_hub, "BATCHES", sums)
    monkeypatch.setattr(cifar_hub, "BATCH_IMAGES", 4)

    @contextmanager
    def serve(hub_train, archive):
        asked, files = [], {"train": as_parquet(hub_train), "test": as_parquet(TEST)}

        def answer(path, body):
            asked.append(path)
            return 200, files.get(path.rpartition("/")[2].partition("-")[0], archive)

        monkeypatch.setattr(http.server.BaseHTTPRequestHandler, "end_headers", with_hub_headers)
        with serving(answer) as address:
            download = partial(huggingface_hub.hf_hub_download, endpoint=address)
            monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
            monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", False)
            monkeypatch.setattr(CIFAR10, "url", f"{address}/cifar.tar.gz")
            yield asked

    return serve


def assert_is_in_its_order(splits):
    for images, rows in ((splits.train, TRAIN), (splits.test, TEST)):
        assert torch.equal(everything(images)[0].flatten(1), torch.from_numpy(rows[:, 1:]) / 255)
        assert everything(images)[1].tolist() == rows[:, 0].tolist()


def test_the_hub_s_copy_gets_its_original_order_and_is_fetched_once(sources):
    with sources(np.roll(TRAIN, 4, 0), b"") as asked:
        assert_is_in_its_order(read_splits("cifar10", None, Layout()))
        assert all(path.startswith("/datasets/uoft-cs/cifar10/") for path in asked)
        asked.clear()
        assert read_splits("cifar10", None, Layout()).class_names[0] == "airplane" and not asked


def test_a_copy_with_other_sums_gives_way_to_the_original(sources, tmp_path, monkeypatch):
    with sources(TRAIN[::-1], official_archive(monkeypatch)):
        assert read(tmp_path).class_names == list("abc")
    for root in (tmp_path, tmp_path / "cifar-10-batches-py"):
        assert_is_in_its_order(read_splits(None, root, Layout()))


def test_failed_download(sources, tmp_path, fails):
    flags = ["--data.dataset=cifar10", "--model.clean.epochs=1", f"--output={tmp_path}/run"]
    with sources(TRAIN[::-1], b"<html>a captive portal"):
        message = fails("train", "--config", TINY_CONFIG, *flags)
    assert "Could not download cifar10" in message and "--data.root" in message
    assert not (tmp_path / "run").exists()


def test_the_known_sums_are_those_of_the_real_set(shared):
    test = read(shared / "data" / "cifar10", "test").test
    pixels, labels = test.stored(torch.arange(len(test)))
    rows = np.hstack([labels[:, None].byte(), pixels.flatten(1)])
    assert cifar_hub.BATCHES[hashlib.sha256(rows.tobytes()).hexdigest()[:32]] == "test_batch.bin"
