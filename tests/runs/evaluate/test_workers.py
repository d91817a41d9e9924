"""Every worker must measure the model that the parent checked and recorded."""

import os

import pytest
import torch
from torch import nn

from sdf_at import InputError
from sdf_at.cli.evaluate import _parser
from sdf_at.runs.evaluate import Settings, workers
from sdf_at.runs.evaluate.subject import Subject
from tests.helpers import linear

CPU = torch.device("cpu")


def unseeded():
    return nn.Sequential(nn.Flatten(), nn.Linear(64, 10))


def never_the_same():
    return linear(64, 10, seed=int.from_bytes(os.urandom(4)))


def surveyed_by_a_worker(factory):
    flags = vars(_parser().parse_args([f"{__name__}:{factory}", "--data.dataset", "digits"]))
    running = ("output", "devices", "accelerator")
    settings = Settings(**{name: value for name, value in flags.items() if name not in running})
    settings = settings.for_model([])
    parent = Subject.load(settings, CPU)
    torch.manual_seed(1)
    subject, _ = workers._load_the_same(settings, parent.identity(), CPU)
    return [one.model(one.batch(0, 50)[0]) for one in (parent, subject)]


def test_a_factorys_random_weights_are_the_same_everywhere():
    assert torch.equal(*surveyed_by_a_worker("unseeded"))


def test_another_model_is_refused():
    with pytest.raises(InputError, match="another model than the first process"):
        surveyed_by_a_worker("never_the_same")
