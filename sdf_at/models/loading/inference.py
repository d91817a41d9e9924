"""Tell a network's family and sizes from its weights."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import nn

from sdf_at.models.architectures.mobilenet import MobileNet
from sdf_at.models.architectures.plain_cnns import CifarCNN, LeNet, SmallCNN
from sdf_at.models.architectures.preact_resnet import PreActResNet18
from sdf_at.models.architectures.resnet import ResNet18
from sdf_at.models.architectures.wide_resnet import DeepMindWideResNet, WideResNet
from sdf_at.models.classifier import NAMES_FOR_CLASSES
from sdf_at.models.loading.blueprints import Blueprint
from sdf_at.models.loading.state_dicts import MAX_COPIES, Placement, Weights, place, unwrapped
from sdf_at.models.loading.zoos import Timm, Torchvision

# Other people's names for the layers of our networks, as patterns with their replacements.
_Renaming = tuple[tuple[str, str | Callable[[re.Match[str]], str]], ...]
_DEEPMIND: _Renaming = (
    (r"^layer\.(\d)\.block\.", lambda match: f"block{int(match[1]) + 1}.layer."),
    (r"\.batchnorm_(\d)\.", lambda match: f".bn{int(match[1]) + 1}."),
    (r"\.conv_(\d)\.", lambda match: f".conv{int(match[1]) + 1}."),
    (r"\.shortcut\.", ".convShortcut."),
    (r"^init_conv\.", "conv1."),
    (r"^batchnorm\.", "bn1."),
    (r"^logits\.", "fc."),
)
_TRADES_MNIST: _Renaming = (
    *((rf"^feature_extractor\.conv{n}\.", f"{at}.") for n, at in enumerate((0, 2, 5, 7), 1)),
    *((rf"^classifier\.fc{n}\.", f"{at}.") for n, at in enumerate((11, 13, 15), 1)),
)
_LAST_WIDTH: dict[object, int] = {LeNet: 16, SmallCNN: 64, CifarCNN: 128}
_NAMES_FOR_CHANNELS = ("channels", "in_channels", "in_chans")


def recognise(weights: Weights) -> list[tuple[Blueprint, Weights]]:
    """Our families' networks under any prefixes, each with the weights renamed for it."""
    weights = unwrapped(weights)
    found: list[tuple[Blueprint, Weights]] = []
    for landmark, renaming, infer in _FAMILIES:
        keys = [key for key in weights if f".{key}".endswith(f".{landmark}")]
        prefixes = [key.removesuffix(landmark) for key in keys[:MAX_COPIES]]
        renamed = weights
        for prefix in prefixes:
            renamed = {_renamed(key, prefix, renaming): value for key, value in renamed.items()}
        for prefix in prefixes:
            own = {k.removeprefix(prefix): v for k, v in renamed.items() if k.startswith(prefix)}
            blueprint = infer(own)
            if blueprint is not None and all(blueprint != other for other, _ in found):
                found.append((replace(blueprint, limit=weights), renamed))
    return found


def size_from_weights(blueprint: Blueprint, weights: Weights) -> tuple[Blueprint, nn.Module]:
    """Give a named architecture the weights' classes, channels and image size, and build it."""
    blueprint = blueprint.sized(**_optional_layers(blueprint, weights))
    network = blueprint.build()
    placements = place(network, weights)
    if any(placement.fits for placement in placements) or placements[0].missing:
        return blueprint, network
    resized = _resized(blueprint, placements[0])
    return resized, network if resized == blueprint else resized.build()


def _renamed(key: str, prefix: str, renaming: _Renaming) -> str:
    if not key.startswith(prefix):
        return key
    name = key.removeprefix(prefix)
    for pattern, replacement in renaming:
        name = re.sub(pattern, replacement, name)
    return prefix + name


def _ends(weights: Weights, stem: str, head: str) -> dict[str, int] | None:
    first, last = weights.get(f"{stem}.weight"), weights.get(f"{head}.weight")
    if first is None or last is None or (first.ndim, last.ndim) != (4, 2):
        return None
    return {"classes": last.shape[0], "channels": first.shape[1]}


