"""Hugging Face's classifiers beside transformers' pipeline, attacked, and fine-tuned a little."""

import argparse
import shutil
import tempfile
from importlib import resources
from pathlib import Path

import torch
from transformers import pipeline

from sdf_at import cli
from sdf_at.attacks import superdeepfool
from sdf_at.data import load_image
from sdf_at.models import load_model
from sdf_at.runs.evaluate import layout_for

PHOTOS = sorted(Path(str(resources.files("foolbox"))).glob("data/imagenet_*.jpg"))
TWO_STEPS = """
base: finetune-timm
data: {batch_size: 2, train_samples: 4, validation: 2, workers: 0}
model: {adversarial: {epochs: 1}, adversary: {init_args: {budget: 1}}}
callbacks:
  minimum_norm: {samples: 0}
  autoattack_l2: {samples: 0}
  autoattack_linf: {samples: 0}
  curvature: {samples: 0}
trainer: {limit_test_batches: 1, num_sanity_val_steps: 0}
wandb: {mode: disabled}
"""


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


def fine_tune(name: str, folder: Path) -> None:
    for number, path in enumerate(PHOTOS[:8]):
        place = folder / "data" / ("train" if number < 6 else "test") / "ab"[number % 2]
        place.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, place)
    (folder / "short.yaml").write_text(TWO_STEPS)
    flags = ["--config", folder / "short.yaml", "--finetune", f"hf:{name}"]
    flags += ["--data.root", folder / "data", "--output", folder / "run"]
    assert cli.main(["train", *map(str, flags)]) == 0
    before, after = (next(load_model(one).parameters()) for one in (f"hf:{name}", folder / "run"))
    print(f"{name}: fine-tuning moved its first weights by {(after - before).norm():.2g}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", default=["microsoft/resnet-50", "google/vit-base-patch16-224"]
    )
    for name in parser.parse_args().names:
        compare_and_attack(name)
        with tempfile.TemporaryDirectory() as folder:
            fine_tune(name, Path(folder))


if __name__ == "__main__":
    main()
