import argparse
import json
import tarfile
import zipfile

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch import nn

from sdf_at import InputError
from sdf_at.cli import main
from sdf_at.models import (
    CifarCNN,
    LeNet,
    MobileNet,
    PreActResNet18,
    ResNet18,
    SmallCNN,
    SpeedNet,
    Timm,
    WideResNet,
    import_robustbench,
    load_model,
)
from sdf_at.models.classifier import Classifier
from sdf_at.models.loading.card import Card
from sdf_at.models.loading.weight_files import write_safetensors
from tests.helpers import small_cnn
from tests.models.files import PLAIN, RELU, Trap, assert_same_logits, carded, saved, used


@pytest.fixture(scope="module")
def zoo():
    return import_robustbench().model_zoo.architectures


@pytest.mark.parametrize(
    "prefix", ["", "module.", "model.", "_orig_mod.", "module.model._orig_mod."]
)
@pytest.mark.parametrize("wrapper", [None, "state_dict", "net"])
def test_wide_resnet_with_prefixes_and_unused_block(zoo, tmp_path, prefix, wrapper):
    origin = used(zoo.wide_resnet.WideResNet(16, 7, widen_factor=1, sub_block1=True))
    weights = {prefix + key: value for key, value in origin.state_dict().items()}
    content = {wrapper: weights, "epoch": 3, "accuracy": np.float64(0.9)} if wrapper else weights
    assert_same_logits(load_model(saved(content, tmp_path), **RELU), origin)


@pytest.mark.parametrize(
    ("mean_key", "std_key", "prefix"),
    [
        ("mean", "std", "model."),
        ("mu", "sigma", ""),
        ("module.0.mean", "module.0.std", "module.1."),
    ],
)
def test_stored_mean_and_std_are_used(tmp_path, mean_key, std_key, prefix):
    origin, (mean, std) = used(WideResNet(10, 1)), 0.2 + torch.rand(2, 1, 3, 1, 1)
    weights = {prefix + key: value for key, value in origin.state_dict().items()}
    file = saved({mean_key: mean, std_key: std, **weights}, tmp_path)
    model = load_model(file, architecture=RELU["architecture"])
    assert_same_logits(model, lambda images: origin((images - mean) / std))


def test_usual_resnets(zoo, tmp_path):
    origin = used(zoo.resnet.ResNet18())
    file = saved(origin.state_dict(), tmp_path)
    assert_same_logits(load_model(file, architecture="ResNet18,activation=relu", **PLAIN), origin)
    for final_norm in (True, False):
        origin = zoo.resnet.PreActResNet(
            zoo.resnet.PreActBlock, [2] * 4, 10, final_norm, not final_norm
        )
        name = f"PreActResNet18,activation=relu,activated_shortcut={not final_norm}"
        file = saved(used(origin).state_dict(), tmp_path)
        assert_same_logits(load_model(file, architecture=name, **PLAIN), origin)


def test_other_missing_and_extra_keys_are_listed(tmp_path):
    weights = WideResNet(10, 1).state_dict()
    weights["stray"] = weights.pop("bn1.bias")
    with pytest.raises(InputError, match=r"model.pt.*Missing keys: bn1.bias.*Extra keys: stray"):
        load_model(saved(weights, tmp_path))


def test_strided_stem_is_not_mistaken_for_the_plain_one(tmp_path):
    origin = used(WideResNet(10, 1, stem_stride=2))
    assert_same_logits(load_model(file := saved(origin.state_dict(), tmp_path), **RELU), origin)
    with pytest.raises(InputError, match=r"Wrong shapes: conv1\.weight"):
        load_model(file, architecture=WideResNet(10, 1))


@pytest.mark.parametrize("sizes", [{}, {"widths": [4, 4, 8], "blocks": [1, 0, 2]}])
def test_naming_a_card_s_own_class_changes_only_the_arguments_given(sizes, tmp_path):
    origin = used(SpeedNet(**sizes, activation="gelu", mirror=True))
    # Were this class path imported, loading would fail.
    file = carded(tmp_path, origin.state_dict(), "missing.SpeedNet", origin.init_args)
    assert_same_logits(load_model(file, architecture="SpeedNet"), origin)
    origin.mirror = False
    assert_same_logits(load_model(file, architecture="SpeedNet,mirror=false"), origin)
    with pytest.raises(InputError, match="do not fit SpeedNet"):
        load_model(file, architecture="SpeedNet,widths=[2],blocks=[0]")


