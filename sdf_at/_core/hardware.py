"""What the hardware can do."""

import torch


def native_half_precision(device_type: str) -> tuple[torch.dtype, ...]:
    """The 16-bit types that it has instructions for, best first. Emulating one is slower."""
    if device_type == "cpu":
        native = torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()  # noqa: SLF001
        return (torch.bfloat16,) if native else ()
    is_cuda = device_type == "cuda" and torch.cuda.is_available()
    if not is_cuda or torch.cuda.get_device_capability() < (7, 0):
        return ()
    has_bf16 = torch.cuda.is_bf16_supported(including_emulation=False)
    return (torch.bfloat16, torch.float16) if has_bf16 else (torch.float16,)
