"""Measure this machine: the CUDA tests, a step of each large recipe, the attack, and `auto`.

It needs no network and no data set. With no GPU, it runs at a small size.
"""

import argparse
import importlib.util
import itertools
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from sklearn.datasets import load_sample_images
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from benchmarks import recipes, resources, subjects
from sdf_at._core.hardware import native_half_precision
from sdf_at.attacks import superdeepfool
from sdf_at.evaluation import robust_accuracy
from sdf_at.experiment.time_estimate import PASSES_A_STEP
from sdf_at.models import WideResNet, load_model
from sdf_at.training import SuperDeepFool

RECIPES = ("paper", "fast", "speedrun-wrn-28-10")
_SECONDS_FOR_TESTS = 180

Row = tuple[str, str]  # What was measured, and the result.


class Size(NamedTuple):
    training_images: int
    attacked_images: int
    matrix_side: int
    flags: tuple[str, ...]


# On a GPU there are as many images as CIFAR-10 has, so the expected hours are the recipes' own.
_FULL = Size(50_000, 128, 8192, ())
_SMALL = Size(
    200, 4, 512, ("--model.network.depth=10", "--model.network.width=1", "--data.batch_size=8")
)


def patches(count: int) -> Tensor:
    """Pieces of scikit-learn's two photos, as bytes of shape (count, 3, 32, 32)."""
    photos = torch.from_numpy(np.stack(load_sample_images().images)).permute(0, 3, 1, 2)
    generator = torch.Generator().manual_seed(0)
    limits = len(photos), photos.shape[2] - 64, photos.shape[3] - 64
    places = (torch.randint(limit, (count,), generator=generator).tolist() for limit in limits)
    return torch.stack(
        [photos[one, :, y : y + 64 : 2, x : x + 64 : 2] for one, y, x in zip(*places, strict=True)]
    )


def cuda_tests() -> Row:
    command = [sys.executable, "-m", "pytest", "-m", "cuda", "-q", "--tb=short"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=_SECONDS_FOR_TESTS)
    except subprocess.TimeoutExpired:
        return "CUDA tests", f"stopped after {_SECONDS_FOR_TESTS} s"
    if done.returncode:
        print(done.stdout, done.stderr, file=sys.stderr)
    return "CUDA tests", (done.stdout or done.stderr).strip().splitlines()[-1]


def finished(call: Callable[[], object], device: torch.device) -> Callable[[], None]:
    """The call, and then a wait for the device."""

    def run() -> None:
        call()
        torch.zeros((), device=device).item()

    return run


def matrix_rate(device: torch.device, dtype: torch.dtype, side: int) -> float:
    """FLOP a second. float32 may use TF32, as training does."""
    matrix = torch.randn(side, side, device=device, dtype=dtype)
    before = torch.backends.cuda.matmul.allow_tf32
    torch.backends.cuda.matmul.allow_tf32 = True
    product = {"product": finished(lambda: matrix @ matrix, device)}
    seconds = resources.seconds_in_turns(product, turns=9)["product"]
    torch.backends.cuda.matmul.allow_tf32 = before
    return 2 * side**3 / seconds


def flop_a_step(settings: dict) -> float:
    network = WideResNet(**settings["model"]["network"]["init_args"]).to("meta")
    with FlopCounterMode(display=False) as counter:
        network(torch.empty(settings["data"]["batch_size"], 3, 32, 32, device="meta"))
    attack = recipes.adversary_of(settings).expected_passes(10)
    return counter.get_total_flops() * (attack + PASSES_A_STEP)


