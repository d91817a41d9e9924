"""What weights cannot show is tried on images, or assumed, and is said either way."""

import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn

from sdf_at.models import PreActResNet18, WideResNet, load_model, open_model, write_safetensors
from sdf_at.models.loading.selection import ModelSelection
from tests.helpers import Function
from tests.models.files import IGNORE_GUESSES, saved

pytestmark = IGNORE_GUESSES


@pytest.fixture(scope="module")
def digits():
    data = load_digits()
    return torch.tensor(data.images).float()[:, None] / 16, torch.tensor(data.target)


@pytest.fixture(scope="module")
def trained(digits):
    """A SiLU network for pixels from 0 to 255."""
    torch.manual_seed(0)
    network, (images, labels) = WideResNet(10, 1, channels=1, activation="silu"), digits
    optimizer = torch.optim.Adam(network.parameters(), 1e-2)
    for rows in torch.randint(len(labels), (60, 64)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(255 * images[rows]), labels[rows]).backward()
        optimizer.step()
    return network.eval()


def test_the_normalisation_and_a_broken_average_are_found_out(trained, digits, tmp_path):
    content = {"model": trained.state_dict(), "ema": WideResNet(10, 1, channels=1).state_dict()}
    opened = open_model(saved(content, tmp_path), architecture="WideResNet,activation=silu")
    random_state = torch.get_rng_state()
    model = opened.settle(*digits)
    torch.testing.assert_close(model(digits[0][:9]), trained(255 * digits[0][:9]))
    weights, normalisation = model.notes
    assert "Chose model, which gets" in weights and "% with ema" in weights
    assert "Chose mean 0, std 0.003922" in normalisation and "with none" in normalisation
    assert model.assumed == [] and torch.equal(torch.get_rng_state(), random_state)


def test_the_shortcut_s_input_is_found_out(digits, tmp_path):
    """The labels are the network's own answers, which a random one spreads once it is centred."""
    network, images = PreActResNet18(True, True, channels=1), digits[0][:32]
    with torch.no_grad():
        for norm in (part for part in network.modules() if isinstance(part, nn.BatchNorm2d)):
            norm.momentum = 1.0
        network.linear.bias -= network(images).mean(0)
        labels = network.eval()(images).argmax(1)
    file = saved(network.state_dict(), tmp_path)
    opened = open_model(file, architecture="PreActResNet18,activation=relu", mean=[0], std=[1])
    assert not opened.model.network.init_args["activated_shortcut"]
    assert opened.settle(images, labels).network.init_args["activated_shortcut"]


def test_what_was_typed_is_not_tried(trained, digits, tmp_path):
    file = saved(trained.state_dict(), tmp_path)
    opened = open_model(file, architecture="WideResNet,activation=gelu", mean=[0.9], std=[2])
    model = opened.settle(*digits)
    assert not opened.has_guesses and model.notes == []
    assert (model.card.mean, model.network.init_args["activation"]) == ([0.9], "gelu")


def test_an_export_stays_a_guess_until_images_decide_it(trained, digits, tmp_path):
    assumed = load_model(saved(trained.state_dict(), tmp_path))
    assert "Assumed none (pixels from 0 to 1), with no training" in assumed.notes[0]
    write_safetensors(assumed, tmp_path / "a")
    assert load_model(tmp_path / "a").notes == assumed.notes
    write_safetensors(open_model(tmp_path / "a").settle(*digits), tmp_path / "b")
    decided = load_model(tmp_path / "b")
    assert decided.notes == [] and decided.card.std == [1 / 255]


def test_nothing_is_chosen_for_a_model_at_chance(digits, tmp_path):
    file = saved(WideResNet(10, 1, channels=1).state_dict(), tmp_path)
    model = open_model(file).settle(digits[0][:64], digits[1][:64])
    assert model.mean is None and model.assumed == ["normalisation", "activation"]
    assert all("no candidate did better than chance" in note for note in model.notes)


def choose(accuracy, least_lead=0.02, **options):
    """Candidates answer the first share of each 32 images rightly, and the others wrongly."""
    numbers = torch.arange(512)

    def build(answers):
        def logits(images):
            number = (images.flatten() * 512).round().long()
            is_right = number % 32 < 32 * accuracy(**answers)
            return nn.functional.one_hot((number + ~is_right) % 8, 8) * 3.0 - 1 + 0 * images

        return Function(logits)

    leads = dict.fromkeys(options, least_lead)
    return ModelSelection(build, numbers[:, None] / 512, numbers % 8, leads).choose(options)


def test_a_small_lead_does_not_unseat_the_likelier_answer():
    shares = {"likely": 0.75, "luckier": 0.78, "wrong": 0.2}
    finding = choose(lambda a: shares[a], a=list(shares), least_lead=0.05)["a"]
    assert (finding.answer, finding.tied, finding.beaten) == ("likely", ["luckier"], "wrong")


def test_two_wrong_guesses_that_hide_each_other_are_both_mended():
    options = dict.fromkeys("ab", (0, 1, 2))
    findings = choose(lambda a, b: 0.9 if (a, b) == (2, 1) else 0.1, **options)
    assert (findings["a"].answer, findings["b"].answer) == (2, 1)
