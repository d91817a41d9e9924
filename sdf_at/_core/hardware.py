"""What the hardware can do."""

# torch has no public way to ask this of a CPU.
# ruff: noqa: SLF001
import torch

MIXED_PRECISIONS = {"bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}  # Lightning's names.


def native_half_precision(device_type: str) -> tuple[torch.dtype, ...]:
    """The 16-bit types that it has instructions for, best first. Emulating one is slower."""
    if device_type == "cpu":
        native = torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()
        # Without oneDNN, or where that is held to older instructions, torch does not use them.
        native = native and torch.backends.mkldnn.is_available()
        return (torch.bfloat16,) if native and torch.ops.mkldnn._is_mkldnn_bf16_supported() else ()
    is_cuda = device_type == "cuda" and torch.cuda.is_available()
    if not is_cuda or torch.cuda.get_device_capability() < (7, 0):
        return ()
    has_bf16 = torch.cuda.is_bf16_supported(including_emulation=False)
    return (torch.bfloat16, torch.float16) if has_bf16 else (torch.float16,)
