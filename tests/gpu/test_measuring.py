"""Attacks, measurements and `evaluate` on a GPU give what they give on the CPU."""

import gc
import json
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import forkserver
from pathlib import Path

import pytest
import torch
from pyautoattack import AutoAttack
from torch import nn

from sdf_at.attacks import superdeepfool
from sdf_at.cli import main
from sdf_at.evaluation import curvature, minimum_norm, robust_accuracy
from sdf_at.report import read_results
from sdf_at.runs.job import pool
from tests.gpu.machines import BOTH, PRETEND, Machine
from tests.helpers import ROOT, classify, closed_form, linear, small_cnn
from tests.processes import CONTEXT

EVALUATE = ["evaluate", "tests.gpu.test_measuring:model", "--data.dataset=digits", "--samples=16"]
EVALUATE += ["--batch_size=8", "--attacks", "sdf-3", "deepfool", "--threat", "l2:0.05"]
EVALUATE += ["--suite", "sdf"]


def model():
    """Scores digits by their likeness to each class's mean."""
    from sklearn.datasets import load_digits

    pixels, labels = (torch.tensor(part).float() for part in load_digits(return_X_y=True))
    means = torch.stack([pixels[labels == digit].mean(0) / 16 for digit in range(10)])
    network = linear(64, 10)
    network[1].load_state_dict({"weight": means, "bias": -means.square().sum(1) / 2})
    return network


def measure(device):
    network, images = small_cnn().eval(), torch.rand(6, 1, 8, 8)
    labels = classify(network, images)
    network, images, labels = network.to(device), images.to(device), labels.to(device)
    with torch.inference_mode():  # As inside Lightning's test loop.
        figures = {
            "published": minimum_norm(network, images, labels, attack="sdf").distance,
            "budgeted": minimum_norm(network, images, labels, attack="sdf-5", norm="linf").distance,
            "robust": robust_accuracy(network, images, labels, epsilon=0.1, suite="sdf").robust,
            "gradient": curvature(network, images, labels).gradient_norm,
        }
    return {name: values.cpu().float() for name, values in figures.items()}


@pytest.mark.parametrize("machine", [*BOTH, pytest.param(Machine(mps=True), id="mps")])
def test_the_library_agrees_with_the_cpu(machine):
    torch.testing.assert_close(machine.run(measure, "cuda"), measure("cpu"), rtol=0.02, atol=1e-4)


def run_a_short_autoattack():
    """A few iterations of each member. The images stay on the CPU, as a user's may."""
    run, members = AutoAttack.run_standard_evaluation, []

    def shortened(attack, *arguments, **options):
        members.extend(attack.attacks_to_run)
        attack.apgd.n_iter = attack.apgd_targeted.n_iter = attack.fab.n_iter = 3
        attack.square.n_queries = 5
        return run(attack, *arguments, **options)

    AutoAttack.run_standard_evaluation = shortened
    network, images = linear(64, 4), torch.rand(6, 1, 8, 8)
    distances = closed_form(network, images, "l2")
    epsilon = float(distances.sort().values[2:4].mean())
    verdict = robust_accuracy(network.cuda(), images, epsilon=epsilon, suite="sdf+autoattack")
    return verdict.robust.tolist(), (distances > epsilon).tolist(), members


@pytest.mark.parametrize("machine", BOTH)
def test_autoattack_finds_the_true_verdict(machine):
    robust, truly_robust, members = machine.run(run_a_short_autoattack)
    assert robust == truly_robust and members == ["apgd-ce", "apgd-t", "fab-t", "square"]


def attack_in_half_precision():
    network, images = linear(64, 5), torch.rand(16, 1, 8, 8)
    truth = closed_form(network, images, "l2")
    shares = {}
    for dtype in (torch.float16, torch.bfloat16)[: 1 + torch.cuda.is_bf16_supported()]:
        with torch.autocast("cuda", dtype):
            found = superdeepfool(network.cuda(), images.cuda(), budget=10)
        shares[dtype] = float((found.distance.cpu() / truth).median())
    return shares


@pytest.mark.parametrize("machine", BOTH)
def test_sdf_under_autocast_comes_near_the_true_distance(machine):
    assert all(0.9 < share < 1.2 for share in machine.run(attack_in_half_precision).values())


def evaluate(folder, *flags):
    assert main([*EVALUATE, "--output", str(folder), *flags]) == 0
    results = json.loads((folder / "results.json").read_text())
    figures = [row["mean"] for row in results["minimum_norm"]]
    figures += [row["accuracy"] for row in [results["clean"], *results["robust_accuracy"]]]
    return [*figures, results["curvature"]["gradient_norm"]["mean"]]


@pytest.fixture(scope="module")
def on_the_cpu(tmp_path_factory):
    figures = evaluate(tmp_path_factory.mktemp("cpu"), "--accelerator=cpu")
    return pytest.approx(figures, rel=0.01)


@pytest.mark.parametrize("machine", [BOTH[1], pytest.param(Machine(mps=True), id="mps")])
def test_evaluate_agrees_with_the_cpu(machine, on_the_cpu, tmp_path):
    assert machine.run(evaluate, tmp_path, "--accelerator=cuda") == on_the_cpu


def weights_on_gpus():
    gc.collect()
    parameters = [one for one in gc.get_objects() if issubclass(type(one), torch.Tensor)]
    return sorted({one.device.index for one in parameters if one.is_cuda and one.ndim})


