"""What extra data costs: each process's private memory, and a step's time.

    python -m benchmarks.extra_data --folder /scratch/extra --images 500000 5000000

It writes synthetic sets of CIFAR-sized images into a temporary folder under --folder, and deletes
them after. Five million images take 15 GB as npz. Memory is read from Linux's /proc.
"""

import argparse
import io
import itertools
import logging
import multiprocessing
import os
import statistics
import tempfile
import time
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow
import torch
from lightning import Callback, LightningModule, Trainer
from PIL import Image
from pyarrow import parquet
from torch.nn import functional

from benchmarks.resources import megabytes
from sdf_at.data import ImageData
from sdf_at.models import WideResNet
from sdf_at.training import AdversarialTraining

CLASSES, BLOCK, REAL_IMAGES, BATCH_SIZE = 10, 1000, 10_000, 128
# Images of one colour are quick to make and to compress. Sets repeat this block of them.
COLOURS = np.random.default_rng(0).integers(0, 256, (BLOCK, 1, 1, 3), dtype=np.uint8)
IMAGES = np.broadcast_to(COLOURS, (BLOCK, 32, 32, 3)).copy()
LABELS = np.arange(BLOCK) % CLASSES


def write_npz(path: Path, count: int, method: int = zipfile.ZIP_STORED) -> None:
    with zipfile.ZipFile(path, "w", method, compresslevel=1) as archive:
        for name, block in (("image", IMAGES), ("label", LABELS)):
            header = np.lib.format.header_data_from_array_1_0(block)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                shape = (count, *block.shape[1:])
                np.lib.format.write_array_header_1_0(member, header | {"shape": shape})
                member.writelines(itertools.repeat(block.tobytes(), count // BLOCK))


def write_parquet(path: Path, count: int) -> None:
    cells = []
    for image in IMAGES:
        Image.fromarray(image).save(content := io.BytesIO(), "png")
        cells.append(content.getvalue())
    table = pyarrow.table({"image": cells, "label": LABELS})
    whole = pyarrow.concat_tables([table] * (count // BLOCK))
    parquet.write_table(whole, path, use_dictionary=False, compression="none")


WRITERS: dict[str, tuple[str, Callable[[Path, int], None]]] = {
    "npz": ("npz", write_npz),
    "compressed": ("npz", lambda path, count: write_npz(path, count, zipfile.ZIP_DEFLATED)),
    "parquet": ("parquet", write_parquet),
}


def data_with(real: Path, extra: Path | None) -> ImageData:
    """With no workers, so that all the work is counted in the process that trains."""
    return ImageData(root=str(real), batch_size=BATCH_SIZE, workers=0, extra=extra and str(extra))


class ReportMemory(Callback):
    def __init__(self, label: str) -> None:
        self.label = label

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        lines = Path("/proc/self/smaps_rollup").read_text().splitlines()
        private = sum(int(line.split()[1]) for line in lines if line.startswith("Private_")) / 1024
        peak = megabytes("VmHWM")
        row = f"| {self.label} | {trainer.global_rank} | {private:.0f} | {peak:.0f} |\n"
        print(row, end="", flush=True)  # In one write, as both ranks print at once.


def train(real: Path, extra: Path | None, label: str, steps: int) -> None:
    """Two forked processes, so the imported libraries count as shared, not as private."""
    trainer = Trainer(
        accelerator="cpu",
        devices=2,
        strategy="ddp_fork",
        max_steps=steps,
        limit_val_batches=0,
        callbacks=[ReportMemory(label)],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    module = AdversarialTraining(WideResNet(depth=10, width=1))
    trainer.fit(module, datamodule=data_with(real, extra))


def time_steps(real: Path, extras: dict[str, Path | None], steps: int) -> None:
    """A clean step of a small network, which is where making the batch weighs most."""
    network = WideResNet(depth=10, width=1)
    optimizer = torch.optim.SGD(network.parameters(), lr=0.01, momentum=0.9)
    batches = {}
    for label, extra in extras.items():
        (data := data_with(real, extra)).setup("fit")
        batches[label] = itertools.chain.from_iterable(itertools.repeat(data.train_dataloader()))
    times: dict[str, list[tuple[float, float, float]]] = {label: [] for label in extras}
    for _, label in itertools.product(range(steps), extras):
        wall, cpu = time.perf_counter(), time.process_time()
        images, labels = next(batches[label])
        loaded = time.process_time()
        optimizer.zero_grad()
        functional.cross_entropy(network(images), labels).backward()
        optimizer.step()
        times[label].append((loaded - cpu, time.process_time() - cpu, time.perf_counter() - wall))
    print("\n| Extra images | Batch, CPU ms | Step, CPU ms | Step, wall ms |\n|---|---|---|---|")
    for label, rows in times.items():
        medians = (1000 * statistics.median(column) for column in zip(*rows, strict=True))
        print(f"| {label} | " + " | ".join(f"{median:.1f}" for median in medians) + " |")


def in_a_fresh_process(work: Callable[..., None], *arguments: object) -> None:
    process = multiprocessing.get_context("fork").Process(target=work, args=arguments)
    process.start()
    process.join()
    if process.exitcode:
        raise SystemExit(process.exitcode)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, required=True, help="with room for the sets")
    parser.add_argument("--images", type=int, nargs="+", default=[500_000, 5_000_000])
    parser.add_argument("--format", choices=WRITERS, default="npz")
    parser.add_argument("--measure", nargs="+", default=["memory", "time"])
    parser.add_argument("--steps", type=int, default=15)
    options = parser.parse_args()
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", ".*LeafSpec")
    suffix, write = WRITERS[options.format]
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        folder = Path(name)
        os.environ["XDG_CACHE_HOME"] = name
        write_npz(real := folder / "real.npz", REAL_IMAGES)
        extras: dict[str, Path | None] = {"None": None}
        for count in options.images:
            extras[f"{count:,}"] = path = folder / f"{count}.{suffix}"
            in_a_fresh_process(write, path, count)
        if "memory" in options.measure:
            print("| Extra images | Rank | Private MB | Peak resident MB |\n|---|---|---|---|")
            for label, extra in extras.items():
                in_a_fresh_process(train, real, extra, label, options.steps)
        if "time" in options.measure:
            time_steps(real, extras, options.steps)


if __name__ == "__main__":
    main()
