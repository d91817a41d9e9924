from dataclasses import replace

import pytest
import torch

from sdf_at.attacks import superdeepfool
from sdf_at.evaluation import auto as auto_suite, robust_accuracy, robust_accuracy_sweep
from sdf_at.evaluation.autoattack import FAB_T
from sdf_at.evaluation.target import AttackTarget
from tests.helpers import Function, classify, closed_form, linear

IMAGES = 0.2 + 0.6 * torch.rand(40, 1, 8, 8, generator=torch.Generator().manual_seed(3))


@pytest.mark.usefixtures("short_autoattack")
@pytest.mark.parametrize("norm", ["l2", "linf"])
def test_only_close_images_get_more(norm):
    model = linear(64, 4)
    exact = closed_form(model, IMAGES, norm)
    epsilon = float(exact.median()) / 1.005
    verdict = robust_accuracy(model, IMAGES, norm=norm, epsilon=epsilon, suite="auto")
    assert torch.equal(verdict.robust, exact > epsilon) and not verdict.warnings
    got = verdict.attacked
    assert got["sdf-4"] == 40 and got["sdf-20"] >= 21 and 1 <= got["apgd-t"] <= got["sdf-100"] < 8
    assert got["check-square"] == 2 and "fab-t" not in got


@pytest.mark.usefixtures("short_autoattack")
@pytest.mark.parametrize(("out_by", "widens"), [(1.5, False), (3, True)])
def test_an_erratic_sdf_widens_the_search(out_by, widens, monkeypatch):
    def sdf(trial, rows, budget):
        result = exact_sdf(trial, rows, budget)
        if budget == 100:
            return result
        return replace(result, distance=out_by * result.distance, settled=result.settled & False)

    exact_sdf, model = AttackTarget.sdf, linear(64, 4)
    monkeypatch.setattr(AttackTarget, "sdf", sdf)
    exact = closed_form(model, IMAGES, "l2")
    epsilon = float(exact.sort().values[9:11].mean())
    monkeypatch.setitem(auto_suite._SDF_BUDGETS, 100, auto_suite._EVERY_IMAGE)
    verdict = robust_accuracy(model, IMAGES, epsilon=epsilon, suite="auto")
    assert verdict.accuracy == 0.75 and ("fab-t" in verdict.attacked) == widens


def without_the_short_apgd(monkeypatch):
    monkeypatch.setattr(auto_suite, "_MEMBERS", dict(list(auto_suite._MEMBERS.items())[1:]))


def test_in_l1_apgd_gets_the_images_that_sdf_puts_too_far_out(monkeypatch):
    def sdf(target, rows, budget):
        result = exact_sdf(target, rows, budget)
        return replace(result, adversarial=target.images[rows], distance=1.6 * result.distance)

    exact_sdf, model = AttackTarget.sdf, linear(64, 4)
    nearest = superdeepfool(model, IMAGES, norm="l1", budget=30).distance.sort()
    epsilon = 1.3 * float(nearest.values[2])
    monkeypatch.setattr(AttackTarget, "sdf", sdf)
    monkeypatch.setattr(auto_suite, "_MEMBERS", {FAB_T: auto_suite._MEMBERS[FAB_T]})
    monkeypatch.setattr(auto_suite, "_CHECKS", {})
    verdict = robust_accuracy(model, IMAGES, norm="l1", epsilon=epsilon, suite="auto")
    assert verdict.broken_by[nearest.indices[2]] == "apgd-ce"
    assert "fab-t" not in verdict.attacked


def test_what_fab_alone_finds_widens_the_search(monkeypatch):
    """SDF is half as far out again on every image, and no other member finds anything."""

    def sdf(target, rows, budget):
        result = exact_sdf(target, rows, budget)
        images, settled = target.images[rows], result.settled & False
        return replace(result, adversarial=images, distance=1.5 * result.distance, settled=settled)

    def member(target, member, view, rows, epsilon):
        return exact_sdf(target, rows, 20).adversarial if member == FAB_T else target.images[rows]

    exact_sdf, model = AttackTarget.sdf, linear(64, 4)
    exact = closed_form(model, IMAGES, "l2")
    images, exact = IMAGES[exact > exact.median()], exact[exact > exact.median()]
    epsilon = 1.5 * float(exact.min()) / 1.001
    monkeypatch.setattr(AttackTarget, "sdf", sdf)
    monkeypatch.setattr(AttackTarget, "member", member)
    verdict = robust_accuracy(model, images, epsilon=epsilon, suite="auto")
    assert (exact < epsilon).sum() > 3 and torch.equal(verdict.robust, exact > epsilon)


def misleading(inner):
    """Its gradient is that of another model, so SDF crosses the boundary only far away."""
    weight = inner[1].weight.detach()
    decoy = weight + 8 * torch.randn(weight.shape, generator=torch.Generator().manual_seed(1))

    def forward(images):
        slope = images.flatten(1) @ decoy.T
        return inner(images).detach() + slope - slope.detach()

    return Function(forward)


@pytest.mark.usefixtures("short_autoattack")
def test_masked_gradients_widen_the_search(monkeypatch):
    # Without the attack that every unsettled image gets, only the check can notice.
    without_the_short_apgd(monkeypatch)
    model, options = misleading(linear(64, 4)), {"norm": "linf", "epsilon": 0.06}
    sdf, auto = (robust_accuracy(model, IMAGES, suite=name, **options) for name in ("sdf", "auto"))
    assert auto.accuracy < sdf.accuracy - 0.15 and "A check broke" in " ".join(auto.warnings)
    assert all(auto.attacked[name] >= auto.robust.sum() for name in ("square", "apgd-t", "fab-t"))


@pytest.mark.usefixtures("short_autoattack")
def test_a_sweep_is_exact_and_counts_the_attacks_behind_reused_verdicts():
    model = linear(64, 4)
    exact = closed_form(model, IMAGES, "l2")
    epsilons = [float(exact.sort().values[i : i + 2].mean()) for i in (9, 19, 29)]
    sweep = robust_accuracy_sweep(model, IMAGES, epsilons=epsilons, suite="auto")
    assert [verdict.accuracy for verdict in sweep] == [0.75, 0.5, 0.25]
    assert all(verdict.attacked["sdf-4"] == 40 for verdict in sweep)
    assert torch.equal(
        classify(model, sweep[0].adversarial) == classify(model, IMAGES), sweep[0].robust
    )
