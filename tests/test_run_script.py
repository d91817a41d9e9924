"""A copy of ./run, with a Python that only notes what it is asked to do."""

import os
import shutil
import subprocess

from tests.helpers import ROOT

PYTHON = """#!/bin/sh
[ "$2" = venv ] && mkdir -p "$3/bin" && cp "$PYTHON" "$3/bin/python"
[ "$2" = pip ] && echo "$@" >> calls
exit 0
"""


def test_torch_comes_from_the_given_index_once(tmp_path):
    for name in ("run", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path)
    (python := tmp_path / "python").write_text(PYTHON)
    python.chmod(0o755)

    def pip_calls(**variables):
        (tmp_path / "calls").write_text("")
        variables |= {"PATH": os.environ["PATH"], "PYTHON": str(python)}
        subprocess.run([tmp_path / "run", "true"], cwd=tmp_path, env=variables, check=True)
        return (tmp_path / "calls").read_text().splitlines()

    assert len(pip_calls()) == 1
    first, second = pip_calls(SDF_AT_TORCH_INDEX="file:///wheels")
    assert first.endswith("--index-url file:///wheels torch torchvision") and "editable" in second
    assert pip_calls(SDF_AT_TORCH_INDEX="file:///wheels") == pip_calls() == []