def test_pooling_variant_is_not_mistaken_for_the_plain_one(tmp_path):
    origin = used(ResNet18("max"))
    file = saved(origin.state_dict(), tmp_path)
    assert_same_logits(load_model(file, architecture="ResNet18,activation=relu", **PLAIN), origin)
    with pytest.raises(InputError, match="uses_max"):
        load_model(file, architecture="ResNet18,pooling=none")


@pytest.mark.parametrize(
    "make",
    [
        lambda: WideResNet(16, 2, dropout=0.3, classes=7),
        lambda: WideResNet(10, 1, stem_stride=2),
        lambda: ResNet18("lp"),
        lambda: PreActResNet18(activated_shortcut=True),
        MobileNet,
        lambda: MobileNet("max"),
        lambda: LeNet(channels=3, image_size=32),
        lambda: SmallCNN(channels=3, image_size=32),
        CifarCNN,
        lambda: Timm("resnet10t", classes=5),
    ],
)
def test_export_describes_itself(tmp_path, make):
    origin = used(Classifier(make(), Card(mean=[0.4, 0.5, 0.6], std=[0.2, 0.3, 0.4])))
    write_safetensors(origin, tmp_path / "weights.bin")
    assert_same_logits(load_model(tmp_path / "weights.bin"), origin)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["wrn-10-4-sdf", "speednet-sdf"])
def test_a_loaded_model_can_be_traced(name):
    model = load_model(name)
    traced, images = torch.jit.trace(model, torch.rand(2, 3, 32, 32)), torch.rand(3, 3, 32, 32)
    torch.testing.assert_close(traced(images), model(images))


def test_an_architecture_is_used_for_a_factory_s_weights_or_refused():
    source = f"{__name__}:seeded_network"
    model = load_model(source, architecture="WideResNet,activation=gelu")
    assert model.network.init_args["activation"] == "gelu"
    assert torch.equal(model.network.fc.weight, seeded_network().fc.weight)
    with pytest.raises(InputError, match="do not fit ResNet18"):
        load_model(source, architecture="ResNet18")


def seeded_network():
    torch.manual_seed(1)
    return WideResNet(10, 1)


def test_default_network_is_wrn_28_10():
    with torch.device("meta"):
        assert sum(weight.numel() for weight in WideResNet().parameters()) == 36_479_194


def test_export_command(tiny_run, tmp_path, fails):
    arguments = ["export", str(tiny_run / "last.ckpt"), str(tmp_path / "new" / "a.safetensors")]
    assert main(arguments) == 0
    assert_same_logits(load_model(arguments[2]), load_model(tiny_run), torch.rand(2, 1, 8, 8))
    assert "exists" in fails(*arguments)


def test_factory_as_source_and_as_architecture(tmp_path):
    images, origin = torch.rand(2, 1, 8, 8), small_cnn(seed=3).eval()
    assert_same_logits(load_model("tests.helpers:small_cnn"), small_cnn().eval(), images)
    file = saved(origin.state_dict(), tmp_path)
    with pytest.raises(InputError, match="no known architecture"):
        load_model(file)
    assert_same_logits(
        load_model(file, architecture="tests.helpers:small_cnn", **PLAIN), origin, images
    )


def test_torchvision_file_gets_its_preprocessing(tmp_path):
    from torchvision import models, transforms

    origin = used(models.resnet18())
    model = load_model(saved(origin.state_dict(), tmp_path), architecture="torchvision:resnet18")
    normalize = transforms.Normalize([0.485, 0.456, 0.406], [0.229, 0.224, 0.225])
    assert_same_logits(model, nn.Sequential(normalize, origin))
    assert (model.card.image_size, model.card.crop_share) == (224, 0.875)


def test_pickled_code_is_never_run(tmp_path):
    with pytest.raises(InputError, match="could run code"):
        load_model(saved({"state_dict": Trap(tmp_path / "ran")}, tmp_path))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("card", "cause"),
    [
        ({"format": 1, "architecture": {"class_path": "builtins.print"}}, "--trust_card"),
        ({"format": 99}, "format 99.*Upgrade"),
    ],
)
def test_bad_cards(tmp_path, card, cause):
    save_file({"a": torch.ones(1)}, tmp_path / "m.safetensors", {"sdf_at": json.dumps(card)})
    with pytest.raises(InputError, match=cause):
        load_model(tmp_path / "m.safetensors")


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (b"", "an empty file"),
        (b"\x89PNG\r\n\x1a\n", "a PNG image"),
        (b"<!DOCTYPE html><html>", "a web page"),
        (b"version https://git-lfs.github.com/spec/v1", "a Git LFS pointer"),
        (b"model:\n  depth: 28\n", "a text file"),
        (b"PK\x03\x04 and no more", ".*cut short"),
        (b"\x40\0\0\0\0\0\0\0{", "a damaged safetensors file"),
    ],
)
def test_a_file_that_is_no_checkpoint_is_named(tmp_path, content, kind):
    (tmp_path / "odd.pt").write_bytes(content)
    with pytest.raises(InputError, match=f"odd.pt: it seems to be {kind}"):
        load_model(tmp_path / "odd.pt")


