"""What an objective learns of the attack, and MMA, which trains on that."""

import pytest
import torch
from torch.nn import functional

from sdf_at import InputError, ThreatModel
from sdf_at.training import DDN, PGD, AdversarialTraining, CrossEntropy, Mma, OnePass, SuperDeepFool
from sdf_at.training.context import Context
from tests.helpers import TINY_CONFIG, classify, closed_form, linear, series, train

IMAGES = 0.4 + 0.2 * torch.rand(32, 1, 6, 6, generator=torch.Generator().manual_seed(0))
SEARCHES = {
    "published": SuperDeepFool,
    "searched": lambda **given: SuperDeepFool(line_search=True, **given),
    **{f"budget {n}": lambda n=n, **given: SuperDeepFool(n, **given) for n in (1, 2, 3, 10)},
    "one pass": lambda overshoot, **given: OnePass(push=overshoot, **given),
}


@pytest.mark.parametrize("norm", ["l2", "linf"])
@pytest.mark.parametrize(("cap", "overshoot"), [(None, 0.0), (0.01, 0.8), (5.0, 0.3)])
@pytest.mark.parametrize("name", SEARCHES)
def test_the_distance_to_a_flat_boundary_is_exact(name, cap, overshoot, norm):
    model = linear(36, 2)
    answers, is_wrong = classify(model, IMAGES), torch.arange(32) < 4
    labels = answers ^ is_wrong
    made = SEARCHES[name](norm=norm, cap=cap, overshoot=overshoot)(model, IMAGES, labels)
    passes, attack = (made.forwards, made.backwards), made.attack
    exact = closed_form(model, IMAGES, norm).masked_fill(is_wrong, 0)
    torch.testing.assert_close(attack.distance, exact, rtol=2e-3, atol=2e-5)
    assert attack.success.all() and torch.equal(attack.rival, 1 - labels)
    assert attack.capped.any() == (cap == 0.01) and (made.forwards, made.backwards) == passes


@pytest.mark.parametrize("adversary", [SuperDeepFool(), SuperDeepFool(10, overshoot=0.5)])
def test_among_several_classes_it_is_that_to_the_nearest(adversary):
    model = linear(36, 4)
    attack = adversary(model, IMAGES, classify(model, IMAGES)).attack
    torch.testing.assert_close(attack.distance, closed_form(model, IMAGES, "l2"), rtol=2e-3, atol=0)
    logits, weight = model(IMAGES).detach(), model[1].weight.detach()
    top, labels = logits.max(1, keepdim=True)
    each = (top - logits) / (weight - weight[labels]).norm(dim=2)
    assert torch.equal(attack.rival, each.nan_to_num(torch.inf).argmin(1))


@pytest.mark.parametrize("adversary", [SuperDeepFool(), SuperDeepFool(3), OnePass(), DDN(3)])
def test_a_model_with_one_answer_has_no_boundary(adversary):
    model = linear(36, 3)
    model[1].weight.data.zero_()
    attack = adversary(model, IMAGES, classify(model, IMAGES)).attack
    assert attack.distance.isinf().all() and not attack.success.any()


def test_pgd_tells_no_distance():
    attack = PGD(steps=1)(linear(36, 3), IMAGES, torch.zeros(32).long()).attack
    assert not attack.capped.any()
    with pytest.raises(InputError, match="SuperDeepFool"):
        attack.distance  # noqa: B018


def test_mma_against_its_formula():
    model, objective = linear(36, 2), Mma(max_distance=0.05)
    labels = classify(model, IMAGES) ^ (torch.arange(32) < 4)
    made = SuperDeepFool(overshoot=0.5)(model, IMAGES, labels)
    objective.context = Context(ThreatModel("l2", 0.5), known_attack=made.attack)
    loss = objective(model, IMAGES, made.images, labels)[0]
    clean = functional.cross_entropy(model(IMAGES), labels, reduction="none")
    is_near = closed_form(model, IMAGES, "l2")[4:] < 0.05
    assert 0 < is_near.sum() < 28
    on_boundary = is_near.sum() * torch.tensor(2).log()  # There, both classes are as likely.
    expected = clean.mean() / 3 + 2 / 3 * (clean[:4].sum() + on_boundary) / 32
    torch.testing.assert_close(loss, expected, rtol=1e-3, atol=0)


def test_what_mma_logs_reaches_the_log_and_the_page(tmp_path):
    train(tmp_path, "--model.objective=Mma", "--model.label_smoothing=0.1")
    assert [0 < value <= 1 for _, value in series(tmp_path, "train/within_max_distance")] == [1, 1]
    assert "within_max_distance" in (tmp_path / "report.html").read_text()


def test_mma_is_refused_at_once_if_the_adversary_may_turn_to_pgd(tmp_path, fails):
    flags = ["--model.objective=Mma", "--model.adversary=OnePass", "--model.adaptive_steps=12"]
    assert "adaptive_steps" in fails("train", "--config", TINY_CONFIG, "--output", tmp_path, *flags)
    assert not list(tmp_path.glob("*.ckpt"))


def test_so_is_an_objective_of_your_own_that_needs_boundaries():
    class Mine(CrossEntropy):
        needs_boundaries = True

    AdversarialTraining(linear(36, 3), DDN(), Mine())
    with pytest.raises(InputError, match="SuperDeepFool"):
        AdversarialTraining(linear(36, 3), PGD(), Mine())
