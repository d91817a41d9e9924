"""RobustBench's protocol and the corruptions, on small stand-ins for its data."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

from sdf_at.cli import main
from sdf_at.data import Layout, read_splits
from sdf_at.data.readers.corruptions import CORRUPTIONS
from sdf_at.data.readers.robustbench_imagenet import read_robustbench_imagenet
from sdf_at.models import import_robustbench
from sdf_at.report import read_results
from sdf_at.runs.evaluate import benchmark_data
from tests.helpers import Function, classify, linear

MODEL, COUNT = f"{__name__}:network", 20


def network():
    return nn.Sequential(nn.AvgPool2d(16), linear(12, 10))


def rounding():
    return nn.Sequential(Function(lambda images: (images * 255).round() / 255), network())


def photo_network():
    return nn.Sequential(nn.AdaptiveAvgPool2d(2), linear(12, 1000))


def as_tensor(pixels):
    return torch.from_numpy(pixels).permute(0, 3, 1, 2) / 255


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Two images of each class, which the network gets right, and their corrupted copies."""
    root, random = tmp_path_factory.mktemp("data"), np.random.default_rng(0)
    pixels = random.integers(0, 256, (600, 2, 2, 3), np.uint8).repeat(16, 1).repeat(16, 2)
    answers = classify(network(), as_tensor(pixels)).numpy()
    rows = [np.flatnonzero(answers == label)[n] for n in range(2) for label in range(10)]
    pixels, labels = pixels[rows], answers[rows]
    np.savez(root / "clean.npz", x_test=pixels, y_test=labels)
    (folder := root / "CIFAR-10-C").mkdir()
    np.save(folder / "labels.npy", np.tile(labels, 5).astype(np.uint8))
    for kind in (*CORRUPTIONS, "spatter"):
        shifts = [random.normal(0, 15 * severity, (COUNT, 1, 1, 3)) for severity in range(1, 6)]
        corrupted = np.concatenate([pixels + shift for shift in shifts])
        np.save(folder / f"{kind}.npy", corrupted.clip(0, 255).astype(np.uint8))
    return root


@pytest.fixture
def run(data, tmp_path, short_autoattack):
    def evaluate(*flags, model=MODEL, root=data / "clean.npz"):
        flags = [
            "--protocol",
            "robustbench",
            "--data.root",
            root,
            "--output",
            tmp_path / "o",
            *flags,
        ]
        assert main(["evaluate", model, *map(str, flags)]) == 0
        files = (tmp_path / "o").glob("*/*/*/*.json")
        entries = {"/".join(file.parts[-4:-1]): json.loads(file.read_text()) for file in files}
        return read_results(tmp_path / "o"), entries

    return evaluate


@pytest.fixture
def official(monkeypatch):
    """The stand-in is taken for the whole of CIFAR-10's test set."""
    monkeypatch.setitem(benchmark_data.IMAGES, "cifar10", COUNT)
    monkeypatch.setattr(benchmark_data, "_checksum", lambda _: benchmark_data._CIFAR10_CHECKSUM)


def test_a_whole_run_gives_an_entry_for_each_leaderboard(run, data, official, capsys):
    results, entries = run("--threat", "linf:8/255,l2:0.5", "--corruptions", data)
    assert "will take roughly" in capsys.readouterr().err
    assert entries.keys() == {f"model_info/cifar10/{one}" for one in ("Linf", "L2", "corruptions")}
    entry, row = entries["model_info/cifar10/Linf"], results.robust_accuracy[0]
    assert 0 < row.correct < COUNT and row.survivors_attacked["square"] == row.correct
    assert (entry["eps"], entry["clean_acc"]) == ("8/255", "100.00")
    assert float(entry["autoattack_acc"]) == 100 * row.correct / COUNT
    for entry in entries.values():
        assert import_robustbench().utils.ModelInfo(**entry).footnote is None


def test_a_trial_is_no_entry(run):
    results, entries = run("--samples", 4)
    (footnote,) = [text for text in results.warnings if "a trial on 4 of the 10,000" in text]
    assert list(entries) == ["no_entry/cifar10/Linf"] and not results.robustbench[0].is_entry
    assert entries["no_entry/cifar10/Linf"]["footnote"] == footnote


