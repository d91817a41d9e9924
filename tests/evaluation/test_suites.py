import pytest
import torch
from pyautoattack import AutoAttack
from pyautoattack.square import SquareAttack

import sdf_at
from benchmarks.referee import Counted
from sdf_at import InputError, ThreatModel
from sdf_at._core.norms import distance_between
from sdf_at.evaluation import minimum_norm, robust_accuracy, robust_accuracy_sweep
from sdf_at.evaluation.autoattack import Member, run_member
from sdf_at.evaluation.suites import SUITES
from tests.evaluation.test_auto import misleading
from tests.helpers import Function, classify, closed_form, linear, small_cnn

IMAGES = torch.rand(10, 1, 8, 8, generator=torch.Generator().manual_seed(2))
pytestmark = pytest.mark.usefixtures("short_autoattack")


@pytest.mark.parametrize(("norm", "library_norm"), [("l2", "L2"), ("linf", "Linf")])
def test_autoattack_is_the_library_s(norm, library_norm):
    model = small_cnn(10).eval()
    labels = classify(model, IMAGES)
    epsilon = float(minimum_norm(model, IMAGES, norm=norm).distance.mean())
    verdict = robust_accuracy(
        model, IMAGES, labels, norm=norm, epsilon=epsilon, seed=7, suite="autoattack"
    )
    library = AutoAttack(model, norm=library_norm, eps=epsilon, seed=7)
    assert torch.equal(verdict.adversarial, library.run_standard_evaluation(IMAGES, labels)[0])
    assert 0 < verdict.accuracy < 1 and verdict.suite == "autoattack"


@pytest.mark.parametrize("version", ["rand", "plus"])
def test_other_versions_are_the_library_s(version):
    model = Counted(linear(64, 10))
    labels, epsilon = classify(model, IMAGES), float(closed_form(model.model, IMAGES, "l2").mean())
    verdict = robust_accuracy(model.model, IMAGES, labels, epsilon=epsilon, suite=version)
    library = AutoAttack(model, norm="L2", eps=epsilon, seed=0, version=version)
    assert torch.equal(verdict.adversarial, library.run_standard_evaluation(IMAGES, labels)[0])
    assert list(verdict.attacked) == library.attacks_to_run and verdict.suite == version
    assert verdict.backwards * len(IMAGES) == pytest.approx(model.backwards)


@pytest.mark.parametrize("suite", [name for name in SUITES if name not in ("rand", "plus")])
@pytest.mark.parametrize("norm", ["l2", "linf"])
def test_verdict_is_a_fresh_classification_inside_the_ball(suite, norm):
    model = linear(64, 4)
    labels, exact = classify(model, IMAGES), closed_form(model, IMAGES, norm)
    labels[0], exact[0] = (labels[0] + 1) % 4, 0
    epsilon = float(exact.sort().values[4:6].mean())
    verdict = robust_accuracy(model, IMAGES, labels, norm=norm, epsilon=epsilon, suite=suite)
    assert torch.equal(verdict.robust, exact > epsilon) and verdict.accuracy == 0.5
    assert torch.equal(verdict.robust, classify(model, verdict.adversarial) == labels)
    assert distance_between(verdict.adversarial, IMAGES, norm).max() <= epsilon + 1e-6
    assert verdict.adversarial.min() >= 0 and verdict.adversarial.max() <= 1
    assert verdict.broken_by[0] == "clean" and verdict.suite == suite and not verdict.warnings
    assert verdict.interval == pytest.approx((0.2366, 0.7634), abs=1e-4)


@pytest.mark.parametrize(
    ("classes", "shape"), [(1, (1, 8, 8)), (2, (1, 8, 8)), (3, (1, 8, 8)), (4, (64,))]
)
def test_suite_is_reduced_where_part_cannot_run(classes, shape):
    model, images = linear(64, classes), IMAGES.view(10, *shape)
    exact = closed_form(model, images, "l2")
    epsilon = float(exact.sort().values[4:6].mean())
    verdict = robust_accuracy(model, images, epsilon=epsilon)
    assert verdict.suite == "sdf+autoattack (reduced)" and torch.equal(
        verdict.robust, exact > epsilon
    )


@pytest.mark.parametrize("suite", ["apgd", "sdf"])
def test_sweep_reuses_verdicts(suite):
    model = linear(64, 4)
    exact = closed_form(model, IMAGES, "l2")
    epsilons = [float(exact.sort().values[i : i + 2].mean()) for i in (4, 1, 7)]
    sweep = robust_accuracy_sweep(model, IMAGES, epsilons=epsilons, suite=suite)
    assert [verdict.accuracy for verdict in sweep] == [0.5, 0.8, 0.2]
    assert sweep[2].reused == 0 and sweep[0].reused >= 2 and sweep[1].reused >= 5
    alone = robust_accuracy(model, IMAGES, epsilon=epsilons[1], suite=suite)
    assert sweep[1].backwards < alone.backwards / 2
    for verdict in sweep:
        assert distance_between(verdict.adversarial, IMAGES, "l2").max() <= verdict.epsilon + 1e-6


