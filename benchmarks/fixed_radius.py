"""Robust accuracy by budgeted SDF and by adv-lib's APGD, on networks that may mislead SDF."""

import argparse
from pathlib import Path

import torch
from adv_lib.attacks import apgd

from benchmarks import subjects
from sdf_at.attacks import superdeepfool
from sdf_at.runs import keep_freed_memory

_STEPS = 100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", help="shipped MNIST models, or names in --models")
    parser.add_argument("--mnist", type=Path, required=True)
    parser.add_argument("--models", type=Path, default=Path("models"))
    parser.add_argument("--epsilon", type=float, default=0.3, help="in l-infinity")
    parser.add_argument("--images", type=int, default=500)
    options = parser.parse_args()
    keep_freed_memory()
    torch.set_flush_denormal(True)
    images, labels = subjects.images_at("mnist", options.mnist, torch.arange(options.images))
    for name in options.names:
        model = subjects.load(name, options.models)
        torch.manual_seed(0)
        examples = apgd(model, images, labels, options.epsilon, torch.inf, n_iter=_STEPS)
        theirs = model(examples).argmax(1) == labels
        ours = superdeepfool(model, images, labels, norm="linf", budget=_STEPS).distance
        ours = ours > options.epsilon
        print(f"{name}: SDF {ours.float().mean():.1%}, APGD {theirs.float().mean():.1%}")


if __name__ == "__main__":
    main()
