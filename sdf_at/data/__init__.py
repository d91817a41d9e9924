"""Data as batches of pixels in [0, 1]."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sdf_at.data._datamodule import ImageData

__all__ = ["ImageData"]


def __getattr__(name: str) -> object:
    # Lightning takes seconds to import, and evaluation needs only the readers.
    if name == "ImageData":
        from sdf_at.data._datamodule import ImageData

        return ImageData
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
