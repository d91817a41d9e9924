"""Checkpoints as trainers really save them, and architectures that are sized from them."""

import argparse
from collections import OrderedDict

import pytest
import torch
from torch import nn

from sdf_at import InputError
from sdf_at.models import (
    CifarCNN,
    MobileNet,
    PreActResNet18,
    RobustBench,
    SmallCNN,
    Timm,
    Torchvision,
    WideResNet,
    import_robustbench,
    load_model,
    write_safetensors,
)
from sdf_at.models.loading.zoos import pretrained_options
from tests.helpers import small_cnn
from tests.models import layouts
from tests.models.files import PLAIN, RELU, assert_same_logits, prefixed, saved, used


@pytest.mark.parametrize("zipped", [True, False])
@pytest.mark.parametrize("layout", layouts.LAYOUTS, ids=lambda layout: layout.__name__)
def test_each_trainer_s_layout(tmp_path, layout, zipped):
    origin, file = used(WideResNet(10, 1)), tmp_path / "a.pt"
    torch.save(layout(origin, [0.5], [0.25]), file, _use_new_zipfile_serialization=zipped)
    normalises = layout in layouts.STORING_STATISTICS
    source = f"{file}{layouts.AVERAGED_SETS.get(layout, '')}"
    for architecture in (RELU["architecture"], WideResNet(10, 1)):
        model = load_model(source, architecture=architecture, **{} if normalises else PLAIN)
        assert_same_logits(model, lambda x: origin((x - 0.5) / 0.25 if normalises else x))


def test_one_of_several_sets_is_chosen_by_its_key(tmp_path):
    raw, averaged, teacher = (used(WideResNet(10, width)) for width in (1, 1, 2))
    weights = prefixed("net.", raw) | prefixed("ema.module.", averaged)
    file = saved({"state_dict": weights, "teacher": teacher.state_dict()}, tmp_path)
    for key, origin in {
        "state_dict.ema": averaged,
        "state_dict.net": raw,
        "teacher": teacher,
    }.items():
        assert_same_logits(load_model(f"{file}#{key}", **RELU), origin)
    with pytest.raises(InputError, match=r"(?s)#state_dict\.ema.*#state_dict\.net"):
        load_model(f"{file}#state_dict", **RELU)
    with pytest.raises(InputError, match=r"no set of weights named 'best', only state_dict\.ema"):
        load_model(f"{file}#best")


def test_deepmind_s_silu_wide_resnet_is_inferred_and_exported(tmp_path):
    theirs = import_robustbench().model_zoo.architectures.dm_wide_resnet
    origin = used(theirs.DMWideResNet(10, 16, 2, nn.SiLU))
    file = saved({"model_state_dict": prefixed("module.0.", origin)}, tmp_path)
    statistics = {"mean": theirs.CIFAR10_MEAN, "std": theirs.CIFAR10_STD}
    model = load_model(file, architecture="WideResNet,activation=silu", **statistics)
    assert_same_logits(model, origin)
    write_safetensors(model, tmp_path / "a")
    assert_same_logits(load_model(tmp_path / "a"), origin)
    assert_same_logits(load_model(tmp_path / "a", architecture="WideResNet"), origin)


def test_trades_s_mnist_network_is_inferred(tmp_path):
    origin = SmallCNN().eval()
    convolutions = {f"conv{n}": origin[at] for n, at in enumerate((0, 2, 5, 7), 1)}
    dense = {f"fc{n}": origin[at] for n, at in enumerate((11, 13, 15), 1)}
    weights = prefixed("feature_extractor.", nn.Sequential(OrderedDict(convolutions)))
    weights |= prefixed("classifier.", nn.Sequential(OrderedDict(dense)))
    model = load_model(saved(weights, tmp_path), architecture="SmallCNN,activation=relu", **PLAIN)
    assert_same_logits(model, origin, torch.rand(2, 1, 28, 28))


