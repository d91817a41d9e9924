"""Surrogates, the user's attacks, the protocol and the corruptions on a GPU, beside the CPU."""

from functools import partial

import pytest
import torch

from sdf_at.cli import main
from sdf_at.report import read_results
from tests.gpu.machines import BOTH
from tests.gpu.test_measuring import on_two_gpus
from tests.runs.evaluate.test_protocol import data  # noqa: F401

NETWORKS = "tests.runs.evaluate.test_protocol"


def sign_step(model, images, labels, epsilon):
    loss = torch.nn.functional.cross_entropy(model(images.requires_grad_()), labels)
    return images + epsilon * torch.autograd.grad(loss, images)[0].sign()


def evaluate(root, folder, accelerator):
    def run(name, model, *flags):
        given = [
            "--data.root",
            root / "clean.npz",
            "--samples=8",
            "--output",
            folder / name,
            *flags,
        ]
        given += ["--accelerator", accelerator]
        assert main(["evaluate", f"{NETWORKS}:{model}", *map(str, given)]) == 0
        return [metric.value for metric in read_results(folder / name).metrics]

    adaptive = ["--surrogate", f"{NETWORKS}:network", "--suite", f"{__name__}:sign_step+sdf"]
    adaptive += ["--threat", "linf:8/255", "--measure", "robust_accuracy"]
    protocol = ["--protocol", "robustbench", "--corruptions", root]
    return run("adaptive", "rounding", *adaptive) + run("protocol", "network", *protocol)


@pytest.mark.parametrize("machine", BOTH)
def test_they_agree_with_the_cpu(machine, data, tmp_path):  # noqa: F811
    on_the_cpu = evaluate(data, tmp_path / "cpu", "cpu")
    assert on_the_cpu[1] < on_the_cpu[0]
    assert machine.run(evaluate, data, tmp_path / "gpu", "cuda") == pytest.approx(on_the_cpu)


@pytest.mark.parametrize("machine", BOTH)
def test_with_several_gpus_the_parent_uses_none(machine, data, tmp_path):  # noqa: F811
    machine.needs_two_gpus()
    command = ["evaluate", f"{NETWORKS}:network", "--protocol=robustbench", "--corruptions", data]
    command += ["--data.root", data / "clean.npz", "--samples=8", "--devices=2"]
    work = partial(main, [*map(str, command), f"--output={tmp_path / 'results'}"])
    assert machine.run(on_two_gpus, machine, tmp_path, work) == (0, False)
