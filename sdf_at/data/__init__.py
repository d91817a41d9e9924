"""Data as batches of pixels in [0, 1]."""

from typing import TYPE_CHECKING

from sdf_at.data.arrays import is_channels_last as is_channels_last
from sdf_at.data.batches import IndexedBatch as IndexedBatch, TrainingBatches as TrainingBatches
from sdf_at.data.class_order import in_model_order as in_model_order
from sdf_at.data.decoding import decode as decode, load_image as load_image
from sdf_at.data.description import (
    DataDescription as DataDescription,
    as_sequence as as_sequence,
    describe_data as describe_data,
)
from sdf_at.data.fingerprints import held_out_hashes as held_out_hashes
from sdf_at.data.image_set import ImageSet as ImageSet, Splits as Splits
from sdf_at.data.layout import (
    Layout as Layout,
    channel_notes as channel_notes,
    input_channels as input_channels,
)
from sdf_at.data.readers.recognition import read_splits as read_splits
from sdf_at.data.sampling import (
    fixed_shuffle as fixed_shuffle,
    is_ordered as is_ordered,
    seem_sorted as seem_sorted,
)
from sdf_at.data.stated import Stated as Stated
from sdf_at.data.stores import Encoded as Encoded

if TYPE_CHECKING:
    from sdf_at.data.datamodule import ImageData

__all__ = ["ImageData"]


def __getattr__(name: str) -> object:
    # Lightning takes seconds to import, and evaluation needs only the readers.
    if name == "ImageData":
        from sdf_at.data.datamodule import ImageData

        return ImageData
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
