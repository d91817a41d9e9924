"""Train three small rough networks, on which no constant of the attack was tuned.

They are saved as `subjects.load_layers` reads them, and take about six minutes on one core.
"""

import argparse
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from safetensors.torch import save_file
from torch import Tensor, nn
from torch.nn import functional

from benchmarks import subjects

FOLDER = Path("results/rough-networks")

_TRAINING_IMAGES = {"mnist": 60_000, "cifar10": 50_000}
_BATCH, _PEAK_RATE = 64, 2e-3
_SHARE_OF_STEPS_TO_REACH_EPSILON = 0.7
_PGD_STEPS = 7

# (model, images, labels, l-infinity radius) -> loss
Loss = Callable[[nn.Sequential, Tensor, Tensor, float], Tensor]


def interval_loss(model: nn.Sequential, images: Tensor, labels: Tensor, epsilon: float) -> Tensor:
    """Interval bound propagation (Gowal et al., 2018), beside the clean loss."""
    low, high = (images - epsilon).clamp(min=0), (images + epsilon).clamp(max=1)
    *body, head = model
    for layer in body:
        middle, radius = (high + low) / 2, (high - low) / 2
        if isinstance(layer, nn.Conv2d):
            radius = functional.conv2d(
                radius, layer.weight.abs(), None, layer.stride, layer.padding
            )
        elif isinstance(layer, nn.Linear):
            radius = functional.linear(radius, layer.weight.abs())
        else:  # The other layers are monotonic.
            low, high = layer(low), layer(high)
            continue
        middle = layer(middle)
        low, high = middle - radius, middle + radius
    spread = (head.weight - head.weight[labels, None]).abs() @ ((high - low) / 2).unsqueeze(2)
    worst = head((high + low) / 2) + spread.squeeze(2)
    clean_loss = functional.cross_entropy(model(images), labels)
    return clean_loss + functional.cross_entropy(worst, labels) / 2


def pgd_loss(model: nn.Sequential, images: Tensor, labels: Tensor, epsilon: float) -> Tensor:
    """Adversarial training against l-infinity PGD (Madry et al., 2018)."""
    low, high = (images - epsilon).clamp(min=0), (images + epsilon).clamp(max=1)
    examples = low.lerp(high, torch.rand_like(images))
    for _ in range(_PGD_STEPS):
        loss = functional.cross_entropy(model(examples.requires_grad_()), labels)
        (slope,) = torch.autograd.grad(loss, examples)
        examples = (examples.detach() + 2 * epsilon / _PGD_STEPS * slope.sign()).clamp(low, high)
    return functional.cross_entropy(model(examples), labels)


@dataclass(frozen=True)
class Recipe:
    layers: subjects.Layers
    loss: Loss
    epsilon: float
    steps: int


def _convolutions(channels: int, width: int, features: int) -> subjects.Layers:
    return [
        ["Conv2d", channels, width, 5, 2, 2], ["ReLU"],
        ["Conv2d", width, 2 * width, 3, 2, 1], ["ReLU"],
        ["Flatten"], ["Linear", features, 128], ["ReLU"], ["Linear", 128, 10],
    ]  # fmt: skip


_POOLED: subjects.Layers = [
    ["Conv2d", 1, 16, 5], ["MaxPool2d", 2], ["ReLU"],
    ["Conv2d", 16, 16, 3], ["MaxPool2d", 2], ["ReLU"],
    ["Flatten"], ["Linear", 400, 128], ["ReLU"], ["Linear", 128, 10],
]  # fmt: skip

RECIPES = {
    "mnist-ibp": Recipe(_convolutions(1, 16, 1568), interval_loss, 0.3, 2000),
    "mnist-pooled-pgd": Recipe(_POOLED, pgd_loss, 0.3, 1000),
    "cifar10-ibp": Recipe(_convolutions(3, 16, 2048), interval_loss, 4 / 255, 1500),
}


def train(recipe: Recipe, images: Tensor, labels: Tensor) -> nn.Sequential:
    torch.manual_seed(0)
    model = subjects.sequential(recipe.layers).to(memory_format=torch.channels_last)
    optimizer = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, _PEAK_RATE, recipe.steps, pct_start=0.1
    )
    for step in range(recipe.steps):
        rows = torch.randint(len(images), (_BATCH,))
        # A radius that grows too early leaves a constant network.
        ramp = min(step / recipe.steps / _SHARE_OF_STEPS_TO_REACH_EPSILON, 1) ** 2
        optimizer.zero_grad()
        recipe.loss(model, images[rows], labels[rows], ramp * recipe.epsilon).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="CIFAR-10")
    parser.add_argument("--mnist", type=Path, required=True, help="MNIST")
    parser.add_argument("--output", type=Path, default=FOLDER)
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    torch.set_flush_denormal(True)  # Certified training leaves weights so small that they are slow.
    for name, recipe in RECIPES.items():
        dataset = subjects.dataset_of(name)
        root = options.mnist if dataset == "mnist" else options.data
        everything = torch.arange(_TRAINING_IMAGES[dataset])
        model = train(recipe, *subjects.images_at(dataset, root, everything, "train"))
        weights = {key: value.contiguous() for key, value in model.state_dict().items()}
        path = options.output / f"{name}.safetensors"
        save_file(weights, path, {"layers": json.dumps(recipe.layers)})
        images, labels = subjects.images_at(dataset, root, torch.arange(2000))
        print(f"{path}: {(model(images).argmax(1) == labels).float().mean():.1%} clean")


if __name__ == "__main__":
    main()
