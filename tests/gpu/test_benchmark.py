"""`python -m benchmarks.gpu`, at the size that it has on a CPU."""

import re

import pytest
import torch

from benchmarks import gpu


@pytest.mark.skipif(torch.cuda.is_available(), reason="on a GPU it takes minutes")
def test_it_writes_one_table_with_every_measurement(tmp_path):
    gpu.main(["--recipes", "speedrun-wrn-28-10", "--output", str(tmp_path / "machine.md")])
    rows = [
        line.strip("| ").split(" | ") for line in (tmp_path / "machine.md").read_text().splitlines()
    ]
    _, _, tests, step, *attacks = rows
    assert "not run" in tests[1] and "speedrun-wrn-28-10" in step[0]
    assert re.match(r"[\d.]+ s and [\d.]+ GB; \d+% of the [\d.]+ TFLOP/s", step[1])
    assert len(attacks) == 3 and all(float(result.split()[0]) > 0 for _, result in attacks)