@pytest.mark.parametrize(
    ("name", "make"),
    [
        (
            "sdf_at.models:WideResNet,activation=relu",
            lambda: WideResNet(16, 2, classes=7, stem_stride=2),
        ),
        ("WideResNet, activation=gelu", lambda: WideResNet(10, 1, activation="gelu")),
        (
            "PreActResNet18,activated_shortcut=true,activation=relu",
            lambda: PreActResNet18(True, True),
        ),
        ("MobileNet,activation=relu", lambda: MobileNet("max", classes=3)),
        ("sdf_at.models.SmallCNN,activation=relu", lambda: SmallCNN(4, 3, 32)),
        ("CifarCNN,activation=relu", lambda: CifarCNN(100)),
        ("tests.helpers:small_cnn", lambda: small_cnn(classes=3, channels=3)),
        ("torchvision:squeezenet1_1", lambda: Torchvision("squeezenet1_1", 10).network),
        (
            "timm:test_vit",
            lambda: Timm("test_vit", 7, options={"img_size": 32}).network,
        ),
    ],
)
def test_a_named_architecture_is_sized_from_the_weights(tmp_path, name, make):
    origin = used(make())
    model = load_model(saved(origin.state_dict(), tmp_path), architecture=name, mean=[0], std=[1])
    assert_same_logits(model, origin)


def test_a_loaded_model_serves_as_the_architecture(tmp_path):
    shipped, origin = load_model("wrn-10-4-sdf"), used(WideResNet(10, 4, stem_stride=2))
    model = load_model(file := saved(origin.state_dict(), tmp_path), architecture=shipped)
    assert_same_logits(
        model, lambda x: origin((x - shipped.mean.view(3, 1, 1)) / shipped.std.view(3, 1, 1))
    )
    assert_same_logits(load_model(file, architecture=shipped, mean=[0], std=[1]), origin)


def test_a_typed_size_is_not_overruled(tmp_path):
    with pytest.raises(InputError, match="do not fit WideResNet"):
        load_model(
            saved(WideResNet(10, 1).state_dict(), tmp_path), architecture="WideResNet,width=2"
        )


def test_madry_s_statistics_replace_those_inside_a_zoo_s_network(tmp_path):
    name = "cifar10/Linf/Wong2020Fast"
    origin = used(RobustBench(name).network)
    origin.mu.fill_(0.5), origin.sigma.fill_(0.25)
    content = layouts.madry(origin, [0.5] * 3, [0.25] * 3)
    content["model"] = {
        k: v for k, v in content["model"].items() if not k.endswith(("mu", "sigma"))
    }
    model = load_model(saved(content, tmp_path), architecture=f"robustbench:{name}")
    assert_same_logits(model, origin)


def test_timm_s_checkpoint_names_its_own_network_and_preprocessing(tmp_path):
    origin = used(Timm("test_byobnet", 5).network)
    args = argparse.Namespace(model="test_byobnet", mean=[0.5], std=[0.25], img_size=32, crop_pct=1)
    content = {"arch": args.model, "state_dict": origin.state_dict(), "version": 2, "args": args}
    model = load_model(saved(content, tmp_path))
    assert_same_logits(model, lambda images: origin((images - 0.5) / 0.25))
    assert (model.card.image_size, model.card.crop_share) == (32, 1)
    args.gp = "max"  # Another pooling, which no key shows.
    with pytest.raises(InputError, match="--architecture"):
        load_model(saved(content, tmp_path))


def test_googlenet_s_export_rescales_its_input_as_the_zoo_s_does(tmp_path):
    from torchvision.models import googlenet

    origin = used(googlenet(transform_input=True, aux_logits=False, init_weights=False))
    assert pretrained_options("googlenet")["transform_input"]
    file = saved(origin.state_dict(), tmp_path)
    model = load_model(file, architecture="torchvision:googlenet", mean=[0], std=[1])
    write_safetensors(model, tmp_path / "a")
    assert_same_logits(load_model(tmp_path / "a"), origin)


def test_a_zoo_s_card_says_how_it_fits_photos():
    zoo = import_robustbench().model_zoo.imagenet
    name = next(k for k, entry in zoo.linf.items() if entry.get("preprocessing") == "Crop288")
    with torch.device("meta"):
        cropped = RobustBench(f"imagenet/Linf/{name}").usual_card()
    squashed = Timm("test_vit", options={"pretrained_cfg_overlay": {"crop_mode": "squash"}})
    assert (cropped.fit, cropped.image_size) == ("crop_only", 288)
    assert squashed.usual_card().fit == "squash"