def test_masked_gradients_are_warned_of():
    model = misleading(linear(64, 4))
    with pytest.warns(UserWarning) as shown:
        verdict = robust_accuracy(model, IMAGES, norm="linf", epsilon=0.08, suite="autoattack")
    assert [str(one.message) for one in shown] == verdict.warnings
    assert any("finite differences" in text for text in verdict.warnings)


def test_nan_logits_are_not_robust():
    model = Function(lambda images: linear(64, 4)(images) * torch.nan)
    verdict = robust_accuracy(model, IMAGES, torch.zeros(10).long(), suite="sdf")
    assert verdict.accuracy == 0 and "NaN on 10 images" in verdict.warnings[0]


def test_precision_and_random_state_are_set_aside_and_restored(request):
    torch.backends.cuda.matmul.allow_tf32 = True
    request.addfinalizer(lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", False))
    inner, seen = linear(64, 4), set()

    def watching(images):
        switches = torch.backends.cuda.matmul, torch.backends.cudnn.conv
        seen.add((torch.is_autocast_enabled("cpu"), *(s.fp32_precision for s in switches)))
        assert not torch.backends.cudnn.allow_tf32 and not torch.backends.cuda.matmul.allow_tf32
        return inner(images)

    state = torch.get_rng_state()
    with torch.autocast("cpu"), torch.inference_mode():
        verdict = robust_accuracy(watching, IMAGES.clone(), epsilon=5.0, suite="apgd")
        assert torch.is_autocast_enabled("cpu")
    assert (
        seen == {(False, "ieee", "ieee")} and verdict.precision == "float32, TF32 and autocast off"
    )
    assert torch.backends.cuda.matmul.allow_tf32 and torch.backends.cudnn.allow_tf32
    assert torch.equal(torch.get_rng_state(), state) and verdict.accuracy == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"suite": "aa"}, "one of autoattack"),
        ({"epsilon": -1}, "epsilon"),
        ({"norm": "linf", "epsilon": 8}, "8/255"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(InputError, match=cause):
        robust_accuracy(linear(64, 4), IMAGES, **options)


@pytest.mark.parametrize("norm", ["l2", "l1", "linf"])
def test_square_runs_at_every_size_and_stays_inside_the_radius(norm):
    for height, width in [(4, 4), (4, 9), (9, 5), (13, 6), (14, 14), (24, 24), (32, 48), (48, 10)]:
        model, images = linear(height * width, 4), torch.rand(3, 1, height, width)
        square, threat = Member("square", steps=20), ThreatModel(norm, 0.01)
        examples = run_member(square, threat, 4, 0, model, images, classify(model, images))
        assert examples.shape == images.shape
        assert (distance_between(examples, images, norm) < 0.0101).all()


@pytest.mark.parametrize(("norm", "widens"), [("l1", True), ("l2", False)])
def test_the_short_targeted_apgd_starts_in_a_larger_ball_as_the_library_s_does(norm, widens):
    model, farthest = linear(64, 4), []

    def watching(points):
        farthest.append(float(distance_between(points.detach(), IMAGES[:1], norm)))
        return model(points)

    short, threat = Member("apgd-t", steps=20), ThreatModel(norm, 0.01)
    run_member(short, threat, 4, 0, watching, IMAGES[:1], classify(model, IMAGES[:1]))
    assert max(farthest) == pytest.approx(0.03 if widens else 0.01, rel=0.02)


def test_the_survivors_of_several_batches_meet_square_together(monkeypatch):
    model, images = linear(64, 4), torch.rand(40, 1, 8, 8)
    exact, met = closed_form(model, images, "l2"), []
    # One survivor in each batch of ten.
    order = exact.argsort().view(10, 4).T.flatten()
    epsilon, perturb = float(exact.sort().values[35:37].mean()), SquareAttack.perturb
    monkeypatch.setattr(
        SquareAttack, "perturb", lambda self, x, y: met.append(len(x)) or perturb(self, x, y)
    )
    report = sdf_at.evaluate(
        model, images[order], measure="robust_accuracy", threat=f"l2:{epsilon}",
        suite="sdf+autoattack", batch_size=10, progress=False,
    )  # fmt: skip
    assert met == [4] and report.results.robust_accuracy[0].correct == 4
