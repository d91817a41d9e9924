"""--protocol robustbench beside robustbench's own `benchmark`, on the same images.

The corruptions are noise and shifts of the test images, in files of CIFAR-10-C's layout.
"""

import contextlib
import io
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from torch import Tensor

from benchmarks.subjects import cifar, load, parser_for
from sdf_at import cli
from sdf_at.models import import_robustbench
from sdf_at.report import read_results

TEST_IMAGES = 10_000


def write_corruptions(root: Path, kinds: list[str], images: Tensor, labels: Tensor) -> None:
    """Only the first images of each severity are filled in, so the files take little room."""
    (folder := root / "CIFAR-10-C").mkdir()
    np.save(folder / "labels.npy", np.tile(labels.numpy().astype(np.uint8), 5))
    random, pixels = np.random.default_rng(0), 255 * images.permute(0, 2, 3, 1).numpy()
    for kind in kinds:
        shape = (5 * TEST_IMAGES, 32, 32, 3)
        file = np.lib.format.open_memmap(folder / f"{kind}.npy", "w+", np.uint8, shape)
        for severity in range(5):
            change = random.normal(size=pixels.shape) + random.normal(size=(len(pixels), 1, 1, 3))
            corrupted = (pixels + 8 * (severity + 1) * change).clip(0, 255)
            file[severity * TEST_IMAGES :][: len(pixels)] = corrupted
    # Its mean corruption error needs AlexNet's row, which only its repository has.
    (table := root / "model_info/cifar10/corruptions").mkdir(parents=True)
    row = {(kind, severity): 0.5 for kind in kinds for severity in range(1, 6)}
    pd.DataFrame(row, index=["AlexNet"]).to_csv(table / "unaggregated_results.csv")


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--model", default="cifar10-cnn-a-adv")
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--boards", nargs="+", default=["Linf", "L2", "corruptions"])
    given = parser.parse_args()
    count, data, robustbench = given.samples, given.data.resolve(), import_robustbench()
    globals()["network"] = network = partial(load, given.model, given.models.resolve())
    images, labels = cifar(data, TEST_IMAGES)
    loaders = robustbench.data.CORRUPTION_DATASET_LOADERS[
        robustbench.data.BenchmarkDataset.cifar_10
    ]
    for threat, loader in loaders.items():  # `benchmark` passes `prepr`, which this one refuses.
        loaders[threat] = lambda *values, prepr, loader=loader, **named: loader(*values, **named)
    clean = mock.Mock(return_value=(images[:count], labels[:count]))  # In place of a download.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_corruptions(Path(folder), robustbench.data.CORRUPTIONS, images[:count], labels)
        for board in given.boards:
            eps = {"Linf": 8 / 255, "L2": 0.5}.get(board)
            flags = ["--threat", f"{board}:{eps}"] if eps else ["--corruptions", folder]
            flags += ["--data.root", str(data), "--samples", str(count), "--output", board]
            assert (
                cli.main(["evaluate", "__main__:network", "--protocol", "robustbench", *flags]) == 0
            )
            ours = read_results(Path(board))
            robust = ours.robust_accuracy[0].accuracy if eps else ours.other_metrics[0].value
            with (
                mock.patch.object(robustbench.eval, "load_clean_dataset", clean),
                contextlib.redirect_stdout(io.StringIO()),
            ):
                theirs = robustbench.benchmark(
                    network(), count, threat_model=board, eps=eps, data_dir=folder, batch_size=100
                )
            print(f"{board}: ours {ours.clean.accuracy, robust}, theirs {theirs}", flush=True)


if __name__ == "__main__":
    main()
