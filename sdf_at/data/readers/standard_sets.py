"""The data sets known by name: torchvision's, and scikit-learn's embedded digits."""

import socket
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import torch
from filelock import FileLock
from numpy.typing import NDArray
from torch import Tensor

from sdf_at._core.errors import InputError, NotStatedError
from sdf_at._core.text import say
from sdf_at.data.cache import cache_folder
from sdf_at.data.image_set import ImageSet, Splits
from sdf_at.data.readers import cifar_hub
from sdf_at.data.readers.cifar_binary import find_cifar_binary
from sdf_at.data.readers.shards import gather
from sdf_at.data.readers.split_names import is_clutter
from sdf_at.data.stated import NoSuchColumnError, Stated
from sdf_at.data.stores import brief

DatasetName = Literal["cifar10", "cifar100", "mnist", "fashion-mnist", "digits"]

_DIGITS_FOR_TESTING = 360
_SECONDS_OF_SILENCE = 30


class Download(NamedTuple):
    torchvision_class: str
    folder: str
    train_images: int
    shape: tuple[int, int, int]
    classes: int


STANDARD_TESTS = 10_000  # Each has that many test images.
DOWNLOADS = {
    "cifar10": Download("CIFAR10", "cifar-10-batches-py", 50_000, (3, 32, 32), 10),
    "cifar100": Download("CIFAR100", "cifar-100-python", 50_000, (3, 32, 32), 100),
    "mnist": Download("MNIST", "MNIST", 60_000, (1, 28, 28), 10),
    "fashion-mnist": Download("FashionMNIST", "FashionMNIST", 60_000, (1, 28, 28), 10),
}


def standard_copy(dataset: str | None, root: Path) -> tuple[str | None, Path] | None:
    """The set and its root, if `root` is or holds torchvision's folder, or is empty."""
    if all(is_clutter(path.name) for path in root.iterdir()):
        return None if dataset == "digits" else (dataset, root)
    found = [
        (name, parent)
        for name, known in DOWNLOADS.items()
        for parent in (root, *([root.resolve().parent] if root.name == known.folder else []))
        if any((parent / known.folder / one).exists() for one in ("batches.meta", "meta", "raw"))
        or (parent / f"{known.folder.replace('batches-py', 'python')}.tar.gz").exists()
    ]
    if dataset is None and len(found) > 1:
        return None, root
    return next((pair for pair in found if dataset in (None, pair[0])), None)


def read_standard_set(name: str | None, root: Path | None, stated: Stated) -> Splits:
    """From `root` or the cache. It is downloaded first if it is not there."""
    if name is None:
        answers = {one: {"data.dataset": one} for one in get_args(DatasetName)}
        own = {} if root else {"your own files": {"data.root": "DIR"}}
        raise NotStatedError("Neither the model nor a flag names a data set.", own | answers)
    if name not in get_args(DatasetName):  # A model's card may name any.
        raise NotStatedError(f"{name} cannot be downloaded.", {"": {"data.root": "DIR"}})
    if stated.label_column is not None:
        raise NoSuchColumnError(f"--data.label_column is for a table, and {name} is none.")
    if stated.scale is not None:
        raise InputError(f"--data.scale is for your own files, and {name} has its own.")
    if name == "digits":
        return _read_digits()
    root = root or cache_folder()
    try:
        return _read_downloaded(name, root, stated)
    except RuntimeError:
        _download(name, root)
        return _read_downloaded(name, root, stated)


def _read_downloaded(name: str, root: Path, stated: Stated) -> Splits:
    if name == "cifar10" and (batches := find_cifar_binary(root / cifar_hub.FOLDER)):
        return replace(gather(batches, stated), dataset=name)
    flags = (False,) if stated.purpose == "test" else (False, True)
    parts = [_torchvision_class(name)(root, train=flag) for flag in flags]
    test, *train = (
        ImageSet.of(_channels_first(np.asarray(part.data)), torch.as_tensor(part.targets))
        for part in parts
    )
    return Splits(list(parts[0].classes), train[0] if train else None, test, dataset=name)


def _torchvision_class(name: str) -> Any:
    from torchvision import datasets

    return getattr(datasets, DOWNLOADS[name].torchvision_class)


def _channels_first(images: NDArray[np.uint8]) -> Tensor:
    planes = images[:, None] if images.ndim == 3 else images.transpose(0, 3, 1, 2)
    return torch.from_numpy(np.ascontiguousarray(planes))


def _download(name: str, root: Path) -> None:
    timeout = socket.getdefaulttimeout()
    try:
        socket.setdefaulttimeout(_SECONDS_OF_SILENCE)
        root.mkdir(parents=True, exist_ok=True)
        with FileLock(root / ".download.lock"):  # Every rank of a job gets here at once.
            if name != "cifar10" or not _comes_from_the_hub(root):
                _torchvision_class(name)(root, download=True)
    except Exception as error:  # Sockets, HTTP, checksums and archives each have their own kinds.
        raise InputError(
            f"Could not download {name} to {root}: {brief(error)}. Check the network, or point "
            "--data.root at a copy: torchvision's folder, parquet or npz files, or image folders."
        ) from error
    finally:
        socket.setdefaulttimeout(timeout)


def _comes_from_the_hub(root: Path) -> bool:
    if any(root.glob("cifar-10-python.tar.gz")):  # torchvision only has to unpack it.
        return False
    try:
        if not (root / cifar_hub.FOLDER).exists():
            cifar_hub.download_cifar10(root)
    except Exception as error:
        say(f"CIFAR-10 comes from its own site, as the Hub failed: {brief(error)}.", stderr=True)
        return False
    return True


def _read_digits() -> Splits:
    """1,797 handwritten digits of 8 x 8 pixels (Alpaydin and Kaynak, UCI)."""
    from sklearn.datasets import load_digits

    digits = load_digits()
    pixels = torch.from_numpy(digits.images).float().unsqueeze(1) / 16
    # The file is ordered by writer; a fixed shuffle gives every split the same mix.
    rows = torch.randperm(len(pixels), generator=torch.Generator().manual_seed(0))
    everything = ImageSet(pixels, torch.from_numpy(digits.target).long(), rows)
    train, test = everything.part(_DIGITS_FOR_TESTING), everything.part(0, _DIGITS_FOR_TESTING)
    return Splits([str(digit) for digit in range(10)], train, test, dataset="digits")
