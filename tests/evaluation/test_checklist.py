"""Each check catches a sound model that has been broken in its own way, and the status drops."""

import pytest
import torch
from torch import nn

import sdf_at
from benchmarks.referee import Counted
from sdf_at import InputError, ThreatModel
from sdf_at.evaluation import Status, measuring, robust_accuracy
from sdf_at.evaluation.checklist import alarms, check_classes_covered, model_checks
from sdf_at.evaluation.diagnostics import examine
from sdf_at.evaluation.target import AttackTarget
from sdf_at.report.status import advice, headlines
from tests.evaluation.test_auto import misleading
from tests.helpers import Function, classify, closed_form, linear, small_cnn

pytestmark = pytest.mark.usefixtures("short_autoattack")

NET = linear(48, 4).requires_grad_(False)
IMAGES = 0.2 + 0.6 * torch.rand(40, 3, 4, 4, generator=torch.Generator().manual_seed(4))
LABELS, DISTANCES = classify(NET, IMAGES), closed_form(NET, IMAGES, "linf")
RADIUS = float(DISTANCES.sort().values[9:11].mean())


def evaluate(model, images=IMAGES, labels=LABELS, **options):
    options = {"linf": RADIUS, "suite": "auto", "measure": "robust_accuracy"} | options
    first = options["linf"][0] if isinstance(options["linf"], list) else options["linf"]
    options |= {"threat": f"linf:{first}", "progress": False}
    return sdf_at.evaluate(model, images, labels, **options).results


def failed(results):
    return {check.name for check in results.checks if check.passed is False}


def offset_from_nearest_image(x):
    nearest = torch.cdist(x.detach().flatten(1), IMAGES.flatten(1)).argmin(1)
    return (x - IMAGES[nearest]).flatten(1)


def with_a_nan_branch(x):
    return NET(torch.where(x > 0.7, 0.7 + (x - 0.7).sqrt().square(), x))


def flat_at_a_few_images(x):
    return torch.where(x[:, 0, 0, :1] > 0.75, NET(x).detach(), NET(x))


def half_detached(x):
    return NET(torch.cat([x[:, :1], x[:, 1:].detach()], 1))


def never_crossing(x):
    """Its gradients are right, but lead up a hill whose top is below the boundary."""
    return (NET(x) / 10).tanh() + torch.tensor([3, 0, 0, 0])


def with_hidden_cliffs(x):
    is_off_the_cliff = offset_from_nearest_image(x).abs().amax(1, keepdim=True) > 0.0125
    is_noise = offset_from_nearest_image(x).abs().std(1, keepdim=True) > 0.001
    return torch.where(is_off_the_cliff & is_noise, NET(x).roll(1, 1), NET(x))


class Remembering(nn.Module):
    """Repeating a call gives the same logits, unless another has come between."""

    last = before = 0.0

    def forward(self, x):
        if (mean := float(x.detach().mean())) != self.last:
            self.before, self.last = self.last, mean
        return NET(x) + 50 * self.before * torch.arange(4)


class Wearing(nn.Module):
    """It answers otherwise from its `calls`-th call on, as a defence that counts queries does."""

    def __init__(self, calls):
        super().__init__()
        self.left = calls

    def forward(self, x):
        self.left -= 1
        return NET(x) if self.left > 0 else NET(x).roll(1, 1)


