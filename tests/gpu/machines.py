"""Where a test's body runs: on pretend GPUs, and under `pytest -m cuda` on real ones."""

from dataclasses import dataclass

import pytest
import torch

from tests.processes import Child, results_of_two_ranks


@dataclass(frozen=True)
class Machine:
    is_real: bool = False
    capability: tuple[int, int] = (8, 0)
    mps: bool = False

    def run(self, body, *arguments):
        return Child(self.start, body, *arguments).result()

    def run_two_ranks(self, body, *arguments):
        self.needs_two_gpus()
        return results_of_two_ranks(self.start, body, *arguments)

    def needs_two_gpus(self):
        if self.is_real and torch.cuda.device_count() < 2:
            pytest.skip("needs two GPUs")

    def needs_bf16(self):
        if self.is_real and not torch.cuda.is_bf16_supported(including_emulation=False):
            pytest.skip("needs a GPU with bf16")

    def start(self, body, *arguments):
        if not self.is_real:
            from tests.gpu import pretend, pretend_nccl

            pretend.install(capability=self.capability)
            pretend_nccl.install()
            pretend.STATE.mps = self.mps
        return body(*arguments)


PRETEND, REAL = Machine(), Machine(is_real=True)
BOTH = [pytest.param(PRETEND, id="pretend"), pytest.param(REAL, id="real", marks=pytest.mark.cuda)]
