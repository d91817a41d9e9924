"""Another library is imported only for its feature, and a missing one is named first."""

import subprocess
import sys

import pytest
import torch

from sdf_at import InputError
from sdf_at.cli import main
from sdf_at.evaluation import minimum_norm, robust_accuracy
from tests.helpers import TINY_CONFIG, linear

IMAGES = torch.rand(4, 1, 8, 8)
EVALUATE = ["evaluate", f"{__name__}:model", "--data.dataset=digits", "--samples=4"]


@pytest.fixture
def missing(monkeypatch):
    for name in ("foolbox", "pyautoattack", "adv_lib"):
        monkeypatch.setitem(sys.modules, name, None)


def model():
    return linear(64, 10)


def never_called(images):
    raise AssertionError


@pytest.mark.usefixtures("missing")
def test_the_functions_name_it_before_any_pass():
    with pytest.raises(InputError, match="pip install pyautoattack"):
        robust_accuracy(never_called, IMAGES)
    for attack, library in {"ddn": "foolbox", "fab": "pyautoattack", "alma": "adv-lib"}.items():
        with pytest.raises(InputError, match=f"pip install .*{library}"):
            minimum_norm(never_called, IMAGES, attack=attack)
    assert robust_accuracy(linear(64, 4), IMAGES, threat="l0:64").accuracy == 0


@pytest.mark.usefixtures("missing")
def test_the_commands_name_it_before_any_work(fails, tmp_path):
    evaluate = [*EVALUATE, "--threat=l2:0.1"]
    assert "pyautoattack" in fails(*evaluate, "--output", tmp_path / "results")
    train = ["train", "--config", TINY_CONFIG, "--callbacks.autoattack_l2.samples=4"]
    train += ["--callbacks.autoattack_l2.suite=autoattack", "--output", tmp_path / "run"]
    assert "pyautoattack" in fails(*train)
    assert not list(tmp_path.rglob("*.ckpt")) and not list(tmp_path.rglob("*.pt"))
    assert main([*evaluate, "--suite=sdf", "--output", str(tmp_path / "results")]) == 0


def test_the_functions_import_no_other_large_library():
    code = (
        "import sys, torch; from sdf_at.evaluation import robust_accuracy;"
        "robust_accuracy(torch.nn.Linear(4, 2), torch.rand(3, 4), suite='sdf');"
        "print(*sys.modules)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    others = "foolbox pyautoattack lightning scipy pandas torchvision timm wandb torch._dynamo"
    assert not loaded & set(others.split())