def recipe_row(recipe: str, data: Path, device: torch.device, size: Size) -> Row:
    """From a dry run on one device, in a process of its own."""
    flags = [f"--data.root={data}", f"--output={data.parent}/run", "--data.flip=true", *size.flags]
    flags += ["--trainer.devices=1", "--trainer.limit_test_batches=0"]
    command = [sys.executable, "-m", "sdf_at", "train", "--config", recipe, "--dry_run=true"]
    done = subprocess.run([*command, *flags], capture_output=True, text=True)
    name = f"An adversarial step of `{recipe}`"
    if done.returncode:
        print(done.stderr, file=sys.stderr)
        return name, f"failed: {done.stderr.strip().splitlines()[-1]}"
    rows = (re.split(r"\s{2,}", line) for line in done.stdout.splitlines())
    table = {label: cells for label, *cells in rows}
    seconds, memory, _ = table["Adversarial phase"]

    settings, half = recipes.resolved(recipe, *size.flags), native_half_precision(device.type)
    dtype = half[0] if settings["mixed_precision"] and half else torch.float32
    rate = matrix_rate(device, dtype, size.matrix_side)
    share = flop_a_step(settings) / float(seconds) / rate
    return name, (
        f"{seconds} s and {memory}; {share:.0%} of the {rate / 1e12:.3g} TFLOP/s of a matrix "
        f"product in {str(dtype).removeprefix('torch.')}; training takes {table['In all'][-1]}"
    )


def attack_rows(model: nn.Module, images: Tensor, labels: Tensor) -> Iterator[Row]:
    ours = {
        "The default adversary": lambda: SuperDeepFool()(model, images, labels),
        "SDF at budget 20": lambda: superdeepfool(model, images, labels, budget=20),
    }
    theirs = {}
    if importlib.util.find_spec("adv_lib"):
        from benchmarks import peers

        theirs = {
            "SDF": lambda: peers.sdf(model, images.clone(), labels, steps=6, search_iter=0),
            "DDN-100": lambda: peers.ddn(100)(model, images.clone(), labels),
        }
    calls = {name: finished(call, images.device) for name, call in (ours | theirs).items()}
    seconds = resources.seconds_in_turns(calls, turns=3)
    for name, peer in zip(ours, ("SDF", "DDN-100"), strict=True):
        beside = "adv-lib is not installed"
        if theirs:
            beside = f"{seconds[peer] / seconds[name]:.1f} times as fast as adv-lib's {peer}"
        yield f"{name}, on {len(images)} images", f"{seconds[name]:.3g} s; {beside}"


def auto_row(model: nn.Module, images: Tensor, labels: Tensor) -> Row:
    def attack() -> None:
        robust_accuracy(model, images, labels, norm="l2", epsilon=0.5, suite="auto")

    return f"`auto` at l2 0.5, on {len(images)} images", f"{resources.seconds_of(attack):.3g} s"


def rows(device: torch.device, size: Size, chosen: list[str]) -> Iterator[Row]:
    yield cuda_tests() if device.type == "cuda" else ("CUDA tests", "not run, as there is no GPU")
    pixels = patches(size.training_images)
    with tempfile.TemporaryDirectory() as folder:
        data, arrays = Path(folder, "patches.npz"), pixels.permute(0, 2, 3, 1).numpy()
        classes = np.arange(len(pixels)) % 10
        np.savez(
            data, x_train=arrays, y_train=classes, x_test=255 - arrays[:100], y_test=classes[:100]
        )
        for recipe in chosen:
            yield recipe_row(recipe, data, device, size)
    model = load_model(subjects.SHIPPED).to(device).requires_grad_(False)
    images = pixels[: size.attacked_images].to(device) / 255
    labels = model(images).argmax(1)
    yield from attack_rows(model, images, labels)
    yield auto_row(model, images, labels)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recipes", nargs="+", choices=RECIPES, default=RECIPES)
    parser.add_argument("--output", type=Path, default=Path("results/machine.md"))
    options = parser.parse_args(arguments)
    has_gpu = torch.cuda.is_available()
    device, size = (torch.device("cuda"), _FULL) if has_gpu else (torch.device("cpu"), _SMALL)
    machine = f"{subjects.hardware()}, with a WRN-10-1 and batches of 8"
    if has_gpu:
        machine = f"{torch.cuda.get_device_name()}, torch {torch.__version__}"

    options.output.parent.mkdir(parents=True, exist_ok=True)
    with options.output.open("w", buffering=1) as file:  # A run that is cut short keeps its rows.
        for row in itertools.chain(
            [(machine, ""), (":---", ":---")], rows(device, size, options.recipes)
        ):
            for stream in (file, sys.stdout):
                print("| {} | {} |".format(*row), file=stream, flush=True)


if __name__ == "__main__":
    main()
