"""The cost of one training step of WRN-28-10 with each adversary, in float32 and channels-last.

An attack's work depends on the weights, so give --weights of a trained WRN-28-10 if you have them.
"""

import argparse
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from benchmarks import peers, recipes, resources, subjects
from benchmarks.referee import Counted
from sdf_at.models import WideResNet, load_model
from sdf_at.runs import keep_freed_memory
from sdf_at.training import PGD, Adversary, CrossEntropy, SuperDeepFool


class AdvLibSdf(Adversary):
    def perturb(self, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        return peers.sdf(model, images.clone(), labels, steps=6) - images


class NoAdversary(Adversary):
    def perturb(self, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        return torch.zeros_like(images)


def step(model: nn.Module, adversary: Adversary, images: Tensor, labels: Tensor) -> None:
    """At a rate of 0, so that every adversary meets the same weights."""
    optimizer = torch.optim.SGD(model.parameters(), 0.0, momentum=0.9, weight_decay=5e-4)
    examples = adversary(model, images, labels)
    CrossEntropy()(model.train(), images, examples.images, labels)[0].backward()
    optimizer.step()
    optimizer.zero_grad()


def untrained(images: Tensor) -> nn.Module:
    """Random weights, with batch-norm statistics taken from real images."""
    torch.manual_seed(0)
    model = WideResNet(dropout=0.3)
    torch.optim.swa_utils.update_bn([images], model)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--weights", type=Path)
    parser.add_argument("--batch_size", type=int, default=16)
    options = parser.parse_args()
    keep_freed_memory()
    images, _ = subjects.cifar(options.data, options.batch_size, "train")
    model = load_model(options.weights) if options.weights else untrained(images)
    model.to(memory_format=torch.channels_last)
    for layer in model.modules():
        if isinstance(layer, nn.BatchNorm2d):
            layer.momentum = 0.0
    with torch.no_grad():  # Its own labels, as on a training set that it has learnt.
        labels = model.eval()(images).argmax(1)
    adversaries = {
        "clean": NoAdversary(),
        "fast": recipes.adversary_of(recipes.resolved("fast")),
        "PGD-10": PGD(),
        "paper": SuperDeepFool(),
        "adv-lib SDF": AdvLibSdf(cap=2.6),
    }
    step(model, adversaries["clean"], images, labels)
    print(f"{subjects.hardware()}, batch {len(images)}\n")
    print("| Step | Passes | Seconds | Times `fast` |\n|:---|---:|---:|---:|")
    rows = {}
    for name, adversary in adversaries.items():
        counted, repeats = Counted(model), 3 if name in ("clean", "fast") else 1
        seconds = resources.seconds_of(partial(step, counted, adversary, images, labels), repeats)
        passes = (count / repeats / len(images) for count in (counted.forwards, counted.backwards))
        rows[name] = seconds, "{:.0f}/{:.0f}".format(*passes)
    for name, (seconds, passes) in rows.items():
        print(f"| {name} | {passes} | {seconds:.1f} | {seconds / rows['fast'][0]:.1f} |")


if __name__ == "__main__":
    main()
