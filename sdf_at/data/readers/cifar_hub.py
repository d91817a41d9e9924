"""CIFAR-10 from the Hugging Face Hub, which is far quicker than its own site."""

import hashlib
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from sdf_at._core.files import new_folder, write_bytes, write_text
from sdf_at.data.layout import Layout
from sdf_at.data.readers.parquet import find_parquet
from sdf_at.data.readers.shards import gather
from sdf_at.data.stated import Stated

FOLDER = "cifar-10-batches-bin"
REPOSITORY = "uoft-cs/cifar10"
BATCH_IMAGES = 10_000
# The official binary files, by the start of their SHA-256.
BATCHES = {
    "cee916563c9f80d84e3cc88e17fdc094": "data_batch_1.bin",
    "a591ca11fa1708a91ee40f54b3da4784": "data_batch_2.bin",
    "bbe8596564c0f86427f876058170b84d": "data_batch_3.bin",
    "014e562d6e23c72197cc727519169a60": "data_batch_4.bin",
    "755304fc0b379caeae8c14f0dac912fb": "data_batch_5.bin",
    "8e2eb146ae340b09e24670f29cabc632": "test_batch.bin",
}
_CLASSES = "airplane automobile bird cat deer dog frog horse ship truck"


def download_cifar10(root: Path) -> None:
    """Rebuild the official batches in `root`. The Hub's copy has them in another order."""
    from huggingface_hub import hf_hub_download

    with new_folder(root / FOLDER) as batches, TemporaryDirectory(prefix=".", dir=root) as name:
        for split in ("test", "train"):
            file = f"plain_text/{split}-00000-of-00001.parquet"
            hf_hub_download(REPOSITORY, file, repo_type="dataset", local_dir=name)
        splits = gather(find_parquet(Path(name), Stated()), Stated())
        for images in splits.with_layout(Layout((32, 32), 3)).all:
            for indices in torch.arange(len(images)).split(BATCH_IMAGES):
                pixels, labels = images.stored(indices)
                rows = torch.cat([labels[:, None].byte(), pixels.flatten(1)], 1).numpy()
                if batch := BATCHES.get(hashlib.sha256(rows.data).hexdigest()[:32]):
                    write_bytes(batches / batch, rows.tobytes())
        if len(list(batches.iterdir())) < len(BATCHES):
            raise ValueError("the Hub's copy does not have the known checksums")
        write_text(batches / "batches.meta.txt", _CLASSES.replace(" ", "\n"))
