import os
from pathlib import Path

import pytest
import torch

from sdf_at.cli import main
from tests.helpers import TINY_CONFIG

os.environ["HF_HUB_OFFLINE"] = "1"  # It is read at import. No test may reach the real Hub.

SHARED = Path(__file__).parents[2] / "shared"
QUICK = tuple(
    f"tests/{start}"
    for start in (
        *("_core", "attacks", "cli", "data", "evaluation", "golden", "report", "training"),
        *("experiment/test_collapse", "experiment/test_final", "experiment/test_recipes"),
    )
)


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """`-m cuda` needs pytest alone, as a GPU's machine may have no other tool."""
    if config.option.markexpr == "cuda":
        return
    from hypothesis import settings

    settings.register_profile(
        "quick", derandomize=True, max_examples=25, deadline=None, database=None
    )
    settings.load_profile("quick")
    if config.option.numprocesses is None and not hasattr(config, "workerinput"):
        config.option.numprocesses, config.option.dist = 2, "loadfile"


def pytest_ignore_collect(collection_path, config):
    if config.option.markexpr == "cuda" and collection_path.suffix == ".py":
        has_marks = (
            collection_path.parent.name == "gpu" or "mark.cuda" in collection_path.read_text()
        )
        return None if has_marks else True
    return None


def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(QUICK):
            item.add_marker(pytest.mark.quick)
        if item.get_closest_marker("cuda") and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="needs a GPU"))


@pytest.fixture(scope="session", autouse=True)
def sealed_environment(tmp_path_factory):
    """No test sees the user's W&B account or writes to their caches. Each has one thread."""
    home = tmp_path_factory.mktemp("home")
    torch.set_num_threads(1)
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("WANDB_", "SLURM_"))]:
            patch.delenv(name)
        for name in ("NETRC", "WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR"):
            patch.setenv(name, str(home / name.lower()))
        patch.setenv("WANDB_ERROR_REPORTING", "false")
        patch.setenv("OMP_NUM_THREADS", "1")
        patch.setenv("PYTHONPATH", str(Path(__file__).parents[1]), prepend=os.pathsep)
        yield


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def short_autoattack(monkeypatch):
    """The library's attacks, with 10 of their 100 steps and 50 of Square's 5,000 queries."""
    from pyautoattack import AutoAttack

    run = AutoAttack.run_standard_evaluation

    def shortened(self, *arguments, **options):
        self.apgd.n_iter = self.apgd_targeted.n_iter = self.fab.n_iter = 10
        for apgd in (self.apgd, self.apgd_targeted):
            apgd.n_iter_2 = apgd.n_iter_min = 1  # Its schedule of step sizes.
        self.square.n_queries = 50
        return run(self, *arguments, **options)

    monkeypatch.setattr(AutoAttack, "run_standard_evaluation", shortened)


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "models").is_dir():
        pytest.skip("needs the reference models and data in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def cifar(shared):
    from benchmarks.subjects import cifar

    return cifar(shared / "data" / "cifar10", 64)


@pytest.fixture(scope="session")
def tiny_run(tmp_path_factory):
    """The folder of a finished run of the tiny config. Tests only read it."""
    folder = tmp_path_factory.mktemp("runs") / "tiny"
    assert main(["train", "--config", TINY_CONFIG, "--output", str(folder)]) == 0
    return folder


@pytest.fixture
def fails(capsys):
    """Run a command that must be refused, and return its message."""

    def run(*arguments, status=2):
        capsys.readouterr()
        assert main([str(argument) for argument in arguments]) == status
        message = capsys.readouterr().err
        assert "Traceback" not in message
        return message[message.index("error: ") :]

    return run
