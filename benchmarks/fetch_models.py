"""Fetch other people's networks from GitHub, and convert them for the benchmarks.

Three of them are ONNX files, which need `pip install onnx`. Each keeps its own licence.
"""

import argparse
import io
import json
import urllib.request
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import torch
from safetensors.torch import save
from torch import Tensor, nn

from benchmarks.subjects import Layers, sequential
from sdf_at._core.files import replacing
from sdf_at._core.records import sha256_of

_GITHUB, _SECONDS_OF_SILENCE, _DIGITS = "https://raw.githubusercontent.com", 60, 16


@dataclass(frozen=True)
class Source:
    """`path` is OWNER/REPOSITORY/COMMIT/FILE. `digest` is that of the weights that we measured."""

    path: str
    layers: Layers
    digest: str
    mean: tuple[float, ...] = ()
    std: tuple[float, ...] = ()


def _with_relus(*layers: list[object]) -> Layers:
    """A ReLU follows every layer with weights, but for the last."""
    pairs = ([layer, ["ReLU"]] if layer[0] in ("Conv2d", "Linear") else [layer] for layer in layers)
    return [layer for pair in pairs for layer in pair][:-1]


def _two_convolutions(channels: int, padding: int, features: int) -> Layers:
    return _with_relus(
        ["Conv2d", channels, 16, 4, 2, padding], ["Conv2d", 16, 32, 4, 2, padding],
        ["Flatten"], ["Linear", features, 100], ["Linear", 100, 10],
    )  # fmt: skip


_LENET = _with_relus(
    ["Conv2d", 1, 32, 3, 1, 1], ["MaxPool2d", 2], ["Conv2d", 32, 64, 3, 1, 1], ["MaxPool2d", 2],
    ["Flatten"], ["Linear", 3136, 200], ["Linear", 200, 10],
)  # fmt: skip
_SMALL_CNN = _with_relus(
    ["Conv2d", 1, 32, 3], ["Conv2d", 32, 32, 3], ["MaxPool2d", 2],
    ["Conv2d", 32, 64, 3], ["Conv2d", 64, 64, 3], ["MaxPool2d", 2],
    ["Flatten"], ["Linear", 1024, 200], ["Linear", 200, 200], ["Linear", 200, 10],
)  # fmt: skip
_MLP = _with_relus(["Flatten"], ["Linear", 784, 256], ["Linear", 256, 256], ["Linear", 256, 10])

_CROWN = "Verified-Intelligence/alpha-beta-CROWN/7745bd1e6e10/complete_verifier/models/sdp"
_CONVEX = "locuslab/convex_adversarial/HEAD"
_JAIR = "ADA-research/NNV_JAIR_robustness_distributions/0179f7830df4/networks_onnx/MNIST"
_ADVERTORCH = "BorealisAI/advertorch/a83f4c77bbd1/advertorch_examples/trained_models"
_ATTACKBENCH = "attackbench/AttackBench/ee2ca2f0a690/attack_evaluation/models/checkpoints"
_MNIST = (0.1307,), (0.3081,)

