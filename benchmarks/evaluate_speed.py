"""Each way to get a robust accuracy, beside the plain AutoAttack: survivors, passes and CPU time.

    python -m benchmarks.evaluate_speed --data CIFAR --network tiny --classes 1000 --batch_size 8

The labels are the network's own answers, and the radius leaves about half of the images standing.
The command runs in this process, so its imports are timed apart, in a new one.
"""

import argparse
import contextlib
import io
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from pyautoattack import AutoAttack
from torch import Tensor, nn

from benchmarks import subjects
from benchmarks.referee import Counted
from sdf_at.cli import main as command
from sdf_at.evaluation import minimum_norm, robust_accuracy
from sdf_at.models import load_model
from sdf_at.report import read_results
from sdf_at.runs import keep_freed_memory

MODEL: Counted  # The command finds it through `built`.


def built() -> nn.Module:
    return MODEL


def network(name: str, classes: int) -> nn.Module:
    """`tiny` has random weights. Classes beyond the first ten are mixtures of those."""
    torch.manual_seed(0)
    tiny = [nn.Conv2d(3, 8, 4, 4), nn.SiLU(), nn.Flatten(), nn.Linear(512, 10)]
    body = nn.Sequential(*tiny) if name == "tiny" else load_model(name)
    head = nn.Linear(10, classes, bias=False)
    head.weight.data = torch.cat([torch.eye(10), torch.rand(classes - 10, 10).softmax(1)])
    return nn.Sequential(body, head).eval().requires_grad_(False)


def interfaces(
    images: Tensor, labels: Tensor, norm: str, radius: float, batch_size: int, folder: Path
) -> dict[str, Callable[[], int]]:
    """Each gives its number of survivors."""
    np.savez(folder / "data.npz", x_test=images, y_test=labels)
    threat = f"{norm}:{radius}"

    def plain() -> int:
        attack = AutoAttack(MODEL, norm=norm.capitalize(), eps=radius, seed=0)
        answers = attack.run_standard_evaluation(images, labels, batch_size=batch_size)[1]
        return int((answers == labels).sum())

    def function(**suite: str) -> int:
        verdict = robust_accuracy(
            MODEL, images, labels, threat=threat, batch_size=batch_size, **suite
        )
        return int(verdict.robust.sum())

    def evaluate(name: str, *flags: str) -> int:
        given = ["--data.root", folder / "data.npz", "--samples", len(images), "--threat", threat]
        given += ["--batch_size", batch_size, "--accelerator", "cpu", "--output", folder / name]
        said = io.StringIO()
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            if command(["evaluate", f"{__name__}:built", *map(str, given), *flags]):
                raise RuntimeError(said.getvalue())
        return read_results(folder / name).robust_accuracy[-1].worst_case.correct

    alone = "--measure", "robust_accuracy", "--suite", "autoattack"
    return {
        "AutoAttack": plain,
        "robust_accuracy": function,
        "robust_accuracy, autoattack": lambda: function(suite="autoattack"),
        "robust_accuracy, auto": lambda: function(suite="auto"),
        "sdf-at evaluate": lambda: evaluate("default"),
        "sdf-at evaluate, autoattack": lambda: evaluate("alone", *alone),
    }


def import_seconds(modules: str) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, "-c", f"import {modules}"], check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    global MODEL
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="CIFAR-10")
    parser.add_argument("--network", default="tiny", help="or a CIFAR-10 model's name")
    parser.add_argument("--classes", type=int, default=10)
    parser.add_argument("--images", type=int, default=32)
    parser.add_argument("--batch_size", type=int, default=250)
    parser.add_argument("--norm", choices=["l2", "linf"], default="linf")
    parser.add_argument("--only", nargs="+", help="the first cells of the rows to measure")
    options = parser.parse_args()
    keep_freed_memory()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    MODEL = Counted(network(options.network, options.classes))
    images = subjects.cifar(options.data, options.images)[0]
    labels = MODEL(images).argmax(1)
    distances = minimum_norm(MODEL, images, norm=options.norm).distance
    radius = float(distances.quantile(0.5))

    print("| Interface | Survivors | Passes an image | Calls | CPU seconds |")
    print("|:---|---:|---:|---:|---:|")
    with tempfile.TemporaryDirectory() as folder:
        ways = interfaces(images, labels, options.norm, radius, options.batch_size, Path(folder))
        for name in options.only or ways:
            MODEL.forwards = MODEL.backwards = MODEL.calls = 0
            start, survivors = time.process_time(), ways[name]()
            seconds, passes = time.process_time() - start, MODEL.forwards + MODEL.backwards
            cells = name, survivors, f"{passes / len(images):,.0f}", f"{MODEL.calls:,}"
            print(f"| {' | '.join(map(str, cells))} | {seconds:.1f} |", flush=True)
    for modules in ("pyautoattack", "sdf_at.evaluation", "sdf_at.runs.evaluate"):
        print(f"import {modules}: {import_seconds(modules):.1f} s")


if __name__ == "__main__":
    main()
