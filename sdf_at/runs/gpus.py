"""torch counts GPUs that it cannot use. Find that out first, and name the cause."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from sdf_at._core.errors import InputError

_OTHER_BUILD = (
    "A driver before 580, or a GPU as old as the V100, needs the cu126 wheels of torch and "
    "torchvision: install them from the index that pytorch.org/get-started names, or give that "
    "index to ./run as SDF_AT_TORCH_INDEX."
)
OTHER_GPU = "See its processes in nvidia-smi, or choose another with CUDA_VISIBLE_DEVICES."
_REMEDIES = {  # By words in CUDA's errors.
    "out of memory": f"Its memory is full. {OTHER_GPU}",
    "busy or unavailable": f"Another process holds it. {OTHER_GPU}",
    "too old": _OTHER_BUILD,
    "driver version is insufficient": _OTHER_BUILD,
    "no kernel image": _OTHER_BUILD,
}


def check_gpu_driver() -> None:
    """Takes no GPU's memory."""
    if torch.cuda.device_count():
        with _naming_the_cause():
            torch.cuda.init()


def check_gpu(device: torch.device) -> None:
    """Only running a kernel shows that the build has some for this GPU."""
    if device.type == "cuda":
        with _naming_the_cause():
            torch.zeros(1, device=device).add(1).item()


@contextmanager
def _naming_the_cause() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        cause = str(error).strip().partition("\n")[0].partition(". ")[0]
        remedies = (text for words, text in _REMEDIES.items() if words in str(error))
        raise InputError(
            f"torch {torch.__version__} cannot use the GPU ({cause}). "
            f"{next(remedies, 'See its state in nvidia-smi.')} "
            "To go without a GPU, set the accelerator to cpu."
        ) from error
