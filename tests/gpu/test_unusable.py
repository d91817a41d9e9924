"""torch counts GPUs that it cannot use."""

import pytest
import torch

from sdf_at.cli import main
from tests.gpu.machines import PRETEND
from tests.helpers import TINY_CONFIG
from tests.processes import Child

OLD_DRIVER = "The NVIDIA driver on your system is too old (found version 12020). Please update"
OLD_GPU = "CUDA error: no kernel image is available for execution on the device\nSearch for"
FULL = "CUDA error: out of memory"
BUSY = "CUDA error: CUDA-capable device(s) is/are busy or unavailable"


def run_on(fault, command):
    from tests.gpu import pretend

    def fail(*arguments):
        raise RuntimeError(fault)

    pretend._check = fail
    if fault == OLD_DRIVER:
        torch.cuda._lazy_init = torch.cuda.get_device_capability = fail
    return main(command)


@pytest.mark.parametrize(
    ("name", "fault", "remedy"),
    [
        ("train", OLD_DRIVER, "cu126"),
        ("train", OLD_GPU, "cu126"),
        ("train", FULL, "CUDA_VISIBLE_DEVICES"),
        ("evaluate", OLD_DRIVER, "cu126"),
        ("evaluate", OLD_GPU, "cu126"),
        ("evaluate", BUSY, "CUDA_VISIBLE_DEVICES"),
    ],
)
def test_one_line_names_the_cause_and_its_remedy(name, fault, remedy, tmp_path):
    on_a_gpu = ["--config", TINY_CONFIG, "--trainer.accelerator=auto", "--mixed_precision=true"]
    command = [name, *(on_a_gpu if name == "train" else ["speednet-sdf"]), f"--output={tmp_path}"]
    child = Child(PRETEND.start, run_on, fault, command)
    assert child.result() == 2
    line = child.output.splitlines()[-1]
    assert line.startswith("error: torch") and fault[:40] in line and remedy in line
    assert ("cu126" in line) == (remedy == "cu126")
