import os

import pytest
import torch

from sdf_at.models import WideResNet
from sdf_at.runs.threads import choose_threads, using_threads

QUICKSTART = WideResNet(10, 1, channels=1), (1, 8, 8), 64
CIFAR = WideResNet(10, 2), (3, 32, 32), 128


@pytest.fixture(autouse=True)
def four_cores_and_no_choice(monkeypatch):
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(torch, "get_num_interop_threads", lambda: 4)
    torch.set_num_threads(4)
    yield
    torch.set_num_threads(1)


@pytest.mark.parametrize(
    ("work", "processes", "threads"), [(QUICKSTART, 1, 1), (CIFAR, 1, 4), (CIFAR, 2, 2)]
)
def test_threads_follow_the_work_and_nothing_else_changes(work, processes, threads):
    weights = {name: value.clone() for name, value in work[0].state_dict().items()}
    random_state = torch.get_rng_state()
    with using_threads(choose_threads(*work, processes)):
        assert torch.get_num_threads() == threads
    assert torch.get_num_threads() == 4 and "OMP_NUM_THREADS" not in os.environ
    assert work[0].training and torch.equal(torch.get_rng_state(), random_state)
    torch.testing.assert_close(dict(work[0].state_dict()), weights, rtol=0, atol=0)


@pytest.mark.parametrize("name", ["OMP_NUM_THREADS", "MKL_NUM_THREADS"])
def test_a_variable_that_the_user_set_stands(name, monkeypatch):
    monkeypatch.setenv(name, "4")
    with using_threads(choose_threads(*QUICKSTART)):
        assert torch.get_num_threads() == 4


def test_a_number_that_a_program_set_stands():
    torch.set_num_threads(chosen := os.cpu_count() + 5)
    with using_threads(choose_threads(*QUICKSTART)):
        assert torch.get_num_threads() == chosen
