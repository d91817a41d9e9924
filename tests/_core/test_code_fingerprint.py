"""A fingerprint changes with whatever can change an answer, and not with how it was used."""

import importlib
import subprocess
import sys
from functools import partial

import pytest
import torch

from sdf_at._core.code_fingerprint import code_fingerprint
from tests.helpers import linear, small_cnn

HELPER = "def squash(x): return x.tanh()\n"
SOURCE = """
import numpy, torch
from torch import nn
import lab_helper
GAIN = 2
class Base(nn.Module):
    def prepare(self, x): return x - 0.5
class Net(Base):
    slope = 0.1
    def __init__(self, after):
        super().__init__()
        torch.manual_seed(0)
        self.body, self.after = nn.Sequential(nn.Linear(4, 3), nn.LeakyReLU(0.2)), after
        self.shift, self.table, self.kinds = torch.ones(4), numpy.ones(2), {"a", "b", "c"}
        self.register_buffer("order", torch.tensor([0, 1, 2]), persistent=False)
        self.register_forward_hook(lambda module, given, output: output + 1)
    @torch.enable_grad()
    def forward(self, x, power=1):
        return self.after(lab_helper.squash(self.body(GAIN * self.prepare(x)))) ** power
def build(scale=3):
    return Net(lambda z: scale * z)
"""


@pytest.fixture
def fingerprint(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def after_editing(old="", new=""):
        for name, text in {"lab_helper": HELPER, "lab_model": SOURCE}.items():
            (tmp_path / f"{name}.py").write_text(text.replace(old, new))
            monkeypatch.delitem(sys.modules, name, raising=False)
        importlib.invalidate_caches()
        return code_fingerprint(importlib.import_module("lab_model").build())

    return after_editing


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("x - 0.5", "x + 0.5"),
        ("GAIN = 2", "GAIN = 3"),
        ("tanh", "relu"),
        ("slope = 0.1", "slope = 0.2"),
        ("ReLU(0.2)", "ReLU(0.3)"),
        ("LeakyReLU(0.2)", "ELU(0.2)"),
        ("torch.ones", "torch.zeros"),
        ("numpy.ones", "numpy.zeros"),
        ("[0, 1, 2]", "[2, 1, 0]"),
        ("output + 1", "output + 2"),
        ("power=1", "power=3"),
        ("** power", "* power"),
        ("scale=3", "scale=4"),
        ("seed(0)", "seed(1)"),
    ],
)
def test_an_edit_that_can_change_an_answer_shows(fingerprint, old, new):
    assert fingerprint() != fingerprint(old, new)


def test_another_process_gets_the_same(fingerprint, tmp_path):
    ours = fingerprint()
    program = f"import sys; sys.path.append({str(tmp_path)!r}); import lab_model\n"
    program += f"from {code_fingerprint.__module__} import *\n"
    program += "print(code_fingerprint(lab_model.build()))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == ours


def test_the_mode_and_the_memory_format_do_not_show():
    other = small_cnn().eval().requires_grad_(False).to(memory_format=torch.channels_last)
    assert code_fingerprint(small_cnn()) == code_fingerprint(other)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "wrap",
    [
        torch.jit.script,
        torch.fx.symbolic_trace,
        lambda model: torch.export.export(model, (torch.rand(2, 4),)).module(),
        lambda model: torch.ao.quantization.quantize_dynamic(model, {torch.nn.Linear}),
        lambda model: partial(torch.nn.Module.__call__, model),
        lambda model: model.forward,
    ],
)
def test_wrapped_and_compiled_forms(wrap):
    first, again, other = (code_fingerprint(wrap(linear(4, 2, seed))) for seed in (0, 0, 1))
    assert first == again != other