def _wide_resnet(weights: Weights) -> Blueprint | None:
    if (ends := _ends(weights, "conv1", "fc")) is None:
        return None
    blocks = {key.split(".")[2] for key in weights if key.startswith("block1.layer.")}
    sizes = {
        "depth": 6 * len(blocks) + 4,
        "width": weights["fc.weight"].shape[1] // 64,
        "stem_stride": weights["conv1.weight"].shape[-1] - 2,
    }
    return Blueprint(WideResNet, sizes | ends)


def _deepmind_wide_resnet(weights: Weights) -> Blueprint | None:
    blueprint = _wide_resnet(weights)
    if blueprint is None or blueprint.args["stem_stride"] != 1:  # Only ours has a strided stem.
        return blueprint
    return Blueprint(DeepMindWideResNet, {**blueprint.args, "activation": "silu"})


def _resnet(weights: Weights) -> Blueprint | None:
    ends = _ends(weights, "conv1", "linear")
    is_deeper = "layer1.2.conv1.weight" in weights or "layer1.0.conv3.weight" in weights
    if ends is None or is_deeper or weights["conv1.weight"].shape[2:] != (3, 3):
        return None
    if "bn1.weight" in weights:
        return Blueprint(ResNet18, {"pooling": _pooling(weights), **ends})
    final_norm = "bn.weight" in weights
    usual = {"final_norm": final_norm, "activated_shortcut": not final_norm}
    return Blueprint(PreActResNet18, usual | ends)


def _small_cnn(weights: Weights) -> Blueprint | None:
    ends = _ends(weights, "0", "15")
    return None if ends is None else Blueprint(SmallCNN, ends)


_FAMILIES: tuple[tuple[str, _Renaming, Callable[[Weights], Blueprint | None]], ...] = (
    ("block1.layer.0.conv1.weight", (), _wide_resnet),
    ("layer.0.block.0.conv_0.weight", _DEEPMIND, _deepmind_wide_resnet),
    ("layer4.1.conv2.weight", (), _resnet),
    ("feature_extractor.conv4.weight", _TRADES_MNIST, _small_cnn),
)


def _pooling(weights: Weights) -> str:
    used = (kind for kind in ("max", "lp") if any(k.endswith(f".uses_{kind}") for k in weights))
    return next(used, "none")


def _optional_layers(blueprint: Blueprint, weights: Weights) -> dict[str, Any]:
    """The arguments that add or remove keys."""
    if blueprint.make is MobileNet:
        return {"pooling": _pooling(weights)}
    if blueprint.make is Torchvision and blueprint.value("transform_input") is not None:
        return {"aux_logits": any(re.search(r"(^|\.)(AuxLogits|aux1)\.", key) for key in weights)}
    return {}


def _resized(blueprint: Blueprint, placement: Placement) -> Blueprint:
    sizes: dict[str, int] = {}
    classes = channels = None
    for key, (stored, built) in placement.reshaped.items():
        if len(stored) != len(built) or len(stored) < 2:
            continue
        differing = [axis for axis in range(len(stored)) if stored[axis] != built[axis]]
        if differing == [0]:
            classes = stored[0]
        elif differing == [1] and len(stored) == 4:
            channels = channels or stored[1]
        elif differing == [1] and blueprint.make in _LAST_WIDTH:
            # Each of their two stages takes 4 off the side, and then halves it.
            side = math.isqrt(stored[1] // _LAST_WIDTH[blueprint.make])
            sizes["image_size"] = 4 * side + 12
        elif blueprint.make is Timm and key.endswith("pos_embed") and len(stored) == 3:
            patches = (v for k, v in placement.weights.items() if k.endswith("embed.proj.weight"))
            if (patch := next(patches, None)) is not None and patch.ndim == 4:
                sizes["img_size"] = math.isqrt(stored[1]) * patch.shape[-1]
    for size, names in ((classes, NAMES_FOR_CLASSES), (channels, _NAMES_FOR_CHANNELS)):
        if size is not None:
            sizes |= {name: size for name in names if blueprint.takes(name)}
    if classes is not None and not sizes.keys() & NAMES_FOR_CLASSES:
        blueprint = replace(blueprint, head=classes)
    return blueprint.sized(**sizes)
