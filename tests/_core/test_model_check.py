"""Models that behave in every odd way are attacked like the plain network inside them."""

import copy
import random
import warnings
from collections import OrderedDict, namedtuple
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import sdf_at
from benchmarks.referee import Counted
from sdf_at import InputError
from sdf_at._core.counting import CountedModel
from sdf_at._core.model_access import Averaged, logits_of
from sdf_at._core.model_check import check_model, takes_channels_last, widen_to_float32
from sdf_at.attacks import superdeepfool
from tests.helpers import Function, closed_form, linear, same_weights, small_cnn

pytestmark = pytest.mark.filterwarnings("ignore:The model", "ignore::DeprecationWarning")

NET, BINARY = linear(64, 5).requires_grad_(False), linear(64, 1).requires_grad_(False)
IMAGES = torch.rand(7, 1, 8, 8, generator=torch.Generator().manual_seed(1))
Heads = namedtuple("Heads", ["aux_logits", "logits"])


@dataclass
class Answer:
    scores: torch.Tensor


def notes(model, **options):
    return " ".join(check_model(model, IMAGES, **options).traits.notes)


def by_hand_softmax(z):
    return z.exp() / z.exp().sum(1, keepdim=True)


ODD_MODELS = {
    "softmax": lambda x: NET(x).softmax(1),
    "saturated softmax": lambda x: (1000 * NET(x)).softmax(1),
    "softmax by hand": lambda x: by_hand_softmax(NET(x)),
    "log softmax": lambda x: NET(x).log_softmax(1),
    "a sigmoid each": lambda x: (10 * NET(x)).sigmoid(),
    "tuple": lambda x: (x, NET(x), None),
    "with indices": lambda x: (NET(x).argmax(1), NET(x)),
    "named head": lambda x: Heads(-NET(x), NET(x)),
    "hugging face": lambda x: OrderedDict(loss=None, logits=NET(x), hidden=(x.flatten(1),)),
    "dict": lambda x: {"out": NET(x), "maps": x},
    "dataclass": lambda x: Answer(NET(x)),
    "1 x 1": lambda x: NET(x)[..., None, None],
    "squeezed": lambda x: NET(x).squeeze(),
    "squeezed inside": lambda x: NET(x).squeeze().log_softmax(1),
    "batch of 7": lambda x: NET(x.view(7, 64)),
    "batch of 16": lambda x: NET(x.view(16, -1)),
    "batch of 1": lambda x: NET(x.view(1, -1)),
    "in place": lambda x: NET(x.sub_(0.5).div_(0.5) / 2 + 0.5),
    "through .data": lambda x: (x.data.mul_(2), NET(x - x.detach() / 2))[1],
    "double": copy.deepcopy(NET).double(),
    "checkpointed": lambda x: checkpoint(NET, x, use_reentrant=False),
}


@pytest.mark.parametrize("name", ODD_MODELS)
@pytest.mark.parametrize("batch_size", [3, 7])
def test_the_least_distance_is_found(name, batch_size):
    images = IMAGES.clone()
    if name == "batch of 7" and batch_size == 3:
        batch_size = 7  # An unusual size is found only if the user gives it.
    result = superdeepfool(ODD_MODELS[name], images, budget=15, batch_size=batch_size)
    assert torch.equal(images, IMAGES)
    torch.testing.assert_close(result.distance, closed_form(NET, IMAGES, "l2"), rtol=5e-3, atol=0)


@pytest.mark.parametrize("name", [name for name in ODD_MODELS if name != "batch of 7"])
def test_any_batch_size_works_after_the_check(name):
    checked = check_model(ODD_MODELS[name], IMAGES)
    assert checked.traits.classes == 5 and not checked.traits.random
    assert checked.traits.no_gradient is None
    for count in (1, 2, 5, 7):
        logits = checked(IMAGES[:count])
        assert torch.equal(logits.argmax(1), NET(IMAGES[:count]).argmax(1))


