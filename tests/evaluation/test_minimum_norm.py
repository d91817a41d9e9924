import importlib.util

import pytest
import torch

from benchmarks.referee import Counted
from sdf_at import InputError
from sdf_at._core.norms import distance_between
from sdf_at.evaluation import Attacked, MinimumNorm, minimum_norm
from sdf_at.evaluation.geometry import GAMMAS, cosine_with_normal, fooled_when_scaled
from sdf_at.evaluation.statistics import median_interval
from tests.helpers import classify, closed_form, linear, small_cnn

IMAGES = 0.3 + 0.4 * torch.rand(5, 1, 4, 4, generator=torch.Generator().manual_seed(0))
needs_adv_lib = pytest.mark.skipif(not importlib.util.find_spec("adv_lib"), reason="needs adv-lib")


def gives_up(model, images, labels, norm):
    return images


@pytest.mark.parametrize(
    ("attack", "norm"),
    [
        *((name, "l2") for name in ("sdf", "deepfool-5", "ddn", "fmn", "fab", "cw")),
        *((name, "linf") for name in ("sdf-10", "fmn", "fab")),
        pytest.param("alma", "l2", marks=needs_adv_lib),
    ],
)
def test_every_attack_ends_on_the_boundary(attack, norm):
    model = linear(16, 3)
    counted, labels, exact = (
        Counted(model),
        classify(model, IMAGES),
        closed_form(model, IMAGES, norm),
    )
    result = minimum_norm(counted, IMAGES, labels, attack=attack, norm=norm)
    assert torch.equal(classify(model, result.adversarial) != labels, result.success)
    # Foolbox's FMN aims exactly at a linear boundary, and rounding decides whether it crosses.
    assert result.success.all() or attack == "fmn"
    assert (classify(model, IMAGES.lerp(result.adversarial, 0.99)) == labels).all()
    assert (result.distance >= exact).all() and (result.distance / exact).median() < 1.2
    assert (result.forwards.sum(), result.backwards.sum()) == (counted.forwards, counted.backwards)


@pytest.mark.parametrize(
    ("attack", "norm"),
    [
        ("fmn", "l1"),
        ("fmn", "l0"),
        pytest.param("alma", "l1", marks=needs_adv_lib),
        pytest.param("pdpgd", "l1", marks=needs_adv_lib),
        pytest.param("pdpgd", "l0", marks=needs_adv_lib),
        pytest.param("sigma-zero", "l0", marks=needs_adv_lib),
    ],
)
def test_a_sparse_baseline_runs_in_its_own_norm(attack, norm):
    model, images = linear(256, 3), torch.rand(7, 1, 16, 16)
    exact, dense = (minimum_norm(model, images, norm=one) for one in (norm, "l2"))
    distance = minimum_norm(model, images, attack=attack, norm=norm).distance
    assert (distance >= 0.99 * exact.distance).all()
    assert (distance / distance_between(dense.adversarial, images, norm)).median() < 0.8


@pytest.mark.parametrize(
    ("attack", "norm"),
    [("ddn", "l1"), ("alma", "l0"), ("sigma-zero", "l1"), ("fab", "l0"), ("fmn", "l0_pixels")],
)
def test_a_baseline_that_lacks_the_norm_is_refused(attack, norm):
    with pytest.raises(InputError, match=f"{attack} has no {norm} form"):
        minimum_norm(linear(16, 3), IMAGES, attack=attack, norm=norm)


@needs_adv_lib
def test_fmn_is_as_strong_as_adv_lib_s():
    from adv_lib.attacks import fmn

    model = small_cnn(10).eval()
    images = torch.rand(16, 1, 8, 8)
    labels = classify(model, images)
    theirs = (fmn(model, images, labels, norm=2, steps=100) - images).flatten(1).norm(dim=1)
    ours = minimum_norm(model, images, labels, attack="fmn").distance
    assert (ours / theirs).median() == pytest.approx(1, abs=0.01)


def test_a_clean_image_from_another_library_is_a_failure():
    result = minimum_norm(linear(16, 3), IMAGES, attack=f"{__name__}:gives_up")
    assert not result.success.any() and result.distance.isinf().all()


@pytest.mark.parametrize(("scale", "fools"), [(0.99, False), (1.5, True)])
def test_our_search_only_shortens_what_an_attack_fooled(scale, fools):
    model = linear(16, 3)
    nearest = minimum_norm(model, IMAGES)
    result = minimum_norm(model, IMAGES, attack=lambda m, x, y: x.lerp(nearest.adversarial, scale))
    assert (result.success == fools).all()
    assert not fools or torch.allclose(result.distance, nearest.distance, rtol=0.01)


@pytest.mark.parametrize(("attack", "cause"), [("pgd", "no attack 'pgd'"), ("ddn", "no linf form")])
def test_unknown_attacks(attack, cause):
    with pytest.raises(InputError, match=cause):
        minimum_norm(linear(16, 3), IMAGES, attack=attack, norm="linf")


def test_summary():
    distance = torch.tensor([0, 0, 1, 2, 6, torch.inf])
    found = MinimumNorm("sdf", "l2").summarize(
        [Attacked(distance, torch.arange(6), torch.ones(6), 0.0, distance == 0)]
    )
    (summary,) = found.minimum_norm
    assert "failed on 1 of 4" in found.warnings[0]
    assert (summary.already_wrong, summary.failures, summary.fooling_rate) == (2, 1, 0.75)
    assert (summary.mean, summary.median, summary.forwards) == (3, 4, 3.5)


def test_median_interval_has_the_binomial_ranks():
    assert median_interval(torch.arange(1.0, 101)) == (40, 61)


def test_geometry_of_a_minimal_perturbation():
    model = linear(16, 3)
    inputs = model, IMAGES, classify(model, IMAGES)
    examples = minimum_norm(*inputs).adversarial
    assert (fooled_when_scaled(*inputs, examples) == (torch.tensor(GAMMAS) == 1)).all()
    assert cosine_with_normal(*inputs, examples).min() > 0.999