class Adapting(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("seen", torch.zeros(()))

    def forward(self, x):
        self.seen += x.requires_grad
        return NET(x)


BROKEN = {
    "finite_gradients": lambda: with_a_nan_branch,
    "nonzero_gradients": lambda: flat_at_a_few_images,
    "finite_differences": lambda: half_detached,
    "unbounded_attack": lambda: never_crossing,
    "noise": lambda: with_hidden_cliffs,
    "batch": lambda: lambda x: NET(x / x.amax().detach() * IMAGES.max()) + NET(x).mean(0) / 4,
    "earlier_calls": Remembering,
    "chance": lambda: lambda x: NET(x) + 0.01 * torch.randn(len(x), 4),
    "unchanged": Adapting,
    "answers": lambda: lambda x: NET(x) + torch.tensor([0, 0, 30, 0]),
    "channel_order": lambda: lambda x: NET(x.flip(1)),
}


@pytest.mark.parametrize("model", [NET, Function(lambda x: (1000 * NET(x)).softmax(1))])
def test_a_sound_model_raises_no_alarm(model):
    results = evaluate(model, linf=[RADIUS, 2 * RADIUS])
    assert all(check.passed for check in results.checks) and not results.warnings
    assert {row.status for row in results.robust_accuracy} == {Status.CHECKED}


@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_model_fails_its_check_and_loses_its_status(name):
    results = evaluate(
        BROKEN[name](), linf=RADIUS / 10, suite="sdf" if name == "chance" else "auto"
    )
    (check,) = (check for check in results.checks if check.name == name)
    assert check.passed is False and check.alarm in results.warnings and ". " not in check.alarm
    assert headlines(results)[1].status == Status.ESTIMATE and "checks that" in advice(results)
    others = {"batch", "earlier_calls", "chance", "unchanged", "channel_order"} - {name}
    assert not failed(results) & others


def test_a_random_model_is_an_estimate_under_any_suite():
    results = evaluate(BROKEN["chance"](), IMAGES[:2], LABELS[:2], suite="autoattack")
    assert failed(results) == {"chance"} and results.robust_accuracy[0].status == Status.ESTIMATE


def test_square_that_beats_the_gradient_attacks():
    results = evaluate(misleading(NET), linf=3 * RADIUS, suite="autoattack")
    assert "black_box" in failed(results) and results.robust_accuracy[0].status == Status.ESTIMATE


def test_accuracy_that_rises_with_the_radius(monkeypatch):
    def lost_in_a_large_ball(target, member, view, rows, epsilon):
        is_lost = epsilon > RADIUS
        return target.images[rows] if is_lost else run(target, member, view, rows, epsilon)

    run = AttackTarget.member
    monkeypatch.setattr(AttackTarget, "member", lost_in_a_large_ball)
    results = evaluate(NET, linf=[RADIUS, 2 * RADIUS], suite="autoattack")
    assert failed(results) == {"monotone"} and results.robust_accuracy[0].accuracy == 0.75
    assert [row.status for row in results.robust_accuracy] == [Status.ESTIMATE, Status.TOO_HIGH]


def test_a_model_that_changes_only_late_in_the_attacks():
    unworn = Wearing(10**6)
    evaluate(unworn)
    results = evaluate(Wearing(10**6 - unworn.left - 30))
    assert "earlier_calls" in failed(results) and "classified again" in " ".join(results.warnings)


def test_images_of_half_the_classes():
    results = evaluate(NET, IMAGES[LABELS < 2], LABELS[LABELS < 2])
    assert failed(results) == {"classes"} and results.robust_accuracy[0].status == Status.ESTIMATE


@pytest.mark.parametrize(("classes", "count"), [(2, 9), (10, 4), (10, 20), (100, 200), (1000, 50)])
def test_a_random_sample_covers_the_classes_and_a_sorted_one_does_not(classes, count):
    samples = torch.randint(classes, (200, count), generator=torch.Generator().manual_seed(0))
    assert sum(not check_classes_covered(labels, classes).passed for labels in samples) <= 2
    assert not check_classes_covered(torch.zeros(count), classes).passed


def test_a_figure_of_zero_is_exact_whatever_the_gradients():
    results = evaluate(half_detached, linf=0.8, suite="apgd")
    assert failed(results) == {"finite_differences"} and results.robust_accuracy[0].correct == 0
    assert results.robust_accuracy[0].status == Status.CHECKED


def test_only_a_radius_at_which_the_survivors_were_attacked_is_to_publish(monkeypatch):
    monkeypatch.setattr("sdf_at.evaluation.status.IMAGES_TO_PUBLISH", len(IMAGES))
    results = evaluate(NET, linf=[RADIUS, RADIUS / 2, 2 * RADIUS], suite="autoattack")
    smaller, headline, larger = results.robust_accuracy
    assert (smaller.status, smaller.inherited) == (Status.CHECKED, headline.correct)
    for row in (headline, larger):
        assert row.status == Status.PUBLISH and row.survivors_attacked["square"] == row.correct > 0


def test_half_of_autoattack_is_not_to_publish(monkeypatch):
    monkeypatch.setattr("sdf_at.evaluation.status.IMAGES_TO_PUBLISH", len(IMAGES))
    results = evaluate(linear(48, 2), IMAGES.flatten(1), None, linf=1e-4, suite="autoattack")
    assert results.robust_accuracy[0].status == Status.CHECKED
    assert "cannot run here (apgd-t, square)" in advice(results)


def test_tied_logits_get_a_figure():
    results = evaluate(lambda x: 0 * NET(x), IMAGES[:12], LABELS[:12])
    assert {"answers", "nonzero_gradients"} <= failed(results)
    assert results.robust_accuracy[0].correct == int((LABELS[:12] == 0).sum()) > 0


def test_state_that_holds_a_graph_is_named():
    class Leaky(nn.Module):
        potential = 0.0

        def forward(self, x):
            self.potential = (0.5 * self.potential + NET(x)).tanh()
            return self.potential

    with pytest.raises(InputError, match="keeps state between calls"):
        evaluate(Leaky())


def test_the_function_warns_too():
    verdict = robust_accuracy(with_a_nan_branch, IMAGES, suite="sdf")
    assert "gradient is NaN" in " ".join(verdict.warnings)


@pytest.mark.parametrize("norm", ["l2", "linf"])
def test_only_what_the_threat_model_lets_move_is_examined(norm):
    mask = torch.arange(3).view(3, 1, 1).expand(3, 4, 4) == 0
    with measuring(NET):
        found = examine(half_detached, IMAGES, LABELS, ThreatModel(norm, 0.1, None, mask))
    assert found.inexact.tried and not alarms(model_checks(found))


def test_the_checklist_takes_under_ten_passes_an_image():
    model, images = Counted(small_cnn(channels=3)), IMAGES.repeat(2, 1, 2, 2)
    with measuring(model):
        found = examine(model, images, classify(model.model, images), ThreatModel("l2", 0.5))
    assert not alarms(model_checks(found)) and model.forwards + model.backwards < 10 * len(images)


def test_batches_of_one_image_are_not_all_sampled():
    alone, together = Counted(NET), Counted(NET)
    for model, size in ((alone, 1), (together, 40)):
        robust_accuracy(model, IMAGES, LABELS, epsilon=0, suite="sdf", batch_size=size)
    assert alone.forwards + alone.backwards < 1.5 * (together.forwards + together.backwards)


def test_the_function_checks_every_batch():
    def flat_at_the_last(x):
        is_last = (x == IMAGES[-1]).flatten(1).all(1, keepdim=True)
        return torch.where(is_last, NET(x).detach(), NET(x))

    with pytest.warns(UserWarning) as shown:
        robust_accuracy(flat_at_the_last, IMAGES, suite="sdf", batch_size=10)
    assert any("zero at 1 of 40" in str(one.message) for one in shown)