@pytest.mark.parametrize(
    ("model", "is_probability"),
    [
        (lambda x: BINARY(x).sigmoid(), True),
        (lambda x: (1000 * BINARY(x)).sigmoid().squeeze(), True),
        (lambda x: 1 / (1 + (-BINARY(x)).exp()), True),
        (BINARY, False),
        (lambda x: BINARY(x)[:, 0] / 20, False),
        (lambda x: (BINARY(x) / 20).sinh(), False),
    ],
)
def test_one_output(model, is_probability):
    images = IMAGES[BINARY(IMAGES)[:, 0] > 0]  # So that small logits look like probabilities.
    checked = check_model(model, images)
    assert ("sigmoid" in " ".join(checked.traits.notes)) == is_probability
    distance = superdeepfool(checked, IMAGES, budget=15).distance
    torch.testing.assert_close(distance, closed_form(BINARY, IMAGES, "l2"), rtol=5e-3, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(dtype):
    model = copy.deepcopy(NET).to(dtype)
    with pytest.warns(UserWarning, match="works in b?float16"):
        result = superdeepfool(model, IMAGES, budget=15)
    assert result.success.all() and model[1].weight.dtype == dtype
    assert check_model(model, IMAGES)(IMAGES).dtype == dtype
    casting = nn.Sequential(Function(lambda x: x.to(dtype)), model)
    assert widen_to_float32(casting, IMAGES) == [] and model[1].weight.dtype == dtype
    assert "converted to float32" in widen_to_float32(model, IMAGES)[0] and notes(model) == ""


def test_logits_stay_half_where_the_logarithm_is_float32(monkeypatch):
    """As under CUDA's autocast. The gradient's scale and the slack go by the logits' dtype."""
    monkeypatch.setattr(torch.Tensor, "log", lambda self: torch.log(self.float()))
    assert logits_of(lambda x: NET(x).half(), IMAGES).dtype == torch.float16


class WithFeatures(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = NET

    def forward(self, images):
        return images.flatten(1), self.net(images)


def test_the_only_part_that_can_be_the_scores_is_used():
    for model, classes in ((WithFeatures(), None), (WithFeatures().forward, 5)):
        assert torch.equal(check_model(model, IMAGES, classes)(IMAGES), NET(IMAGES))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda x: NET(x).argmax(1), "class indices"),
        (lambda x: NET(x).argmax(1).float(), "class indices"),
        (lambda x: None, "returns a NoneType"),
        (lambda x: x, r"shape \(4, 1, 8, 8\)"),
        (WithFeatures().forward, "widths"),
        (linear(12, 3), r"cannot take images of shape \(1, 8, 8\): mat1"),
        (linear(12, 3).half(), "shapes cannot be multiplied"),
        (lambda x: checkpoint(NET, x, use_reentrant=True), "use_reentrant=False"),
        (lambda x: NET(x.exp().mul_(2)), "in-place"),
    ],
)
@pytest.mark.filterwarnings("ignore:None of the inputs")
def test_what_cannot_work_is_one_line(model, words):
    with pytest.raises(InputError, match=words) as caught:
        check_model(model, IMAGES)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: torch.no_grad()(NET.forward), "no_grad"),
        (lambda: torch.inference_mode()(NET.forward), "inference_mode"),
        (lambda: lambda x: linear(64, 5)(x.detach()), "detach"),
        (lambda: lambda x: NET(torch.from_numpy(x.numpy())), "NumPy"),
        (lambda: lambda x: NET(x).detach().numpy(), "NumPy"),
        (lambda: torch.ao.quantization.quantize_dynamic(NET, {nn.Linear}), "quantised"),
    ],
)
@pytest.mark.filterwarnings("ignore:torch.quantize_per_tensor")
def test_a_cut_gradient_is_named(make, words):
    with pytest.warns(UserWarning, match=f"{words}.*no sign of robustness"):
        assert not superdeepfool(make(), IMAGES, budget=3).success.any()


OWN_GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    "noise",
    [
        lambda: torch.randn(8, 8),
        lambda: float(np.random.rand()),
        lambda: random.random() < 0.5,
        lambda: float(OWN_GENERATOR.random()),
    ],
)
def test_randomness_is_found_and_its_draws_are_undone(noise):
    def draws(between):
        torch.manual_seed(0), np.random.seed(0), random.seed(0)
        between()
        return float(torch.rand(())), np.random.rand(), random.random()

    def meet():
        assert check_model(lambda x: NET(x + 0.05 * noise()), IMAGES).traits.random

    assert draws(meet) == draws(lambda: None)


def test_drawing_without_effect_is_not_random():
    assert notes(lambda x: NET(x + 0 * torch.rand(()))) == ""


def test_a_model_that_adapts_at_test_time_is_refused_for_that():
    network = linear(64, 5)

    def adapting(images):
        with torch.enable_grad():
            network(images.detach()).logsumexp(1).sum().backward()
        return network(images)

    with pytest.raises(InputError, match="adapts its own weights"):
        sdf_at.evaluate(nn.Sequential(Function(adapting), nn.Identity(), network), IMAGES)


class ProbabilitiesInEvalMode(nn.Sequential):
    def forward(self, images):
        return (
            super().forward(images) if self.training else by_hand_softmax(super().forward(images))
        )


def test_train_mode_keeps_its_logits_and_gets_no_padding():
    model = ProbabilitiesInEvalMode(linear(64, 5), nn.BatchNorm1d(5))
    traits = check_model(model, IMAGES).traits
    assert traits.probabilities and torch.equal(traits.logits(model, IMAGES), model(IMAGES))
    with pytest.raises(ValueError, match="more than 1 value"):
        traits.logits(model, IMAGES[:1])


