import json

import numpy as np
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
    radius = 3 if NORMS[norm].is_count else 0.4
    low, mask = -torch.rand(2, 5, 4), torch.rand(5, 4) > 0.3
    threat, inputs = ThreatModel(norm, radius, (low, 0.5), mask), torch.zeros(50, 2, 5, 4)
    for change in (threat.random_perturbation(inputs), threat.project(inputs + 3, inputs)):
        assert change[..., mask].any() and not change[..., ~mask].any()
        assert (change >= low).all() and (change <= 0.5).all()
        assert (distance_between(change, inputs, norm) <= radius + 1e-6).all()
        assert threat.contains(change, inputs).all()
        torch.testing.assert_close(threat.project(change, inputs), change)
    assert (
        threat == ThreatModel(norm, radius, (low.numpy(), 0.5), mask) != ThreatModel(norm, radius)
    )
    assert ThreatModel(norm, 99, None).project(inputs - 2, inputs).min() == -2


def test_each_way_of_leaving_it_is_seen():
    threat = ThreatModel("l1", 0.5, (0, np.array([1, 0.1, 1])), [1, 1, 0])
    examples = [[0.4, 0.1, 0], [0.41, 0.1, 0], [0, 0.2, 0], [0, 0, 1e-9], [torch.nan, 0, 0]]
    assert threat.contains(torch.tensor(examples), torch.zeros(5, 3)).tolist() == [1, 0, 0, 0, 0]
    assert not ThreatModel("l0", 1).contains(torch.tensor([[1, 1e-20]]), torch.zeros(1, 2))


def test_rounding_at_a_large_value_stays_inside():
    threat, inputs = ThreatModel("linf", 0.01, None), 4000 * torch.rand(20, 9)
    assert threat.contains(threat.project(inputs + 1, inputs), inputs).all()
    assert not threat.contains(inputs + 0.012, inputs).any()


@pytest.mark.parametrize("bounds", [(0, 1), None, (-3, None), (0, torch.tensor([9.1, torch.inf]))])
@pytest.mark.parametrize("mask", [None, torch.tensor([True, False])])
def test_it_is_stored_as_json(bounds, mask):
    threat = ThreatModel("linf", 1 if bounds and bounds[1] is not None else 8, bounds, mask)
    (read,) = threat_models(json.loads(json.dumps(threat.stored(), allow_nan=False)))
    assert read == threat and read.domain.width == threat.domain.width


def test_the_l1_projection_is_the_nearest_point():
    threat, point = ThreatModel("l1", 1.5), torch.tensor([[3, 0.7, 0.4, 0.1, -1]])
    expected = torch.tensor([[1, 0.4, 0.1, 0, 0]])
    torch.testing.assert_close(threat.project(point, 0 * point), expected)
