import pytest
import torch
from hypothesis import given, strategies

from sdf_at import InputError, ThreatModel
from sdf_at._core.norms import NORMS, distance_between
from sdf_at._core.threat import threat_models


@pytest.mark.parametrize(
    "text", ["linf:8/255", " Linf : 8 / 255 ", "L-inf=8/255", "linf 8/255", f"linf:{8 / 255}"]
)
def test_it_is_read_as_people_type_it(text):
    assert threat_models(text) == [ThreatModel("linf", 8 / 255)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("linf", "NORM:RADIUS"),
        ("0.1", "NORM:RADIUS"),
        ("", "NORM:RADIUS"),
        ("l2:0,5", "NORM:RADIUS"),
        ("l2:nan", "finite"),
        ("l3:1", "'l2' or 'linf'"),
        ("l2:-1", "0 or more"),
        ("linf:8", "8/255"),
    ],
)
def test_a_slip_is_named(text, cause):
    with pytest.raises(InputError, match=cause):
        threat_models(text)


@pytest.mark.parametrize("bounds", [(1, 0), (0, 0), (0,), (torch.zeros(2), torch.ones(3)), "01"])
def test_bad_bounds_are_refused(bounds):
    with pytest.raises(InputError, match="bounds"):
        ThreatModel("l2", 1, bounds)


@given(strategies.sampled_from(list(NORMS)), strategies.floats(0, 1))
def test_its_text_gives_the_same_radius_back(norm, radius):
    threat = ThreatModel(norm, radius)
    assert ThreatModel.parse(threat.text) == threat


@pytest.mark.parametrize("norm", NORMS)
def test_what_it_makes_lies_inside_it(norm):
    low, mask = -torch.rand(2, 5), torch.rand(2, 5) > 0.3
    threat, inputs = ThreatModel(norm, 0.4, (low, 0.2), mask), torch.zeros(50, 2, 5)
    for change in (threat.random_perturbation(inputs), threat.project(inputs + 3, inputs)):
        assert change[:, mask].any() and not change[:, ~mask].any()
        assert (change >= low).all() and (change <= 0.2).all()
        assert (distance_between(change, inputs, norm) <= 0.4 + 1e-6).all()
    assert threat == ThreatModel(norm, 0.4, (low.clone(), 0.2), mask) != ThreatModel(norm, 0.4)
    assert ThreatModel(norm, 9, None).project(inputs - 2, inputs).min() == -2
