"""`pytest -m cuda` is what a GPU's machine runs first, with no other tool installed."""

import subprocess
import sys

from tests.helpers import ROOT

WITH_PYTEST_ALONE = """
import sys, pytest
sys.modules.update(dict.fromkeys(["hypothesis", "importlinter", "xdist"]))
sys.exit(pytest.main(["-m", "cuda", "--collect-only", "-q", "--disable-plugin-autoload"]))
"""


def test_the_cuda_tests_are_found_with_pytest_alone():
    found = subprocess.check_output([sys.executable, "-c", WITH_PYTEST_ALONE], cwd=ROOT, text=True)
    assert "test_the_default_recipe" in found and "tests/attacks/" in found
