"""torch counts GPUs that its build cannot use. Find that out first, and name the build that can."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from sdf_at._core.errors import InputError


def check_gpu_driver() -> None:
    """Takes no GPU's memory."""
    if torch.cuda.device_count():
        with _naming_the_build():
            torch.cuda.init()


def check_gpu(device: torch.device) -> None:
    """Only running a kernel shows that the build has some for this GPU."""
    if device.type == "cuda":
        with _naming_the_build():
            torch.zeros(1, device=device).add(1).item()


@contextmanager
def _naming_the_build() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        cause = str(error).strip().partition("\n")[0].partition(". ")[0]
        raise InputError(
            f"torch {torch.__version__} cannot use the GPU ({cause}). A driver before 580, or a "
            "GPU as old as the V100, needs the cu126 wheels of torch and torchvision: install "
            "them from the index that pytorch.org/get-started names, or give that index to ./run "
            "as SDF_AT_TORCH_INDEX. To go without a GPU, set the accelerator to cpu."
        ) from error