def test_a_missing_derivative_is_left_for_a_surrogate():
    assert "no derivative" in check_model(lambda x: NET(x // 0.1), IMAGES).traits.no_gradient


def test_the_model_is_left_as_found():
    model = small_cnn()
    model.register_buffer("calls", torch.zeros(()))
    model.register_forward_hook(lambda module, *_: module.calls.add_(1) and None)
    twin, strides = copy.deepcopy(model), model[0].weight.stride()
    checked = check_model(model, IMAGES)
    assert checked.traits.notes == [] and takes_channels_last(checked, IMAGES)
    assert same_weights(model.state_dict(), twin.state_dict())
    assert vars(model).keys() == vars(twin).keys() and model[0].weight.stride() == strides
    assert all(module.training for module in model.modules())
    assert all(weight.requires_grad and weight.grad is None for weight in model.parameters())


def test_view_rules_out_channels_last():
    model = nn.Sequential(
        nn.Conv2d(1, 4, 3), nn.Conv2d(4, 4, 3), Function(lambda x: NET(x.view(len(x), -1)))
    )
    assert not takes_channels_last(check_model(model, IMAGES), IMAGES)
    assert model(IMAGES).shape == (7, 5)


@pytest.mark.parametrize("name", ["softmax", "softmax by hand", "in place"])
def test_the_checks_passes_are_counted(name):
    model = Counted(Function(ODD_MODELS[name]))
    result = superdeepfool(model, IMAGES, budget=5, batch_size=4)
    assert (result.forwards.sum(), result.backwards.sum()) == (model.forwards, model.backwards)


def test_a_model_is_checked_once():
    model = Counted(NET)
    checked = check_model(model, IMAGES)
    before = model.forwards
    for stand_in in (checked, CountedModel(checked), Averaged(checked, 2)):
        assert check_model(stand_in, IMAGES).traits is checked.traits
    assert model.forwards == before


@pytest.mark.parametrize("how", ["script", "trace", "freeze", "export"])
def test_compiled_forms(how):
    with warnings.catch_warnings(action="ignore"):
        model = {
            "script": lambda: torch.jit.script(nn.Sequential(NET, nn.Softmax(1))),
            "trace": lambda: torch.jit.trace(NET, IMAGES),
            "freeze": lambda: torch.jit.freeze(torch.jit.script(copy.deepcopy(NET).eval())),
            "export": lambda: torch.export.export(NET, (IMAGES[:4].clone(),)).module(),
        }[how]()
    distance = superdeepfool(check_model(model, IMAGES), IMAGES, budget=15).distance
    torch.testing.assert_close(distance, closed_form(NET, IMAGES, "l2"), rtol=5e-3, atol=0)


def test_averaging_steadies_the_gradient_and_the_verdict():
    counted = CountedModel(lambda x: NET(x * (1 + torch.randn_like(x))))
    point = IMAGES.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(Averaged(counted, 400)(point)[:, 0].sum(), point)
    assert torch.cosine_similarity(gradient.flatten(1), NET[1].weight[:1]).min() > 0.99
    assert counted.forwards == counted.backwards == 400 * 7
    coin = Averaged(lambda x: torch.randn(len(x), 2), 400)
    assert (coin.share_right(IMAGES, torch.zeros(7).long()) - 0.5).abs().max() < 0.1


@pytest.mark.parametrize("value", [-3e-8, 1 + 1.2e-7])
def test_a_pixel_that_rounding_left_outside_the_bounds(value):
    images = IMAGES.clone()
    images[0, 0, 0, 0] = value
    result = superdeepfool(NET, images, budget=5)
    assert result.success.all() and 0 <= result.adversarial.min() <= result.adversarial.max() <= 1


def test_several_heads_are_refused_but_logits_with_their_probabilities_are_not():
    with pytest.raises(InputError, match="several sets"):
        check_model(lambda x: [NET(x).flip(1), NET(x)], IMAGES)
    assert torch.equal(
        check_model(lambda x: (NET(x), NET(x).softmax(1)), IMAGES)(IMAGES), NET(IMAGES)
    )


class InAList(nn.Module):
    def __init__(self, member):
        super().__init__()
        self.members = [member]

    def forward(self, images):
        return self.members[0](images)


@pytest.mark.parametrize("hide", [InAList, lambda member: lambda x: member(x)])
def test_modules_that_torch_does_not_know_of_are_in_eval_mode_and_restored(hide):
    member, images = small_cnn(), torch.rand(6, 1, 8, 8)
    true, state = superdeepfool(member, images, budget=5), copy.deepcopy(member.state_dict())
    assert torch.equal(superdeepfool(hide(member), images, budget=5).distance, true.distance)
    report = sdf_at.evaluate(
        hide(member), images, measure="minimum_norm", attacks="sdf-5", threat="l2:0.5"
    )
    assert report.samples["l2/sdf-5"] == pytest.approx(true.distance.tolist(), rel=1e-3)
    assert all(part.training for part in member.modules())
    assert same_weights(state, member.state_dict())
