"""CUDA's autocast, by torch's own rules: fake tensors have a device and a dtype, and no values."""

from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.nn import functional

from sdf_at._core.counting import CountedModel
from sdf_at._core.model_access import logits_of
from sdf_at._core.norms import NORMS, project_onto_normal, row_dot
from sdf_at._core.room import Room
from sdf_at.evaluation import full_precision
from sdf_at.training import CrossEntropy, Mart, Trades
from tests.gpu.pretend_autocast import TO_FLOAT32, TO_HALF


@pytest.fixture(params=[torch.float16, torch.bfloat16], ids=["fp16", "bf16"])
def cuda(request, monkeypatch):
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda *_: torch.device("cuda"))
    with monkeypatch.context() as patch:  # Or autocast would turn itself off.
        patch.setattr(torch.cuda, "is_available", lambda: True)
        patch.setattr(torch.cuda, "is_bf16_supported", lambda: True)
        autocast = torch.autocast("cuda", request.param)
    with FakeTensorMode(), torch.no_grad(), autocast:
        yield SimpleNamespace(
            half=request.param,
            model=nn.Linear(4, 4, device="cuda"),
            rows=torch.empty(4, 4, device="cuda"),
            labels=torch.empty(4, dtype=torch.long, device="cuda"),
        )


def test_the_pretend_gpu_casts_as_cuda_does(cuda):
    calls = {
        "conv2d": lambda x: functional.conv2d(x.view(1, 1, 4, 4), x.view(1, 1, 4, 4)),
        "linear": lambda x: functional.linear(x, x),
        "bmm": lambda x: x.view(1, 4, 4).bmm(x.view(1, 4, 4)),
        "vecdot": lambda x: torch.linalg.vecdot(x, x),
        "vector_norm": lambda x: torch.linalg.vector_norm(x, dim=1),
        "cross_entropy": lambda x: functional.cross_entropy(x, cuda.labels),
        "kl_div": lambda x: functional.kl_div(x, x, reduction="sum"),
    }
    for name in TO_HALF:
        call = calls.get(name, lambda x, name=name: getattr(x, name)(x))
        assert call(cuda.rows).dtype == cuda.half, name
    for name in TO_FLOAT32:
        arguments = () if name in ("log", "exp", "rsqrt", "reciprocal") else (1,)
        call = calls.get(name, lambda x, name=name, given=arguments: getattr(x, name)(*given))
        assert call(cuda.rows.to(cuda.half)).dtype == torch.float32, name


def test_logits_keep_the_model_s_precision(cuda):
    """Their dtype decides the gradient's scale in fp16, and the slack at the boundary."""
    assert logits_of(cuda.model, cuda.rows).dtype == cuda.half
    assert CountedModel(cuda.model)(cuda.rows).dtype == cuda.half


@pytest.mark.parametrize("norm", NORMS)
def test_geometry_stays_in_float32(cuda, norm):
    rows, norm = cuda.rows, NORMS[norm].for_shape((1, 1, cuda.rows.shape[1]))
    results = [row_dot(rows, rows), norm.length(rows), norm.dual_length(rows), norm.limit(rows, 1)]
    results += [norm.steepest(rows), project_onto_normal(rows, rows, norm, Room(rows, -9, 9))]
    assert {result.dtype for result in results} == {torch.float32}


@pytest.mark.parametrize("objective", [CrossEntropy, Trades, Mart])
def test_losses_are_in_float32(cuda, objective):
    assert objective()(cuda.model, cuda.rows, cuda.rows, cuda.labels)[0].dtype == torch.float32


def test_measurements_turn_it_off(cuda):
    with full_precision():
        assert logits_of(cuda.model, cuda.rows).dtype == torch.float32
