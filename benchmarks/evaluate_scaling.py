"""CPU time and peak memory of `sdf-at evaluate`, as the number of images grows.

    python -m benchmarks.evaluate_scaling MODEL --data.root DIR --sizes 200 2000

Other flags go to the command. Each size runs in a process of its own, forked after a warm-up, so
imports count in neither figure. The smallest size shows what does not depend on the images.
"""

import argparse
import contextlib
import io
import multiprocessing
import tempfile
import time

import torch

from benchmarks.resources import peak_megabytes
from sdf_at.cli import main as command

WARM_UP_IMAGES = 10


def evaluate(flags: list[str], samples: int) -> None:
    printed = io.StringIO()
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
    ):
        status = command(["evaluate", *flags, "--samples", str(samples), "--output", folder])
    if status:
        raise RuntimeError(printed.getvalue())


def measure(flags: list[str], samples: int) -> tuple[float, float]:
    start = time.process_time()
    peak = peak_megabytes(lambda: evaluate(flags, samples))
    return time.process_time() - start, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--sizes", type=int, nargs="+", default=[200, 2000])
    options, flags = parser.parse_known_args()
    flags += ["--accelerator", "cpu"]
    torch.set_num_threads(1)
    evaluate(flags, WARM_UP_IMAGES)
    print("| Images | CPU seconds | Peak memory above the start, MB |\n|---:|---:|---:|")
    for samples in (WARM_UP_IMAGES, *options.sizes):
        with multiprocessing.get_context("fork").Pool(1) as pool:
            seconds, peak = pool.apply(measure, (flags, samples))
        print(f"| {samples:,} | {seconds:.1f} | {peak:.0f} |", flush=True)


if __name__ == "__main__":
    main()
