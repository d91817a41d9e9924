"""Strategies and launchers: what works keeps the long timeout, and the rest is refused."""

import warnings
from datetime import timedelta
from types import SimpleNamespace

import pytest
import torch
from lightning.pytorch.strategies import DDPStrategy

from sdf_at import InputError
from sdf_at.experiment.distributed import WarnOfTooFewCores, choose_strategy, fit_to_launcher
from tests.helpers import TINY_CONFIG


@pytest.mark.parametrize(
    ("asked", "finds_unused"),
    [
        ("auto", False),
        ("ddp", False),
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
        ("SLURM_NTASKS=2 SLURM_NNODES=2 SLURM_STEP_ID=0", 2, "does not match"),
        ("SLURM_NTASKS=2", 2, "--ntasks-per-node=2"),
        ("SLURM_NTASKS=2 SLURM_NTASKS_PER_NODE=2", 2, "Put srun before the command"),
        ("SLURM_NTASKS=2 SLURM_NTASKS_PER_NODE=2 SLURM_STEP_ID=4294967290", 2, "Put srun before"),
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


def fit(monkeypatch, variables, gpus, devices="auto"):
    for variable in variables.split():
        monkeypatch.setenv(*f"SLURM_{variable}".split("="))
    monkeypatch.setattr(torch.accelerator, "device_count", lambda: gpus)
    options = {"accelerator": "cuda" if gpus else "cpu", "devices": devices, "num_nodes": 1}
    devices, (cluster,) = fit_to_launcher(options)
    return devices, cluster.world_size()


@pytest.mark.parametrize(
    ("variables", "gpus", "expected"),
    [
        ("NTASKS=8", 1, ("auto", 1)),
        ("NTASKS=4 STEP_ID=0", 4, (4, 4)),
        ("NTASKS=2 STEP_ID=3", 0, (2, 2)),
    ],
)
def test_jobs_that_count_their_tasks_with_n(variables, gpus, expected, monkeypatch):
    assert fit(monkeypatch, variables, gpus) == expected


@pytest.mark.parametrize("devices", ["auto", 4])
@pytest.mark.parametrize(
    ("variables", "cure"),
    [
        ("NTASKS=4 NTASKS_PER_NODE=4 GPUS_PER_TASK=1", "--gpus-per-node=4"),
        ("NTASKS=8", "--ntasks-per-node=1 --cpus-per-task=8"),
    ],
)
def test_tasks_that_see_one_gpu(variables, cure, devices, monkeypatch):
    with pytest.raises(InputError, match=cure):
        fit(monkeypatch, f"{variables} STEP_ID=0", 1, devices)


@pytest.mark.parametrize(("cores", "expected"), [("1", 1), ("2", 0)])
def test_one_warning_if_workers_outnumber_cores(cores, expected, monkeypatch):
    for name, value in {"JOB_ID": "7", "STEP_ID": "0", "CPUS_PER_TASK": cores}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    callback, trainer = WarnOfTooFewCores(), SimpleNamespace(is_global_zero=True, num_devices=1)
    callback.setup(trainer, None, "fit")
    with warnings.catch_warnings(record=True, action="always") as seen:
        for batch in torch.utils.data.DataLoader(range(4), num_workers=2):
            callback.on_train_batch_start(trainer, None, batch, 0)
    assert sum("--cpus-per-task=2, or lower" in str(one.message) for one in seen) == expected
