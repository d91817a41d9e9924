import copy
import gc

import pytest
import torch
from torch import nn
from torch.nn import functional

from benchmarks.curvature import exact_relu_hessian_norm
from sdf_at._core.model_check import check_model
from sdf_at.evaluation import curvature
from sdf_at.models import load_model
from tests.helpers import Function, classify, linear


def exact(model, images, labels):
    twin, gradients, hessians = copy.deepcopy(model).double(), [], []
    for image, label in zip(images.double(), labels, strict=True):

        def loss(point, label=label):
            logits = twin(point[None])[0]
            return (logits - logits[label])[torch.arange(len(logits)) != label].exp().sum().log1p()

        gradients.append(torch.autograd.functional.jacobian(loss, image).norm())
        hessians.append(
            torch.linalg.eigvalsh(torch.autograd.functional.hessian(loss, image)).abs().max()
        )
    return torch.stack(gradients), torch.stack(hessians)


@pytest.mark.parametrize("activation", [nn.ReLU, nn.Tanh])
@pytest.mark.parametrize("confidence", [1, 300])
def test_equals_the_exact_hessian(activation, confidence):
    model, images = (
        nn.Sequential(nn.Linear(12, 20), activation(), nn.Linear(20, 4)),
        torch.rand(8, 12),
    )
    with torch.no_grad():
        model[2].weight *= confidence
    labels = classify(model, images)
    assert (functional.cross_entropy(model(images), labels, reduction="none") == 0).any() == (
        confidence > 1
    )
    with torch.inference_mode():
        bend = curvature(model, images, labels, batch_size=3)
    gradient_norm, hessian_norm = exact(model, images, labels)
    torch.testing.assert_close(bend.gradient_norm, gradient_norm, rtol=1e-3, atol=0)
    torch.testing.assert_close(bend.hessian_norm, hessian_norm, rtol=2e-3, atol=0)
    torch.testing.assert_close(
        bend.normalized, hessian_norm / (gradient_norm + 1e-6), rtol=3e-3, atol=0
    )


def test_attention_has_a_second_derivative():
    layer = nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)
    model = nn.Sequential(nn.Unflatten(1, (3, 4)), layer, nn.Flatten(), nn.Linear(12, 3))
    assert (curvature(model, torch.rand(2, 12)).hessian_norm > 0).all()


def test_constant_model_is_flat():
    bend = curvature(Function(lambda x: torch.ones(len(x), 3)), torch.rand(2, 5))
    assert (
        not bend.gradient_norm.any() and not bend.hessian_norm.any() and not bend.normalized.any()
    )


def test_no_graph_outlives_its_batch():
    model, alive = linear(16, 3), []

    def watching(images):
        if len(alive) % 45 == 5:
            gc.collect()
            alive.append(
                sum(type(o) is torch.Tensor and o.grad_fn is not None for o in gc.get_objects())
            )
        else:
            alive.append(None)
        return model(images)

    met = check_model(watching, torch.rand(4, 16))
    alive.clear()
    curvature(met, torch.rand(100, 16), torch.zeros(100).long(), batch_size=1)
    assert alive[5] == alive[50] == alive[95] is not None


@pytest.mark.parametrize("name", ["wrn-10-2-natural", "wrn-10-2-pgd-l2"])
def test_real_models(shared, cifar, name):
    stated = {"architecture": "WideResNet,activation=relu", "mean": [0], "std": [1]}
    model = load_model(shared / "models" / f"{name}.safetensors", **stated)
    inputs = model, cifar[0][:8], cifar[1][:8]
    torch.testing.assert_close(
        curvature(*inputs).hessian_norm, exact_relu_hessian_norm(*inputs[:2]), rtol=0.01, atol=0
    )


def test_a_model_whose_gradient_is_cut_off_has_no_curvature():
    network = linear(16, 3)
    found = curvature(lambda images: network(images.detach()), torch.rand(2, 1, 4, 4))
    assert found.gradient_norm.isnan().all() and found.hessian_norm.isnan().all()