def test_masked_gradients_give_no_entry(run, official):
    _, entries = run(model=f"{__name__}:rounding")
    assert "hides its gradients" in entries["no_entry/cifar10/Linf"]["footnote"]


def test_corruption_accuracy_is_the_mean_over_robustbench_s_kinds(run, data):
    results, entries = run("--corruptions", data / "CIFAR-10-C", "--samples", 13, "--batch_size", 5)
    labels = torch.from_numpy(np.load(data / "CIFAR-10-C" / "labels.npy"))
    right = {}
    for kind in import_robustbench().data.CORRUPTIONS:
        answers = classify(network(), as_tensor(np.load(data / "CIFAR-10-C" / f"{kind}.npy")))
        right[kind] = (answers == labels).view(5, COUNT)[:, :13].double()
    found = {metric.key: metric.value for metric in results.other_metrics}
    assert found["corruptions/mean"] == float(torch.stack([*right.values()]).mean())
    assert found["corruptions/fog/4"] == float(right["fog"][3].mean())
    assert list(entries) == ["no_entry/cifar10/corruptions"] and not results.robust_accuracy


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--suite sdf auto", "--suite would change"),
        ("--attacks sdf --measure curvature", "--measure, --attacks would change"),
        ("--linf 8/255", "--l2 or --linf would change"),
        ("--surrogate other", "--surrogate would change"),
        ("--data.split validation", "--data.split would change"),
        ("--data.image_size 64", "--data.image_size would change"),
        ("--threat linf:4/255", "--threat linf:4/255 would change"),
        ("--data.dataset cifar100", "is neither"),
        ("--data.dataset imagenet", "ImageNet's validation images"),
        ("--corruptions nowhere", "lacks labels.npy"),
        ("", "not cifar10's 10,000 test images"),
    ],
)
def test_what_would_change_it_is_refused(fails, data, flags, cause):
    given = ["--protocol", "robustbench", "--data.root", data / "clean.npz", *flags.split()]
    assert cause in fails("evaluate", MODEL, *given)


def test_only_cifar_10_s_own_pixels_give_an_entry(shared, fails, data, monkeypatch):
    real = read_splits("cifar10", shared / "data" / "cifar10", Layout(), False).test
    assert benchmark_data._faults(real, "cifar10", 10) == []
    monkeypatch.setitem(benchmark_data.IMAGES, "cifar10", COUNT)
    flags = ["--protocol", "robustbench", "--data.root", data / "clean.npz"]
    assert "differ from CIFAR-10's" in fails("evaluate", MODEL, *flags)


def test_imagenet_s_images_are_the_ones_that_robustbench_loads(run, tmp_path):
    robustbench, root = import_robustbench(), tmp_path / "imagenet"
    for name in json.loads(_helper_file(robustbench, "imagenet_class_to_id_map.json")):
        (root / "val" / name).mkdir(parents=True)
    random = np.random.default_rng(0)
    names = _helper_file(robustbench, "imagenet_test_image_ids.txt").split()[:3]
    for name, size in zip(names, [(300, 281, 3), (90, 133, 3), (260, 400)], strict=True):
        Image.fromarray(random.integers(0, 256, size, np.uint8)).save(root / "val" / name)
    resizing = robustbench.data.PREPROCESSINGS["Res256Crop224"]
    theirs = robustbench.loaders.CustomImageFolder(str(root / "val"), resizing)
    ours = read_robustbench_imagenet(root, Layout((224, 224), 3, 0.875), 3).test
    for index in range(3):
        assert torch.equal(ours[index][0], theirs[index][0]) and ours[index][1] == theirs[index][1]
    _, entries = run("--samples", 3, model=f"{__name__}:photo_network", root=root)
    assert entries["no_entry/imagenet/Linf"]["eps"] == "4/255"
    with pytest.raises(ValueError, match="lacks 4,997 of the 5,000"):
        read_robustbench_imagenet(root, Layout(), 5000)


def _helper_file(robustbench, name):
    return (Path(robustbench.__file__).parent / "helper_files" / name).read_text()
