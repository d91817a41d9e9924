"""Data as batches of pixels in [0, 1]."""

from typing import TYPE_CHECKING

from sdf_at.data.batches import IndexedBatch as IndexedBatch, TrainingBatches as TrainingBatches
from sdf_at.data.class_order import are_among as are_among, in_model_order as in_model_order
from sdf_at.data.decoding import (
    Encoded as Encoded,
    decode as decode,
    is_channels_last as is_channels_last,
    load_image as load_image,
    without_alpha as without_alpha,
)
from sdf_at.data.description import (
    DataDescription as DataDescription,
    describe_data as describe_data,
)
from sdf_at.data.evaluation_split import (
    split_to_evaluate as split_to_evaluate,
)
from sdf_at.data.fingerprints import hashes_of as hashes_of, held_out_hashes as held_out_hashes
from sdf_at.data.holding_out import three_splits as three_splits
from sdf_at.data.image_set import ImageSet as ImageSet, Splits as Splits
from sdf_at.data.layout import (
    Layout as Layout,
    channel_notes as channel_notes,
    fit_batch as fit_batch,
    input_channels as input_channels,
)
from sdf_at.data.leaks import unseen_images as unseen_images
from sdf_at.data.readers.corruptions import read_corruptions as read_corruptions
from sdf_at.data.readers.recognition import read_splits as read_splits
from sdf_at.data.readers.robustbench_imagenet import (
    read_robustbench_imagenet as read_robustbench_imagenet,
)
from sdf_at.data.resuming import change_notes as change_notes
from sdf_at.data.sampling import (
    fixed_shuffle as fixed_shuffle,
    is_ordered as is_ordered,
    representative as representative,
    seem_sorted as seem_sorted,
)

if TYPE_CHECKING:
    from sdf_at.data.datamodule import ImageData

__all__ = ["ImageData"]


def __getattr__(name: str) -> object:
    # Lightning takes seconds to import, and evaluation needs only the readers.
    if name == "ImageData":
        from sdf_at.data.datamodule import ImageData

        return ImageData
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
