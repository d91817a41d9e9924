"""CIFAR-10-C and CIFAR-100-C as published: a file for each kind, one severity after another."""

from pathlib import Path

import numpy as np
import torch

from sdf_at._core.errors import InputError
from sdf_at.data.arrays import ArrayImages, chunks_of
from sdf_at.data.image_set import ImageSet
from sdf_at.data.layout import Layout
from sdf_at.data.readers.numpy_files import SEVERITIES, npy_file
from sdf_at.data.readers.split_names import some_of

# The archives hold four more, which are meant for validation.
CORRUPTIONS = (
    *("gaussian_noise", "shot_noise", "impulse_noise"),
    *("defocus_blur", "glass_blur", "motion_blur", "zoom_blur"),
    *("snow", "frost", "fog", "brightness"),
    *("contrast", "elastic_transform", "pixelate", "jpeg_compression"),
)


def read_corruptions(root: str | Path, classes: int, layout: Layout) -> dict[str, list[ImageSet]]:
    """Each kind's images at each severity. `root` is the archive's folder, or the one above it."""
    inner = Path(root).expanduser() / f"CIFAR-{classes}-C"
    folder = inner if inner.is_dir() else inner.parent
    paths = {name: folder / f"{name}.npy" for name in ("labels", *CORRUPTIONS)}
    if missing := [path.name for path in paths.values() if not path.is_file()]:
        raise InputError(
            f"--corruptions {root} lacks {some_of(missing)}. Give the folder that CIFAR-10-C.tar "
            "or CIFAR-100-C.tar unpacks to."
        )
    stored = np.concatenate(list(chunks_of(npy_file(paths["labels"]))))
    if stored.ndim != 1 or stored.dtype.kind not in "iuf" or len(stored) % SEVERITIES:
        raise InputError(f"{paths['labels']} is not {SEVERITIES} equal runs of class numbers.")
    labels = torch.from_numpy(stored.astype(np.int64))
    if (span := (int(labels.min()), int(labels.max()))) != (0, classes - 1):
        raise InputError(
            f"{paths['labels']} has classes {span[0]} to {span[1]}, but the clean images have 0 to "
            f"{classes - 1}."
        )
    found, runs = {}, torch.arange(len(labels)).chunk(SEVERITIES)
    for kind in CORRUPTIONS:
        array = npy_file(paths[kind])
        if len(array) != len(labels) or array.dtype != np.uint8:
            raise InputError(
                f"{paths[kind]} has {len(array):,} images of {array.dtype}, where the published "
                f"layout has one of uint8 for each of the {len(labels):,} labels."
            )
        pixels = ArrayImages(str(paths[kind]), array)
        found[kind] = [ImageSet(pixels, labels, rows, layout) for rows in runs]
    return found
