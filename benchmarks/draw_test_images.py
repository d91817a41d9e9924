"""Write a random draw of a data set's test images, for an attack that is too slow for them all."""

import argparse
from pathlib import Path

import numpy as np
import torch

from benchmarks.subjects import TEST_IMAGES, images_at


def draw(dataset: str, root: Path, count: int, path: Path) -> None:
    """`indices` in the file says which images they are."""
    indices = np.random.default_rng(0).choice(TEST_IMAGES, count, replace=False)
    images, labels = images_at(dataset, root, torch.from_numpy(indices))
    pixels = (255 * images).round().byte().permute(0, 2, 3, 1)
    np.savez(path, x_test=pixels.numpy(), y_test=labels.numpy(), indices=indices)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", choices=["cifar10", "mnist"])
    parser.add_argument("root", type=Path, help="that data set, as --data.root takes it")
    parser.add_argument("count", type=int)
    parser.add_argument("output", type=Path, help="an .npz file, for --data.root")
    options = parser.parse_args()
    draw(options.dataset, options.root, options.count, options.output)


if __name__ == "__main__":
    main()
