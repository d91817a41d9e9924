"""torch counts GPUs that its build cannot use."""

import pytest
import torch

from sdf_at.cli import main
from tests.gpu.machines import PRETEND
from tests.helpers import TINY_CONFIG
from tests.processes import Child

OLD_DRIVER = "The NVIDIA driver on your system is too old (found version 12020). Please update"
OLD_GPU = "CUDA error: no kernel image is available for execution on the device\nSearch for"


def run_on(fault, command):
    from tests.gpu import pretend

    def fail(*arguments):
        raise RuntimeError(fault)

    pretend._check = fail
    if fault == OLD_DRIVER:
        torch.cuda._lazy_init = torch.cuda.get_device_capability = fail
    return main(command)


@pytest.mark.parametrize("fault", [OLD_DRIVER, OLD_GPU], ids=["driver", "GPU"])
@pytest.mark.parametrize("name", ["train", "evaluate"])
def test_one_line_names_the_wheel(fault, name, tmp_path):
    on_a_gpu = ["--config", TINY_CONFIG, "--trainer.accelerator=auto", "--mixed_precision=true"]
    command = [name, *(on_a_gpu if name == "train" else ["speednet-sdf"]), f"--output={tmp_path}"]
    child = Child(PRETEND.start, run_on, fault, command)
    assert child.result() == 2
    line = child.output.splitlines()[-1]
    assert line.startswith("error: torch") and fault[:40] in line and "cu126" in line
