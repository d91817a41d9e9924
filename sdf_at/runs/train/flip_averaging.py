"""Keep a model from averaging over mirror images in data whose classes they may change."""

from lightning import LightningDataModule

from sdf_at._core.errors import InputError
from sdf_at.data import ImageData
from sdf_at.models import Classifier, flip_averaging_parts


def settle_flip_averaging(
    model: Classifier, data: LightningDataModule, is_chosen: bool
) -> list[str]:
    """`is_chosen` is false for a setting that came with a source, and was made for other data."""
    flips = data.flip if isinstance(data, ImageData) else None
    if flips or not flip_averaging_parts(model) or (is_chosen and flips is None):
        return []
    if is_chosen:
        key = "model.mirror" if model.mirror else "model.network.mirror"
        raise InputError(
            "The network averages over mirror images, which it never trains on, as data.flip "
            f"is off. Give --{key} false or --data.flip true."
        )
    model.stop_flip_averaging()
    cause = "your DataModule may not train on them" if flips is None else "data.flip is off"
    return [f"The model no longer averages over mirror images, as {cause}."]
