from functools import partial

import pytest
import torch

from sdf_at import InputError
from sdf_at.attacks import superdeepfool
from sdf_at.evaluation import SuitePlan, robust_accuracy
from tests.evaluation.test_surrogates import BARE, EXACT, IMAGES, RADIUS, through_numpy


def adaptive(model, images, labels, threat):
    """Made for the model with no gradient. It goes as far as it must, whatever the radius."""
    found = superdeepfool(BARE, images, labels, norm=threat.norm, budget=5)
    return images.lerp(found.adversarial, 1 + 0.012 / found.distance.view(-1, 1, 1, 1))


def cheating(model, images, labels, epsilon):
    labels += 1
    return images.copy_(5 * torch.randn_like(images)).index_fill(0, torch.tensor(0), torch.nan)


@pytest.mark.parametrize("suite", [["sdf", adaptive], f"sdf+{__name__}:adaptive"])
def test_it_runs_on_the_survivors_and_is_held_to_the_radius(suite):
    verdict = robust_accuracy(through_numpy, IMAGES, epsilon=RADIUS, suite=suite)
    clear = (EXACT - RADIUS).abs() > 0.012
    assert torch.equal(verdict.robust[clear], (EXACT > RADIUS)[clear])
    assert {name.rpartition(":")[2] for name in verdict.broken_by} == {"", "adaptive"}
    assert (verdict.adversarial - IMAGES).flatten(1).norm(dim=1).max() <= RADIUS + 1e-6
    assert any("outside the threat model" in text for text in verdict.warnings)


def test_the_order_is_the_one_given():
    first, last = (
        robust_accuracy(BARE, IMAGES, epsilon=RADIUS, suite=suite)
        for suite in ([adaptive, "sdf"], ["sdf", adaptive])
    )
    assert list(first.attacked.values()) == list(last.attacked.values()) == [24, 12]
    assert list(first.attacked) == list(last.attacked)[::-1]


def test_it_cannot_change_the_images_or_labels_that_it_is_judged_by():
    verdict = robust_accuracy(BARE, IMAGES, epsilon=float(EXACT.min()) * 0.9, suite=cheating)
    assert verdict.accuracy == 1


def test_it_gets_the_threat_model_as_its_signature_asks():
    seen = []

    def by_name(model, images, labels, steps=3, norm=None, eps=9.0):
        seen.append((steps, norm, eps))
        return images

    def whole(model, images, labels, threat):
        seen.append(threat.text)
        return images

    suite = [by_name, partial(by_name, eps=0.05), whole]
    verdict = robust_accuracy(BARE, IMAGES, threat="linf:0.1", suite=suite)
    assert seen == [(3, "linf", 0.1), (3, "linf", 0.05), "linf:0.1"]
    assert len(verdict.attacked) == 3 and not verdict.warnings


def test_names_that_hold_a_plus_are_still_ours():
    for name in ("autoattack++", "sdf+autoattack"):
        assert SuitePlan.of(f"{name}+{__name__}:adaptive").built_in == name


@pytest.mark.parametrize(
    ("suite", "cause"),
    [
        ("auto+nowhere:attack", "cannot be imported"),
        (["sdf", "apgd"], "one of ours"),
        (f"atuo+{__name__}:adaptive", "not 'atuo'"),
        (lambda model, images: images, "takes"),
        (lambda model, images, labels, limits: images, "`threat`"),
        (lambda model, images, labels: images[:1], "returned"),
        (3, "not an attack"),
    ],
)
def test_a_bad_one_is_refused(suite, cause):
    with pytest.raises(InputError, match=cause):
        robust_accuracy(BARE, IMAGES, suite=suite)
