"""Faults that users of other attack libraries have hit."""

import copy
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.referee import Counted
from sdf_at import InputError, ThreatModel
from sdf_at.attacks import deepfool, superdeepfool
from sdf_at.attacks.family import choose_solver
from sdf_at.attacks.steps.problem import Problem
from sdf_at.training import DDN, PGD, SuperDeepFool
from tests.helpers import Function, classify, linear, same_weights, small_cnn


@pytest.fixture(params=[superdeepfool, deepfool])
def family(request):
    return request.param


@pytest.fixture(params=[None, 20], ids=["published", "budgeted"])
def attack(request, family):
    return partial(family, budget=request.param)


@pytest.fixture
def images():
    return torch.rand(12, 1, 8, 8, generator=torch.Generator().manual_seed(1))


@pytest.mark.parametrize("spoil", [lambda x: 4 * x - 2, lambda x: 255 * x])
def test_pixels_outside_the_bounds_are_refused(attack, images, spoil):
    with pytest.raises(InputError, match=r"bounds \[0, 1\].*model must normalise"):
        attack(small_cnn(), spoil(images))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"norm": "l3"}, "'l2' or 'linf'"),
        ({"budget": 0}, "budget"),
        ({"budget": 2.5}, "budget"),
        ({"cap": -1}, "cap"),
        ({"overshoot": None}, "overshoot"),
        ({"projections": None}, "projections"),
        ({"batch_size": None}, "batch_size"),
        ({"overshoot": torch.nan}, "overshoot"),
        ({"bounds": (1, 0)}, "bounds"),
        ({"budget": 5, "projections": 3}, "published"),
        ({"labels": torch.zeros(3)}, r"shape \(12,\)"),
        ({"labels": torch.full((12,), 5)}, "classes 0 to 4"),
        ({"targets": torch.full((12,), -1)}, "targets hold class -1"),
        ({"images": torch.zeros(2, 1, 8, 8).byte()}, "Divide"),
        ({"images": torch.full((2, 1, 8, 8), torch.nan)}, "NaN"),
    ],
)
def test_bad_arguments_are_named(images, options, cause):
    with pytest.raises(InputError, match=cause):
        superdeepfool(small_cnn(), **{"images": images, **options})


def test_model_and_tensors_are_left_as_found(attack, images):
    model = small_cnn()
    model[1].eval()
    model[0].bias.requires_grad_(False)
    model[0].weight.grad = torch.ones_like(model[0].weight)
    twin, labels = copy.deepcopy(model), classify(copy.deepcopy(model), images)
    given = images.clone().requires_grad_()
    result = attack(model, given, labels)
    assert [m.training for m in model.modules()] == [m.training for m in twin.modules()]
    assert [p.requires_grad for p in model.parameters()] == [
        p.requires_grad for p in twin.parameters()
    ]
    assert same_weights(model.state_dict(), twin.state_dict())
    assert (model[0].weight.grad == 1).all() and model[-1].weight.grad is None
    assert torch.equal(given, images) and given.grad is None
    assert not result.adversarial.requires_grad
    assert torch.equal(result.distance, attack(twin.eval(), images, labels).distance)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_works_with_gradients_off(attack, images, mode):
    model = small_cnn()
    expected = attack(model, images)
    with mode():
        result = attack(model, images.clone(), classify(model, images))
    assert result.success.all() and torch.equal(result.distance, expected.distance)


def test_misclassified_images_cost_one_pass(attack, images):
    model = small_cnn()
    labels = classify(model, images)
    labels[:5] = (labels[:5] + 1) % 5
    result = attack(model, images, labels)
    assert result.success.all() and torch.equal(result.adversarial[:5], images[:5])
    assert (result.distance[:5] == 0).all() and (result.distance[5:] > 0).all()
    assert (result.forwards[:5] == 1).all() and (result.backwards[:5] == 0).all()


