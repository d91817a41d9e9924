"""A library is imported only for its feature, and a missing one is named before the work."""

import subprocess
import sys

import pytest

from tests.helpers import TINY_CONFIG

SCRIPT = """
import sys
sys.modules["wandb"] = sys.modules["wandb_workspaces"] = None
from sdf_at.cli import main
short = ["--model.clean.epochs=1", "--model.adversarial.epochs=1", "--data.train_samples=32"]
train = ["train", "--config", sys.argv[1], *short]
assert main([*train, "--print_config", "--wandb.mode=auto", "--wandb.project=mine"]) == 0
assert main([*train, "--output=refused", "--wandb.mode=auto"]) == 2
assert main(["dashboard"]) == 2
assert main([*train, "--output=run"]) == 0
sys.modules["matplotlib"] = sys.modules["jinja2"] = None
assert main(["compare", "run"]) == 0
"""


def test_a_run_needs_no_wandb_and_a_table_no_charts(tmp_path):
    command = [sys.executable, "-c", SCRIPT, TINY_CONFIG]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "--wandb.mode disabled" in done.stderr and not (tmp_path / "refused").exists()


def test_the_reports_import_no_library_that_only_a_feature_needs():
    script = "import sys, sdf_at.report.compare.paper; print(*sys.modules)"
    imported = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "torch" in imported and not {"wandb", "matplotlib", "jinja2"} & {*imported}


@pytest.mark.parametrize("library", ["matplotlib", "jinja2"])
@pytest.mark.parametrize("command", ["train", "evaluate", "compare"])
def test_a_page_s_library_is_named_first(command, library, tiny_run, tmp_path, monkeypatch, fails):
    monkeypatch.setitem(sys.modules, library, None)
    subject = f"--config={TINY_CONFIG}" if command == "train" else tiny_run
    assert f"pip install {library}" in fails(command, subject, "--output", tmp_path / "new")
    assert not (tmp_path / "new").exists()
