"""Fit other people's state dicts to a network: wrappers' prefixes, stored statistics, shapes."""

import re
import warnings
from collections.abc import Iterator

from torch import Tensor, nn

from sdf_at._core.errors import InputError
from sdf_at.models.architectures.preact_resnet import PreActResNet18
from sdf_at.models.architectures.resnet import ResNet18
from sdf_at.models.architectures.wide_resnet import WideResNet

Weights = dict[str, Tensor]

_WRAPPERS = re.compile(r"(?<![^.])(module|_orig_mod)\.")
_MEAN, _STD = ("mean", "mu"), ("std", "sigma")


def split_normalization(weights: Weights) -> tuple[Weights, list[float] | None, list[float] | None]:
    """Take out the mean and std, if the weights hold exactly one of each."""
    means, stds = (
        [key for key in weights if key.rpartition(".")[2] in names and weights[key].numel() <= 4]
        for names in (_MEAN, _STD)
    )
    if len(means) != 1 or len(stds) != 1:
        return weights, None, None
    rest = {key: value for key, value in weights.items() if key not in means + stds}
    return rest, weights[means[0]].flatten().tolist(), weights[stds[0]].flatten().tolist()


def fits(network: nn.Module, weights: Weights) -> bool:
    """Whether the weights have exactly this network's keys, under any wrappers' prefixes."""
    return not any(_differences(network, _aligned(network, weights)))


def load_strictly(network: nn.Module, weights: Weights) -> None:
    weights = _aligned(network, weights)
    missing, extra = _differences(network, weights)
    expected = network.state_dict()
    reshaped = [
        f"{key} is {tuple(value.shape)}, not {tuple(expected[key].shape)}"
        for key, value in weights.items()
        if key in expected and value.shape != expected[key].shape
    ]
    faults = {"Missing keys": missing, "Extra keys": extra, "Wrong shapes": reshaped}
    if any(faults.values()):
        listed = " ".join(f"{name}: {_some(keys)}." for name, keys in faults.items() if keys)
        raise InputError(f"its weights do not fit {type(network).__name__}. {listed}")
    network.load_state_dict(weights, strict=False)


def infer_network(weights: Weights) -> nn.Module | None:
    """The architecture that these keys belong to, or None."""
    *_, bare = _without_prefixes(weights)
    stem, head = bare.get("conv1.weight"), bare.get("fc.weight", bare.get("linear.weight"))
    if stem is None or head is None or stem.shape[2:] != (3, 3):
        return None
    classes, channels = head.shape[0], stem.shape[1]
    blocks = {key.split(".")[2] for key in bare if key.startswith("block1.layer.")}
    if blocks:
        return WideResNet(6 * len(blocks) + 4, head.shape[1] // 64, 0.0, classes, channels)
    if "layer4.1.conv2.weight" not in bare or "linear.weight" not in bare:
        return None
    if "bn1.weight" in bare:
        return ResNet18("none", classes, channels)
    final_norm = "bn.weight" in bare
    warnings.warn(
        "PreActResNet-18 keys do not show what feeds the shortcuts. Assuming "
        f"activated_shortcut={not final_norm}, as is usual with final_norm={final_norm}. If clean "
        "accuracy is lower than you know it to be, pass the architecture yourself.",
        stacklevel=2,
    )
    return PreActResNet18(final_norm, not final_norm, classes, channels)


def _without_prefixes(weights: Weights) -> Iterator[Weights]:
    """The weights as they are, then with each further prefix that all keys share taken off."""
    yield weights
    weights = {_WRAPPERS.sub("", key): value for key, value in weights.items()}
    yield weights
    while len({key.partition(".")[0] for key in weights}) == 1 and all("." in k for k in weights):
        weights = {key.partition(".")[2]: value for key, value in weights.items()}
        yield weights


def _aligned(network: nn.Module, weights: Weights) -> Weights:
    expected = network.state_dict().keys()
    best = max(_without_prefixes(weights), key=lambda keys: len(expected & keys.keys()))
    # TRADES's WideResNet builds a `sub_block1` and never calls it.
    return {k: v for k, v in best.items() if k in expected or not k.startswith("sub_block1.")}


def _differences(network: nn.Module, weights: Weights) -> tuple[list[str], list[str]]:
    expected = network.state_dict()
    # Files from before PyTorch 0.4.1 lack this counter, which no output depends on.
    missing = [k for k in expected if k not in weights and not k.endswith("num_batches_tracked")]
    return missing, [key for key in weights if key not in expected]


def _some(items: list[str], most: int = 12) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")
