"""Properties of the key aligner."""

import pytest
import torch
from hypothesis import given, strategies as st
from torch import nn

from sdf_at.models import WideResNet
from sdf_at.models.loading.state_dicts import place
from tests.helpers import small_cnn
from tests.models.files import prefixed

NETWORKS = st.sampled_from(
    [WideResNet(10, 1), small_cnn(), nn.Sequential(nn.Linear(4, 2)), nn.MultiheadAttention(2, 1)]
)
PREFIXES = st.lists(
    st.sampled_from(["module.", "_orig_mod.", "model.", "net.", "0.", "1.", "backbone."]),
    max_size=5,
).map("".join)


def wrapped(network, prefix):
    for name in reversed(prefix.split(".")[:-1]):
        network = nn.ModuleDict({name: network})
    return network


@given(NETWORKS, PREFIXES, PREFIXES, st.randoms())
def test_each_tensor_reaches_its_layer_under_any_wrappers(network, in_file, in_network, random):
    stored = list(prefixed(in_file, network).items())
    random.shuffle(stored)
    target = wrapped(network, in_network)
    (placement,) = place(target, dict(stored))
    assert placement.fits and placement.normalisation is None and not placement.beside
    places = {key: value.data_ptr() for key, value in placement.weights.items()}
    assert places == {key: value.data_ptr() for key, value in target.state_dict().items()}


@given(NETWORKS, PREFIXES, st.sampled_from(["lose", "add", "reshape"]), st.data())
def test_no_fault_is_passed_over(network, prefix, fault, data):
    stored = prefixed(prefix, network)
    key = data.draw(st.sampled_from([key for key in stored if "num_batches" not in key]))
    if fault == "lose":
        del stored[key]
    else:
        stored[f"{key}_too" if fault == "add" else key] = stored[key][None]
    assert not any(placement.fits for placement in place(network, stored))


@given(NETWORKS, PREFIXES, st.sampled_from(["", "0.", "normalize.", "pixel_", "a.b.new_"]))
def test_statistics_are_found_wherever_they_are(network, prefix, owner):
    statistics = {f"{owner}mean": torch.tensor([0.5]), f"{owner}std": torch.tensor([[0.25]])}
    (placement,) = place(network, prefixed(prefix, network) | statistics)
    assert placement.fits and placement.normalisation == ([0.5], [0.25])


@pytest.mark.parametrize("other", ["0.weight", "2.conv1.weight"])
def test_another_stage_of_the_forward_pass_is_not_left_out(other):
    (placement,) = place(net := small_cnn(), prefixed("1.", net) | {other: torch.ones(9)})
    assert placement.extra == [other]


def test_a_member_of_an_ensemble_is_not_taken_for_the_whole():
    stored = prefixed("nets.0.", net := small_cnn()) | prefixed("nets.1.", net)
    assert [placement.fits for placement in place(net, stored)] == [False, False]


def test_statistics_go_into_a_network_that_applies_them_itself():
    network = nn.ModuleDict({"body": small_cnn()})
    network.register_buffer("mu", torch.zeros(1, 1, 1))
    network.register_buffer("sigma", torch.ones(1, 1, 1))
    statistics = {"norm.mean": torch.tensor([51.0]), "norm.std": torch.tensor([127.5])}
    (placement,) = place(network, prefixed("model.", small_cnn()) | statistics)
    assert placement.fits and placement.normalisation is None
    assert [float(placement.weights[key]) for key in ("mu", "sigma")] == pytest.approx([0.2, 0.5])
