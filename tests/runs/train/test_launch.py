"""Strategies and launchers: what works keeps the long timeout, and the rest is refused."""

from datetime import timedelta

import pytest
import torch
from lightning.pytorch.strategies import DDPStrategy

from sdf_at import InputError
from sdf_at.runs.train.launch import choose_strategy, fit_to_launcher
from tests.helpers import TINY_CONFIG


@pytest.mark.parametrize(
    ("asked", "finds_unused"),
    [
        ("auto", None),
        ("ddp", None),
        ("ddp_find_unused_parameters_true", True),
        (DDPStrategy(find_unused_parameters=False), False),
    ],
)
def test_every_ddp_keeps_the_long_timeout(asked, finds_unused):
    strategy = choose_strategy(asked, 2)
    assert strategy._timeout == timedelta(hours=6)
    assert strategy._ddp_kwargs.get("find_unused_parameters") is finds_unused


def test_a_user_s_own_timeout_stands():
    assert choose_strategy(DDPStrategy(timeout=timedelta(seconds=9)), 2)._timeout.seconds == 9


@pytest.mark.parametrize(
    ("asked", "cure"),
    [
        ("ddp_spawn", "--trainer.strategy ddp:"),
        ("ddp_notebook", "--trainer.strategy ddp:"),
        ("ddp_fork_find_unused_parameters_true", "strategy ddp_find_unused_parameters_true:"),
        (DDPStrategy(start_method="spawn"), "--trainer.strategy ddp:"),
        ("fsdp", "whole model. Use ddp"),
        ("deepspeed_stage_2", "whole model. Use ddp"),
        ("dpp", "unknown"),
    ],
)
def test_what_cannot_work_is_refused_with_the_cure(asked, cure):
    with pytest.raises(InputError, match=cure):
        choose_strategy(asked, 2)


@pytest.mark.parametrize(
    ("variables", "devices", "cause"),
    [
        ("SLURM_NTASKS=1", 4, "--ntasks-per-node=4"),
        ("SLURM_NTASKS=2 SLURM_NTASKS_PER_NODE=2 SLURM_STEP_ID=0", 1, "SLURM runs 2 task(s)"),
        ("SLURM_NTASKS=2 SLURM_NTASKS_PER_NODE=1 SLURM_NNODES=2", 2, "does not match"),
        ("SLURM_NTASKS=2", 2, "--ntasks-per-node=2"),
        ("TORCHELASTIC_RUN_ID=a WORLD_SIZE=2", 1, "torchrun started 2 process(es)"),
    ],
)
def test_a_launcher_that_started_another_number(variables, devices, cause, monkeypatch, fails):
    for variable in variables.split():
        monkeypatch.setenv(*variable.split("="))
    assert cause in fails("train", "--config", TINY_CONFIG, f"--trainer.devices={devices}")


def test_one_task_with_several_gpus_says_that_it_uses_one(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "1")
    monkeypatch.setattr(torch.accelerator, "device_count", lambda: 4)
    with pytest.warns(UserWarning, match="one of the 4 GPUs is used"):
        devices, _ = fit_to_launcher({"accelerator": "cuda", "devices": "auto", "num_nodes": 1})
    assert devices == 1
