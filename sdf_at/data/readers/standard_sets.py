"""The data sets known by name: torchvision's, and scikit-learn's embedded digits."""

import socket
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
from filelock import FileLock
from numpy.typing import NDArray
from torch import Tensor

from sdf_at._core.errors import InputError
from sdf_at.data.image_set import ImageSet, Splits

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


def read_torchvision(name: str, root: Path, training: bool) -> Splits:
    """Read a set from `root`, downloading it first if it is not there."""
    from torchvision import datasets

    kind = getattr(datasets, DOWNLOADS[name].torchvision_class)
    flags = (False, True) if training else (False,)
    try:
        parts = [kind(root, train=flag) for flag in flags]
    except RuntimeError:
        _download(name, kind, root)
        parts = [kind(root, train=flag) for flag in flags]
    test, *train = (
        ImageSet.of(_channels_first(np.asarray(part.data)), torch.as_tensor(part.targets))
        for part in parts
    )
    return Splits(list(parts[0].classes), train[0] if train else None, test)


def _channels_first(images: NDArray[np.uint8]) -> Tensor:
    planes = images[:, None] if images.ndim == 3 else images.transpose(0, 3, 1, 2)
    return torch.from_numpy(np.ascontiguousarray(planes))


def _download(name: str, kind: type, root: Path) -> None:
    timeout = socket.getdefaulttimeout()
    try:
        socket.setdefaulttimeout(_SECONDS_OF_SILENCE)
        root.mkdir(parents=True, exist_ok=True)
        with FileLock(root / ".download.lock"):  # Every rank of a job gets here at once.
            kind(root, download=True)
    except Exception as error:  # Sockets, HTTP, checksums and archives each have their own kinds.
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"Could not download {name} to {root}: {cause}. Check the network, or point "
            "--data.root at a copy: torchvision's folder, parquet or npz files, or image folders."
        ) from error
    finally:
        socket.setdefaulttimeout(timeout)


def read_digits() -> Splits:
    """1,797 handwritten digits of 8 x 8 pixels (Alpaydin and Kaynak, UCI)."""
    from sklearn.datasets import load_digits

    digits = load_digits()
    pixels = torch.from_numpy(digits.images).float().unsqueeze(1) / 16
    # The file is ordered by writer; a fixed shuffle gives every split the same mix.
    rows = torch.randperm(len(pixels), generator=torch.Generator().manual_seed(0))
    everything = ImageSet(pixels, torch.from_numpy(digits.target).long(), rows)
    train, test = everything.part(_DIGITS_FOR_TESTING), everything.part(0, _DIGITS_FOR_TESTING)
    return Splits([str(digit) for digit in range(10)], train, test)
