import pytest
import torch

from sdf_at.attacks import Problem
from sdf_at.attacks.steps.roughness import is_rough


@pytest.mark.parametrize(
    ("norm", "budget", "rough"),
    [("l2", 15, False), ("l2", 16, True), ("linf", 15, True), ("linf", 16, True)],
)
def test_a_small_budget_forgives_a_longer_step_in_l2_alone(norm, budget, rough):
    image = torch.tensor([[[[0.0, 0.5, 1.0]]]])
    problem = Problem.of(torch.nn.Flatten(), image, torch.tensor([2]), norm)
    step = torch.tensor([[0.0, 0.45, 0.0]])
    assert is_rough(problem, step, step, torch.tensor([0.4]), budget).item() == rough