SOURCES = {
    "mnist-lenet-pgd-linf": Source(
        f"{_ADVERTORCH}/mnist_lenet5_advtrained.pt", _LENET, "ce222dbee94754ef"
    ),
    "mnist-smallcnn-trades-linf": Source(
        f"{_ATTACKBENCH}/mnist_smallcnn_robust_trades.pth", _SMALL_CNN, "3d7c4e7ff0511c18"
    ),
    "mnist-cnn-a-adv": Source(
        f"{_CROWN}/mnist_cnn_a_adv.model", _two_convolutions(1, 1, 1568), "fbad8675fe5fb2f4"
    ),
    "mnist-kw-linf0.1": Source(
        f"{_CONVEX}/models/mnist.pth", _two_convolutions(1, 1, 1568), "2bfb024368fb84a3"
    ),
    "mnist-convsmall-diffai": Source(
        f"{_JAIR}/cnn/convSmallRELU__DiffAI.onnx",
        _two_convolutions(1, 0, 800),
        "38fddad022862c71",
        *_MNIST,
    ),
    "mnist-convsmall-pgd": Source(
        f"{_JAIR}/cnn/convSmallRELU__PGDK.onnx",
        _two_convolutions(1, 0, 800),
        "a2eabbafeda489bc",
        *_MNIST,
    ),
    "mnist-mlp-256x2": Source(f"{_JAIR}/fomlas/mnist-net_256x2.onnx", _MLP, "ff2812ab3a7162f1"),
    "cifar10-cnn-a-adv": Source(
        f"{_CROWN}/cifar_cnn_a_adv.model",
        _two_convolutions(3, 1, 2048),
        "9a010514afca3cc2",
        (125.3 / 255, 123.0 / 255, 113.9 / 255),
        (63.0 / 255, 62.1 / 255, 66.7 / 255),
    ),
    "cifar10-kw-l2-36": Source(
        f"{_CONVEX}/models_scaled_l2/cifar_small_36px.pth",
        _two_convolutions(3, 1, 2048),
        "681c88167911931c",
        (0.485, 0.456, 0.406),
        (0.225, 0.225, 0.225),
    ),
}


def digest_of(weights: list[Tensor]) -> str:
    return sha256_of(weight.flatten() for weight in weights)[:_DIGITS]


def _tensors_in(stored: object) -> Iterator[Tensor]:
    if isinstance(stored, Tensor):
        yield stored
    elif isinstance(stored, Mapping):
        for part in [stored["state_dict"]] if "state_dict" in stored else stored.values():
            yield from _tensors_in(part)
    elif isinstance(stored, list | tuple):
        for part in stored:
            yield from _tensors_in(part)


def _onnx_tensors(content: bytes) -> Iterator[Tensor]:
    import onnx

    graph = onnx.load_from_string(content).graph
    stored = {one.name: onnx.numpy_helper.to_array(one) for one in graph.initializer}
    for node in graph.node:
        if node.op_type in ("Conv", "Gemm"):
            yield from (torch.tensor(stored[name]) for name in node.input[1:])


def convert(source: Source, content: bytes) -> bytes:
    """A file for `subjects.load_layers`. A normalisation becomes a first, 1 × 1 convolution."""
    if source.path.endswith(".onnx"):
        weights = list(_onnx_tensors(content))
    else:
        weights = list(_tensors_in(torch.load(io.BytesIO(content), "cpu", weights_only=True)))
    if digest_of(weights) != source.digest:
        raise ValueError("its weights are not those that the figures were measured on")
    layers = source.layers
    if channels := len(source.mean):
        mean, std = torch.tensor(source.mean), torch.tensor(source.std)
        layers = [["Conv2d", channels, channels, 1], *layers]
        weights = [(1 / std).diag(), -mean / std, *weights]
    model = sequential(layers)
    flat = torch.cat([weight.flatten() for weight in weights])
    nn.utils.vector_to_parameters(flat, model.parameters())
    state = {key: value.clone() for key, value in model.state_dict().items()}
    return save(state, {"layers": json.dumps(layers), "source": source.path})


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=Path, default=Path("models"), help="where they go")
    parser.add_argument("--only", nargs="+", choices=SOURCES, default=list(SOURCES))
    parser.add_argument("--server", default=_GITHUB, help="or a mirror with the same paths")
    options = parser.parse_args(arguments)
    (folder := options.models / "outside").mkdir(parents=True, exist_ok=True)
    status = 0
    for name in options.only:
        path, address = folder / f"{name}.safetensors", f"{options.server}/{SOURCES[name].path}"
        try:
            if not path.exists():
                with urllib.request.urlopen(address, timeout=_SECONDS_OF_SILENCE) as response:
                    converted = convert(SOURCES[name], response.read())
                with replacing(path) as file:
                    file.write(converted)
            print(path)
        except Exception as error:  # The other networks are still worth having.
            print(f"{name} was left out: {error} ({address})")
            status = 1
    return status


if __name__ == "__main__":
    raise SystemExit(main())
