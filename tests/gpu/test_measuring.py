"""Attacks, measurements and `evaluate` on a GPU give what they give on the CPU."""

import gc
import json
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import forkserver
from pathlib import Path

import pytest
import torch
from pyautoattack import AutoAttack

from sdf_at.attacks import superdeepfool
from sdf_at.cli import main
from sdf_at.evaluation import curvature, minimum_norm, robust_accuracy
from sdf_at.runs.job import pool
from tests.gpu.machines import BOTH, PRETEND, Machine
from tests.helpers import ROOT, classify, closed_form, linear, small_cnn
from tests.processes import CONTEXT

EVALUATE = ["evaluate", "tests.gpu.test_measuring:model", "--data.dataset=digits", "--samples=16"]
EVALUATE += ["--batch_size=8", "--attacks", "sdf-3", "deepfool", "--norms", "l2", "--l2", "0.05"]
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
    machine.start(initializer, *arguments)
    Path(notes, str(os.getpid())).write_text(f"{torch.cuda.current_device()} {weights_on_gpus()}")


def evaluate_on_two_gpus(machine, folder):
    def watched_pool(count, context, initializer, arguments):
        (folder / "parent").write_text(str(weights_on_gpus()))
        start = partial(start_worker, machine, folder, initializer)
        return ProcessPoolExecutor(count, CONTEXT, start, arguments)

    forkserver._forkserver.ensure_running = lambda: None  # The one that started this process is.
    pool.ProcessPoolExecutor = watched_pool
    return evaluate(folder / "results", "--devices=2")


@pytest.mark.parametrize("machine", BOTH)
def test_evaluate_keeps_one_model_on_each_gpu(machine, on_the_cpu, tmp_path):
    machine.needs_two_gpus()
    assert machine.run(evaluate_on_two_gpus, machine, tmp_path) == on_the_cpu
    assert {note.read_text() for note in tmp_path.glob("[0-9]*")} == {"0 [0]", "1 [1]"}
    assert (tmp_path / "parent").read_text() == "[]"


def run_the_other_cuda_tests():
    files = [
        file for file in (ROOT / "tests").rglob("test_*.py") if "mark.cuda" in file.read_text()
    ]
    others = [str(file) for file in files if file.parent != Path(__file__).parent]
    return int(pytest.main(["-n0", "-q", "-p", "no:cacheprovider", "-m", "cuda", *others]))


def test_the_rest_of_pytest_m_cuda_passes_on_the_pretend_gpu():
    assert PRETEND.run(run_the_other_cuda_tests) == 0