@pytest.mark.parametrize(
    "function",
    [
        lambda x: torch.tensor([1.0, 0, 0]).expand(len(x), 3),
        lambda x: linear(64, 3)((x * 4).round() / 4),
        lambda x: linear(64, 3)(x) * torch.nan,
    ],
    ids=["constant", "rounding", "nan"],
)
@pytest.mark.filterwarnings("ignore:No gradient reaches")
def test_masked_gradients_are_failures(attack, images, function):
    result = attack(Function(function), images)
    assert not result.success.any() and result.distance.isinf().all()
    assert torch.equal(result.adversarial, images)


def test_nan_logits_are_not_a_misclassification(attack, images):
    result = attack(Function(lambda x: linear(64, 3)(x) * torch.nan), images, torch.ones(12).long())
    assert result.distance.isinf().all()


@pytest.mark.parametrize("shape", [(0, 12), (1, 12), (3, 1, 3, 4), (3, 2, 6), (2, 1, 2, 2, 3)])
@pytest.mark.parametrize("classes", [1, 2, 3, 1000])
def test_any_shape_and_number_of_classes(attack, shape, classes):
    result = attack(linear(12, classes), torch.rand(shape))
    assert result.adversarial.shape == shape and result.distance.shape == shape[:1]
    assert result.success.all()


@pytest.mark.parametrize("budget", [1, 2, 3, 7, 10, 14, 15, 19, 20, 33, 60, 100])
@pytest.mark.parametrize("classes", [2, 1000])
def test_budget_is_the_most_backward_passes(budget, classes):
    model, images = linear(12, classes), torch.rand(3, 12)
    assert (superdeepfool(model, images, budget=budget).backwards <= budget).all()
    targets = (classify(model, images) + 1) % classes  # A targeted attack never stops early.
    assert (superdeepfool(model, images, targets=targets, budget=budget).backwards == budget).all()


def test_published_attack_looks_at_ten_candidate_classes():
    result = deepfool(linear(100, 1000), 0.4 + 0.2 * torch.rand(3, 100))
    assert (result.backwards == 10).all()


@pytest.mark.parametrize("options", [{}, {"norm": "linf"}, {"levels": 256}, {"batch_size": 5}])
def test_reported_passes_are_the_real_ones(attack, images, options):
    model = Counted(small_cnn())
    result = attack(model, images, torch.arange(12) % 5, **options)
    assert (result.forwards.sum(), result.backwards.sum()) == (model.forwards, model.backwards)
    assert model.backwards > 0


def test_batch_does_not_matter(attack, images, capsys):
    model = small_cnn()
    together, alone = attack(model, images), attack(model, images, batch_size=1, progress=True)
    torch.testing.assert_close(together.distance, alone.distance, rtol=2e-3, atol=0)
    assert "Attacking" in capsys.readouterr().err


@pytest.mark.parametrize("norm", ["l2", "linf"])
def test_saved_examples_stay_adversarial(attack, images, norm):
    model = small_cnn()
    labels, result = classify(model, images), attack(model, images, norm=norm)
    again = torch.cat([classify(model, example[None]) for example in result.adversarial])
    assert (again != labels).all()
    assert (classify(model.double(), result.adversarial.double()) != labels).all()


def test_8_bit_examples_are_repaired(attack, images):
    model, images = small_cnn(), (images * 255).round() / 255
    labels = classify(model, images)
    naive = (attack(model, images).adversarial * 255).round() / 255
    assert (classify(model, naive) == labels).any()
    result = attack(model, images, levels=256)
    assert torch.equal(result.adversarial, (result.adversarial * 255).round().byte() / 255)
    assert result.success.all() and (classify(model, result.adversarial) != labels).all()


@pytest.mark.parametrize("norm", ["l2", "linf"])
def test_cap_is_never_exceeded(attack, images, norm):
    model = small_cnn()
    cap = float(attack(model, images, norm=norm).distance.median())
    result = attack(model, images, norm=norm, cap=cap, overshoot=0.5)
    moved = (result.adversarial - images).flatten(1).norm(2 if norm == "l2" else torch.inf, dim=1)
    assert (moved <= cap).all() and 0 < result.success.sum() < 12
    assert torch.equal(result.success, result.distance.isfinite())