def start_worker(machine, notes, initializer, *arguments):
    def noting(device, prepare, original=pool._prepare_on):
        prepared = original(device, prepare)
        note = f"{torch.cuda.current_device()} {weights_on_gpus()}"
        Path(notes, str(os.getpid())).write_text(note)
        return prepared

    pool._prepare_on = noting
    machine.start(initializer, *arguments)


def on_two_gpus(machine, folder, work):
    """What `work` returns, and whether this process ever had a tensor on a GPU."""

    def watched_pool(count, context, initializer, arguments):
        start = partial(start_worker, machine, folder, initializer)
        return ProcessPoolExecutor(count, CONTEXT, start, arguments)

    forkserver._forkserver.ensure_running = lambda: None  # The one that started this process is.
    pool.ProcessPoolExecutor = watched_pool
    result = work()
    if machine.is_real:
        return result, torch.cuda.max_memory_reserved() > 0
    from tests.gpu import pretend

    return result, bool(pretend.STATE.touched)


@pytest.mark.parametrize("machine", BOTH)
def test_evaluate_keeps_one_model_on_each_gpu(machine, on_the_cpu, tmp_path):
    machine.needs_two_gpus()
    work = partial(evaluate, tmp_path / "results", "--devices=2")
    assert machine.run(on_two_gpus, machine, tmp_path, work) == (on_the_cpu, False)
    notes = [note.read_text() for note in tmp_path.glob("[0-9]*")]
    assert len(notes) == len(set(notes)) > 0 and set(notes) <= {"0 [0]", "1 [1]"}
    assert read_results(tmp_path / "results").environment.device != "cpu"


class RoundedByTf32(nn.Module):
    """TF32 moves its boundaries by far more than a real network's, towards the images."""

    def __init__(self, error):
        super().__init__()
        self.network, self.passes, self._error = linear(64, 4), set(), error

    def forward(self, images):
        switches = {torch.backends.cuda.matmul, torch.backends.cudnn.conv}
        (precision,) = {switch.fp32_precision for switch in switches}
        self.passes.add((precision, images.requires_grad))
        lowered = (torch.arange(4, device=images.device) == 0) * self._error
        return self.network(images) - lowered * (precision == "tf32")


def search_with_tf32():
    torch.manual_seed(0)
    model, images = RoundedByTf32(0.2), torch.rand(60, 1, 8, 8)
    images = images[classify(model.network, images) == 0]
    exact, labels = closed_form(model.network, images, "l2"), torch.zeros(len(images)).long()
    model, images, labels = model.cuda(), images.cuda(), labels.cuda()
    distance = minimum_norm(model, images, labels, attack="sdf-5").distance
    assert (distance.cpu() >= exact).all() and (distance.cpu() / exact).median() < 1.02

    def to_the_boundary(model, images, labels):
        return superdeepfool(model, images, labels, budget=5)

    epsilon = float(exact.sort().values[5:7].mean())
    for suite in ("sdf", to_the_boundary):
        model.passes.clear()
        verdict = robust_accuracy(model, images, labels, epsilon=epsilon, suite=suite)
        assert torch.equal(verdict.robust.cpu(), exact > epsilon)
        assert ("tf32", True) in model.passes
    return torch.backends.cuda.matmul.fp32_precision


@pytest.mark.parametrize("machine", BOTH)
def test_attacks_search_with_tf32_and_are_judged_without(machine):
    assert machine.run(search_with_tf32) != "tf32"


class Recurrent(nn.Module):
    """It refuses what cuDNN refuses, on any device."""

    def __init__(self):
        super().__init__()
        self.rows, self.head = nn.GRU(8, 16, batch_first=True), nn.Linear(16, 3, bias=False)

    def forward(self, images):
        states = self.rows(20 * images[:, 0] - 10)[0]
        if states.requires_grad and torch.backends.cudnn.enabled and not self.rows.training:
            raise RuntimeError("cudnn RNN backward can only be called in training mode")
        return self.head(states[:, -1])


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def test_a_recurrent_network_is_attacked(device):
    network, images = Recurrent().to(device), torch.rand(4, 1, 8, 8, device=device)
    for model in (network, lambda images: network(images)):
        assert robust_accuracy(model, images, epsilon=3, suite="sdf").accuracy == 0
        assert curvature(model, images).hessian_norm.isfinite().all()
    assert torch.backends.cudnn.enabled and network.training


def layouts_of_the_weights():
    layouts, forward = set(), nn.Conv2d.forward

    def watching(layer, images):
        layouts.add(layer.weight.is_contiguous())
        return forward(layer, images)

    nn.Conv2d.forward = watching
    with tempfile.TemporaryDirectory() as folder:
        command = ["evaluate", f"{__name__}:two_convolutions", "--data.dataset=digits"]
        command += ["--samples=4", "--measure=robust_accuracy", "--threat=l2:0", "--output", folder]
        assert main(command) == 0
    return layouts


def two_convolutions():
    return nn.Sequential(nn.Conv2d(1, 4, 3), nn.Conv2d(4, 10, 6), nn.Flatten())


def test_evaluate_leaves_the_memory_format_alone():
    assert PRETEND.run(layouts_of_the_weights) == {True}


def run_the_other_cuda_tests():
    files = [
        file for file in (ROOT / "tests").rglob("test_*.py") if "mark.cuda" in file.read_text()
    ]
    others = [str(file) for file in files if file.parent != Path(__file__).parent]
    return int(pytest.main(["-n0", "-q", "-p", "no:cacheprovider", "-m", "cuda", *others]))


def test_the_rest_of_pytest_m_cuda_passes_on_the_pretend_gpu():
    assert PRETEND.run(run_the_other_cuda_tests) == 0
