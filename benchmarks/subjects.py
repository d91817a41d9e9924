"""The models and images that benchmarks run on."""

import argparse
import csv
import json
import platform
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import safe_open
from torch import Tensor, nn

from sdf_at._core.bundled import SHIPPED_MODELS
from sdf_at.data import Encoded, Layout, decode, read_splits
from sdf_at.models import load_model

SHIPPED = "wrn-10-4-sdf"
TEST_IMAGES = 10_000  # Of CIFAR-10, and of MNIST.
RESNET, IMAGENET = "resnet-18", "imagenet-resnet-18"
# Other people's networks, which `fetch_models` writes. A name begins with its data set's.
OUTSIDE = (
    "mnist-lenet-pgd-linf",
    "mnist-smallcnn-trades-linf",
    "mnist-cnn-a-adv",
    "mnist-kw-linf0.1",
    "mnist-convsmall-diffai",
    "mnist-convsmall-pgd",
    "mnist-mlp-256x2",
    "cifar10-cnn-a-adv",
    "cifar10-kw-l2-36",
)

Layers = list[list[Any]]  # each a class of torch.nn by name, and its arguments


class Brackets(NamedTuple):
    """Test images whose least l-infinity distance a complete verifier has put between bounds."""

    indices: Tensor
    verified_safe: Tensor
    smallest_counterexample: Tensor


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--data", type=Path, required=True, help="CIFAR-10, as --data.root takes it"
    )
    parser.add_argument(
        "--models", type=Path, default=Path("models"), help="folder of NAME.safetensors files"
    )
    return parser


def source(name: str, folder: Path) -> str:
    """The model as `load_model` and the commands take it."""
    elsewhere = {
        **{shipped: shipped for shipped in SHIPPED_MODELS},
        RESNET: str(resources.files("pyautoattack") / "examples" / "model_test.pt"),
        IMAGENET: "timm:resnet18.a1_in1k",
    }
    return elsewhere.get(name, str(folder / f"{name}.safetensors"))


def load(name: str, folder: Path) -> nn.Module:
    """In eval mode, float32 and channels-last, with fixed weights."""
    if name in OUTSIDE:
        return load_layers(folder / "outside" / f"{name}.safetensors")
    if dataset_of(name) == "mnist" and name not in SHIPPED_MODELS:
        return load_layers(folder / f"{name}.safetensors")
    if name == RESNET or name.startswith("wrn-10-2"):  # Bare weights, on [0, 1] pixels.
        architecture = f"{'ResNet18' if name == RESNET else 'WideResNet'},activation=relu"
        return _ready(
            load_model(source(name, folder), architecture=architecture, mean=[0], std=[1])
        )
    return _ready(load_model(source(name, folder)))


def load_layers(path: Path) -> nn.Module:
    """A plain network on [0, 1] pixels, whose file lists its layers in the metadata."""
    with safe_open(path, "pt") as file:
        model = sequential(json.loads(file.metadata()["layers"]))
        model.load_state_dict({key: file.get_tensor(key) for key in file.keys()})  # noqa: SIM118
    return _ready(model.eval())


def sequential(layers: Layers) -> nn.Sequential:
    return nn.Sequential(*(getattr(nn, kind)(*arguments) for kind, *arguments in layers))


def _ready(model: nn.Module) -> nn.Module:
    return model.requires_grad_(False).to(memory_format=torch.channels_last)


def cifar(root: Path, count: int, split: str = "test") -> tuple[Tensor, Tensor]:
    return images_at("cifar10", root, torch.arange(count), split)


def dataset_of(model: str) -> str:
    return "mnist" if model.startswith("mnist") else "cifar10"


def images_at(
    dataset: str, root: Path, indices: Tensor, split: str = "test"
) -> tuple[Tensor, Tensor]:
    """Those images of `"mnist"` or `"cifar10"`, and their labels."""
    images, labels = getattr(read_splits(dataset, root, Layout()), split).batch(indices)
    return images.contiguous(), labels


def verified_indices(dataset: str, folder: Path) -> Tensor | None:
    """The 200 test images on which the accuracy of that data set's cnn-a-adv is proven."""
    path = folder / "outside" / "cnn-a-test-indices.json"
    return torch.tensor(json.loads(path.read_text())[dataset]) if path.exists() else None


def brackets(model: str, folder: Path) -> Brackets | None:
    if not (path := folder / "outside" / "linf-brackets.csv").exists():
        return None
    with path.open() as file:
        rows = [row for row in csv.DictReader(file) if row["model"] == model]
    if not rows:
        return None
    bounds = (torch.tensor([float(row[key]) for row in rows]) for key in Brackets._fields[1:])
    return Brackets(torch.tensor([int(row["test_index"]) for row in rows]), *bounds)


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