@pytest.mark.filterwarnings("ignore")
def test_a_program_or_another_format_is_named(tmp_path):
    network, images = nn.Linear(4, 2).eval(), torch.rand(2, 4)
    torch.export.save(torch.export.export(network, (images,)), tmp_path / "a.pt2")
    torch.jit.trace(network, images).save(tmp_path / "b.pt")
    with tarfile.open(tmp_path / "c.pth", "w") as archive:
        for name in ("sys_info", "pickle", "tensors", "storages"):
            archive.addfile(tarfile.TarInfo(name))
    (tmp_path / "d.onnx").write_bytes(b"\x08\x07\x12\x07pytorch")
    kinds = {"a.pt2": "torch.export", "b.pt": "TorchScript", "c.pth": "tar", "d.onnx": "ONNX"}
    for name, kind in kinds.items():
        with pytest.raises(InputError, match=f"seems to be an? {kind} "):
            load_model(tmp_path / name)


def test_a_checkpoint_without_crcs(tmp_path, request):
    origin = used(WideResNet(10, 1))
    torch.serialization.set_crc32_options(False)
    request.addfinalizer(lambda: torch.serialization.set_crc32_options(True))
    file = saved({"args": argparse.Namespace(), "model": origin.state_dict()}, tmp_path)
    assert_same_logits(load_model(file, **RELU), origin)


def test_other_wrong_sources(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("notes.txt", "")
    for source, cause in {
        tmp_path / "a.zip": "zip or npz",
        tmp_path / "none.pt": "no such file",
        tmp_path: "folder with no last.ckpt",
        "timm:nothing": "timm cannot build",
        "robustbench:Nothing": "no model named",
        "robustbench:Standard": "more than once.*cifar10/L2/Standard",
        "no_such_package:make": "cannot be imported",
    }.items():
        with pytest.raises(InputError, match=cause):
            load_model(source)


def test_robustbench_from_a_local_folder(zoo, tmp_path):
    entry = import_robustbench().model_zoo.cifar10.linf["Wong2020Fast"]
    origin = used(entry["model"]())
    (tmp_path / "cifar10" / "Linf").mkdir(parents=True)
    content = {
        "state_dict": origin.state_dict(),
        "best": np.float64(1),
        "args": argparse.Namespace(),
    }
    torch.save(content, tmp_path / "cifar10" / "Linf" / "Wong2020Fast.pt")
    model = load_model("robustbench:Wong2020Fast", model_dir=tmp_path)
    assert_same_logits(model, origin)
    write_safetensors(model, tmp_path / "a.safetensors")
    assert_same_logits(load_model(tmp_path / "a.safetensors"), origin)


def test_an_ensemble_s_files_tell_which_of_two_entries_is_meant(tmp_path, monkeypatch):
    name = "Diffenderfer2021Winning_LRR_CARD_Deck"
    entry = import_robustbench().model_zoo.cifar100.common_corruptions[name]
    folder = tmp_path / "cifar100" / "corruptions"
    folder.mkdir(parents=True)
    for number in range(len(entry["gdrive_id"])):
        (folder / f"{name}.pt_m{number}.pt").touch()
    monkeypatch.setitem(entry, "model", nn.Identity)  # The real one is large.
    with pytest.raises(InputError, match=rf"empty file.*cifar100/corruptions/{name}\.pt_m0\.pt"):
        load_model(f"robustbench:{name}", model_dir=tmp_path)


def test_our_models_run_under_robustbench(shared, cifar, monkeypatch):
    robustbench, (images, labels) = import_robustbench(), cifar
    model = load_model(shared / "models" / "wrn-10-2-natural.safetensors", **RELU)
    accuracy = float((model(images).argmax(1) == labels).float().mean())
    assert robustbench.utils.clean_accuracy(model, images, labels) == accuracy > 0.7
    # Only the download is replaced.
    monkeypatch.setattr(robustbench.eval, "load_clean_dataset", lambda *_: (images[:4], labels[:4]))
    clean, robust = robustbench.benchmark(model, n_examples=4, eps=8 / 255)
    assert clean > robust == 0
