"""The models and images that benchmarks run on."""

import argparse
import platform
from importlib import resources
from pathlib import Path

import torch
from torch import Tensor, nn

from sdf_at.data import Encoded, Layout, decode, read_splits
from sdf_at.models import load_model

SMALL_MODELS = ("wrn-10-2-natural", "wrn-10-2-pgd-l2")
RESNET, IMAGENET = "resnet-18", "imagenet-resnet-18"


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--data", type=Path, required=True, help="CIFAR-10, as --data.root takes it"
    )
    parser.add_argument(
        "--models", type=Path, required=True, help=f"folder with {' and '.join(SMALL_MODELS)}"
    )
    return parser


def source(name: str, folder: Path) -> str:
    """The model as `load_model` and the commands take it."""
    elsewhere = {
        RESNET: str(resources.files("pyautoattack") / "examples" / "model_test.pt"),
        IMAGENET: "timm:resnet18.a1_in1k",
    }
    return elsewhere.get(name, str(folder / f"{name}.safetensors"))


def load(name: str, folder: Path) -> nn.Module:
    """In eval mode, float32 and channels-last, with fixed weights."""
    model = load_model(source(name, folder))
    return model.requires_grad_(False).to(memory_format=torch.channels_last)


def cifar(root: Path, count: int, split: str = "test") -> tuple[Tensor, Tensor]:
    images, labels = getattr(read_splits("cifar10", root, Layout()), split).batch(
        torch.arange(count)
    )
    return images.contiguous(), labels


def photos() -> tuple[Tensor, Tensor]:
    """The 20 ImageNet photos in Foolbox's wheel, whose names end with their class."""
    paths = sorted(Path(str(resources.files("foolbox"))).glob("data/imagenet_*.jpg"))
    layout = Layout((224, 224), 3, 0.95, "bicubic")
    images = torch.stack([decode(Encoded(str(path)), layout) for path in paths]) / 255
    return images, torch.tensor([int(path.stem.rpartition("_")[2]) for path in paths])


def correct_only(model: nn.Module, images: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    correct = torch.cat([model(batch).argmax(1) for batch in images.split(128)]) == labels
    return images[correct], labels[correct]


def hardware() -> str:
    return f"{platform.machine()} CPU, {torch.get_num_threads()} threads, torch {torch.__version__}"
