"""Hugging Face's classifiers beside transformers' pipeline, and attacked."""

import argparse
from importlib import resources
from pathlib import Path

import torch
from transformers import pipeline

from sdf_at.attacks import superdeepfool
from sdf_at.data import load_image
from sdf_at.models import load_model
from sdf_at.runs.evaluate import layout_for

PHOTOS = sorted(Path(str(resources.files("foolbox"))).glob("data/imagenet_*.jpg"))


def compare_and_attack(name: str) -> None:
    model, theirs = load_model(f"hf:{name}"), pipeline("image-classification", name, device="cpu")
    images = torch.stack([load_image(path, layout_for(model)) for path in PHOTOS])
    with torch.no_grad():
        scores, classes = model(images).softmax(1).max(1)
    tops = [theirs(str(path))[0] for path in PHOTOS]
    names = [model.card.class_names[index] for index in classes]
    same = sum(ours == top["label"] for ours, top in zip(names, tops, strict=True))
    gap = (scores - torch.tensor([top["score"] for top in tops])).abs().max()
    print(f"{name}: the same class on {same} of {len(PHOTOS)}, probabilities within {gap:.4f}")
    found = superdeepfool(model, images[:2], norm="linf", budget=3)
    print(f"  fooled {found.success.tolist()} at {(255 * found.distance).tolist()} of 255")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", default=["microsoft/resnet-50", "google/vit-base-patch16-224"]
    )
    for name in parser.parse_args().names:
        compare_and_attack(name)


if __name__ == "__main__":
    main()
