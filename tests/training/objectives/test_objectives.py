"""Each objective and adversary against its formula."""

import copy

import pytest
import torch
from torch.nn import functional

from sdf_at.training import DDN, PGD, CrossEntropy, Hat, Mart, Phase, SuperDeepFool, Trades
from sdf_at.training.objectives import perturb_weights
from tests.helpers import classify, closed_form, linear, same_weights, small_cnn

IMAGES = 0.3 + 0.4 * torch.rand(8, 20, generator=torch.Generator().manual_seed(0))
EXAMPLES = IMAGES + 0.1 * torch.randn(8, 20, generator=torch.Generator().manual_seed(1))
LABELS = torch.arange(8) % 4


def formulas(model, natural):
    p, q = model(IMAGES).softmax(1), model(EXAMPLES).softmax(1)
    rows, kl = torch.arange(8), (p * (p / q).log()).sum(1)
    clean, attacked = -p[rows, LABELS].log(), -q[rows, LABELS].log()
    rival = (q * (1 - functional.one_hot(LABELS))).amax(1)
    helper = -model(2 * EXAMPLES - IMAGES).log_softmax(1)[rows, natural(EXAMPLES).argmax(1)]
    return {
        CrossEntropy: attacked,
        Trades: clean + 6 * kl,
        Mart: attacked - (1 - rival).log() + 6 * (1 - p[rows, LABELS]) * kl,
        Hat: clean + 2.5 * kl + 0.5 * helper,
    }


@pytest.mark.parametrize("kind", [CrossEntropy, Trades, Mart, Hat])
def test_objective(kind):
    model, natural, objective = linear(20, 4), linear(20, 4, seed=1), kind()
    objective.attach(model)
    objective.begin(natural)
    loss, logits = objective(model, IMAGES, EXAMPLES, LABELS)
    expected, weight = formulas(model, natural)[kind].mean(), model[1].weight
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(
        torch.autograd.grad(loss, weight), torch.autograd.grad(expected, weight)
    )
    assert torch.equal(logits.argmax(1), classify(model, EXAMPLES))


def test_awp():
    model, images = small_cnn(4), torch.rand(8, 1, 8, 8)
    model[3].eval()
    twin, before = copy.deepcopy(model), copy.deepcopy(model.state_dict())
    functional.cross_entropy(twin(images), LABELS).backward()
    undo = perturb_weights(model, lambda: functional.cross_entropy(model(images), LABELS), 0.01)
    for moved, weight in zip(model.parameters(), twin.parameters(), strict=True):
        step = 0.01 * weight.norm() * weight.grad / weight.grad.norm() if weight.ndim > 1 else 0
        torch.testing.assert_close(moved, weight + step)
    undo()
    assert same_weights(model.state_dict(), before)


@pytest.mark.parametrize("norm", ["l2", "linf"])
def test_pgd_reaches_the_worst_point_of_a_linear_model(norm):
    model = linear(20, 2)
    labels = classify(model, IMAGES)
    normal = (model[1].weight[1 - labels] - model[1].weight[labels]).detach()
    worst = 0.1 * (normal.sign() if norm == "linf" else functional.normalize(normal))
    examples = PGD(0.1, steps=20, step_size=0.05, norm=norm)(model, IMAGES, labels)
    torch.testing.assert_close(examples.images - IMAGES, worst, atol=1e-3, rtol=0)
    assert (examples.forwards, examples.backwards) == (20, 20)


def test_trades_adversary_maximises_the_divergence():
    model = linear(20, 2)
    moved = PGD(0.1, steps=10, loss="divergence")(model, IMAGES, LABELS % 2).images - IMAGES
    cosine = functional.cosine_similarity(moved, (model[1].weight[1] - model[1].weight[0])[None])
    assert cosine.abs().min() > 0.99 and moved.norm(dim=1).min() > 0.099


@pytest.mark.parametrize("adversary", [SuperDeepFool(), SuperDeepFool(budget=9), DDN(cap=None)])
def test_minimum_norm_adversaries_reach_the_boundary(adversary):
    model = linear(20, 2)
    labels, exact = classify(model, IMAGES), closed_form(model, IMAGES, "l2")
    labels[0], exact[0] = 1 - labels[0], 0
    examples = adversary(model, IMAGES, labels)
    torch.testing.assert_close(examples.norm, exact, rtol=0.06, atol=0.01)
    assert torch.equal(examples.images[0], IMAGES[0])


@pytest.mark.parametrize("budget", [None, 3])
@pytest.mark.parametrize("norm", ["l2", "linf"])
def test_overshoot_comes_before_the_cap(budget, norm):
    model = linear(20, 2)
    wanted = 1.5 * closed_form(model, IMAGES, norm)
    cap = float(wanted.sort().values[3:5].mean())
    examples = SuperDeepFool(budget, norm=norm, cap=cap, overshoot=0.5)(
        model, IMAGES, classify(model, IMAGES)
    )
    torch.testing.assert_close(examples.norm, wanted.clamp(max=cap), rtol=0.03, atol=0)
    assert torch.equal(examples.capped, wanted > cap) and examples.norm.max() <= cap + 1e-6


@pytest.mark.parametrize("budget", [None, 2])
def test_an_attack_that_has_not_crossed_gives_its_last_point(budget):
    model = linear(20, 2)
    with torch.no_grad():
        model[1].bias[0] += 100
    examples = SuperDeepFool(budget, cap=1.0)(model, IMAGES, torch.zeros(8).long())
    assert examples.capped.all() and (classify(model, examples.images) == 0).all()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("adversary", [SuperDeepFool(), SuperDeepFool(budget=3), PGD(steps=2)])
@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def test_every_parameter_gets_a_gradient_after_an_attack_under_autocast(dtype, adversary, device):
    model, images = small_cnn().to(device), torch.rand(8, 1, 8, 8, device=device)
    labels = classify(copy.deepcopy(model), images)
    with torch.autocast(device, dtype):
        examples = adversary(model, images, labels)
        loss, _ = CrossEntropy()(model, images, examples.images, labels)
    loss.backward()
    assert all(
        weight.grad is not None and weight.grad.isfinite().all() for weight in model.parameters()
    )
    assert examples.images.dtype == torch.float32 and examples.norm.median() > 0


@pytest.mark.parametrize("scale", [1e-3, 30], ids=["tiny gradients", "saturated softmax"])
def test_float16_input_gradients_do_not_underflow(scale):
    model = torch.nn.Sequential(linear(20, 20), linear(20, 2))
    with torch.no_grad():
        model[0][1].weight *= scale * 1e-1
        model[1][1].weight *= min(scale, 1) * 1e-1
    labels = classify(model, IMAGES)
    expected = PGD(0.1, 1, 1.0, "linf")(model, IMAGES, labels).images
    with torch.autocast("cpu", torch.float16):
        found = PGD(0.1, 1, 1.0, "linf")(model, IMAGES, labels).images
    assert ((found - expected).abs() < 1e-6).float().mean() > 0.9


def test_schedules():
    paper = Phase(200, 0.1, milestones=(60, 120, 160))
    assert [paper.rate_at(e) for e in (59.9, 60, 120, 199)] == pytest.approx(
        [0.1, 0.02, 0.004, 8e-4]
    )
    cosine = Phase(10, 1.0, "cosine", warmup=0.2)
    assert [cosine.rate_at(e) for e in (0, 1, 5, 10)] == pytest.approx(
        [0, 0.48776, 0.5, 0], abs=1e-5
    )
