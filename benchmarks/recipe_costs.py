"""Count the passes of the recipes for WRN-28-10, and estimate their hours on GPUs.

An attack's passes depend on the weights, so they are counted on wrn-10-4-sdf.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from benchmarks import recipes, subjects
from benchmarks.referee import Counted
from sdf_at.models import WideResNet

_BATCH = 128
_STEP_PASSES = 3  # Forward, input gradient and weight gradient.

# Assumed, not measured: an A100 at about a third of its peak, in TF32 and in bf16.
_FLOPS = {"paper": 50e12, "fast": 100e12, "speedrun-wrn-28-10": 100e12}
_LEAST_SECONDS_A_PASS = 3e-3  # Launching a pass's kernels, however small its batch.
_BYTES_A_SECOND = {1: float("inf"), 8: 100e9, 64: 12.5e9}  # NVLink, then 100 Gbit/s between nodes.


class Cost(NamedTuple):
    passes: float  # for each image
    calls: int  # for the batch, one after another


def cost_of(call: Callable[..., object], model: nn.Module, images: Tensor, labels: Tensor) -> Cost:
    counted = Counted(model)
    call(counted, images, labels)
    return Cost((counted.forwards + counted.backwards) / len(images), counted.calls)


def hours(recipe: str, phases: list[tuple[int, Cost]], gpus: int, batch: int) -> float:
    """Each step takes its arithmetic or its launches, whichever is longer, and one all-reduce."""
    network = WideResNet().to("meta")
    with FlopCounterMode(display=False) as counter:
        network(torch.empty(1, 3, 32, 32, device="meta"))
    gradient_bytes = sum(weight.nbytes for weight in network.parameters())
    exchange = 2 * (gpus - 1) / gpus * gradient_bytes / _BYTES_A_SECOND[gpus]
    seconds = 0.0
    for epochs, attack in phases:
        flops = (attack.passes + _STEP_PASSES) * batch / gpus * counter.get_total_flops()
        step = max(flops / _FLOPS[recipe], (attack.calls + 2) * _LEAST_SECONDS_A_PASS)
        seconds += epochs * recipes.TRAINING_IMAGES / batch * (step + exchange)
    return seconds / 3600


def main() -> None:
    options = subjects.parser_for(__doc__).parse_args()
    inputs = (
        subjects.load(subjects.SHIPPED, options.models),
        *subjects.cifar(options.data, _BATCH, "train"),
    )
    for recipe in _FLOPS:
        settings = recipes.resolved(recipe)
        clean, adversarial = (
            settings["model"][name]["epochs"] for name in ("clean", "adversarial")
        )
        attack = cost_of(recipes.adversary_of(settings), *inputs)
        batch = settings["data"]["batch_size"]
        print(f"{recipe}: {attack.passes:.1f} passes an image, in {attack.calls} calls")
        phases = [(clean, Cost(0, 0)), (adversarial, attack)]
        for label, grows in (("in all", False), ("on each GPU", True)):
            estimates = (
                f"{hours(recipe, phases, gpus, batch * (gpus if grows else 1)):.2g} h on {gpus}"
                for gpus in _BYTES_A_SECOND
            )
            print(f"  estimate, {batch} images a step {label}: {', '.join(estimates)}")


if __name__ == "__main__":
    main()