@pytest.mark.parametrize(
    "wrap",
    [lambda z: SimpleNamespace(logits=z), lambda z: {"logits": z}, lambda z: z.softmax(1)],
    ids=["attribute", "mapping", "probabilities"],
)
def test_other_outputs_work(attack, images, wrap):
    model = small_cnn().eval()
    result = attack(lambda x: wrap(model(x)), images)
    torch.testing.assert_close(
        result.distance, attack(model, images).distance, rtol=5e-3, atol=1e-4
    )


def test_unclear_output_is_explained(attack, images):
    model = small_cnn()
    with pytest.raises(InputError, match=r"returns a tuple.*logits"):
        attack(lambda x: (model(x), x.flatten(1)), images)


class HostReads(TorchDispatchMode):
    """Collects the operations whose result or shape depends on a tensor's values."""

    def __init__(self):
        super().__init__()
        self.found = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(operation.tags):
            self.found.append(operation)
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    ("norm", "targeted", "budget"),
    [
        ("l2", False, 3),
        ("linf", True, 3),
        ("l2", False, 15),
        ("l2", True, 10),
        ("linf", False, 39),
        ("l1", False, 3),
        ("l0_pixels", False, 3),
    ],
)
def test_budgeted_loop_reads_no_value_on_the_host(images, norm, targeted, budget):
    """Meta tensors have no values, so any read would raise."""
    labels = torch.zeros(12, dtype=torch.long, device="meta")
    model = small_cnn().eval().to("meta")
    problem = Problem.of(
        model, images.to("meta"), labels, norm, targeted=targeted, saves_memory=True
    )
    with HostReads() as reads:
        assert choose_solver(budget, 1).estimate(problem).shape == (12, 64)
    assert not reads.found
    with pytest.raises((NotImplementedError, RuntimeError)):
        choose_solver(None, 1).solve(problem, torch.zeros(12, device="meta"))


@pytest.mark.parametrize("budget", [None, 10, 20])
def test_a_graph_is_kept_for_half_a_batch_at_most(images, budget):
    """Keeping one for a whole batch took 1.4 times the memory of a plain pass."""
    model, graphs = small_cnn().eval(), []

    def watched(batch):
        logits, gradients = model(batch), []
        if logits.requires_grad:
            logits.register_hook(gradients.append)
            graphs.append((len(batch), gradients))
        return logits

    assert superdeepfool(watched, images, budget=budget).success.all()
    assert max(size for size, gradients in graphs if len(gradients) > 1) == len(images) / 2


@pytest.mark.parametrize("norm", ["l2", "linf"])
def test_autocast_leaves_the_geometry_alone(attack, images, norm):
    """Autocast lowers none of this model's operations, so a difference would be the attack's."""
    weights = torch.randn(3, 64)

    def in_float32(batch):
        return ((batch.flatten(1)[:, None] - 0.5) * weights).tanh().sum(2)

    with torch.autocast("cpu", torch.bfloat16):
        result = attack(in_float32, images, norm=norm)
    assert torch.equal(result.distance, attack(in_float32, images, norm=norm).distance)


def test_importing_attacks_loads_no_training_library():
    code = "import sys, sdf_at.attacks; print({'lightning', 'wandb'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.cuda
def test_images_on_the_cpu_and_a_model_on_the_gpu(attack, images):
    result = attack(small_cnn().cuda(), images)
    assert result.success.all() and result.adversarial.device == images.device


@pytest.mark.parametrize("norm", ["l2", "linf", "l1"])
def test_a_radius_too_large_for_float32_is_refused(norm):
    with pytest.raises(InputError, match="epsilon"):
        ThreatModel(norm, 1e39, bounds=None)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (PGD, "loss", "kl"),
        (PGD, "schedule", "cosine"),
        (PGD, "epsilon", None),
        (DDN, "steps", None),
        (SuperDeepFool, "iterations", None),
    ],
)
def test_an_adversary_names_a_bad_argument(kind, name, value):
    with pytest.raises(InputError, match=name):
        kind(**{name: value})
