"""Keep a model from averaging over mirror images in data whose classes they may change."""

from dataclasses import replace

from lightning import LightningDataModule

from sdf_at._core.errors import InputError
from sdf_at.data import ImageData
from sdf_at.models import Classifier, SpeedNet, describe


def settle_mirroring(model: Classifier, data: LightningDataModule, is_chosen: bool) -> list[str]:
    """`is_chosen` is false for a setting that came with a source, and was made for other data."""
    network, flips = model.network, data.flip if isinstance(data, ImageData) else None
    if flips or not (isinstance(network, SpeedNet) and network.mirror):
        return []
    if is_chosen:
        if flips is None:
            return []
        raise InputError(
            "The network averages over mirror images, which it never trains on, as data.flip "
            "is off. Give --model.network.mirror false or --data.flip true."
        )
    network.mirror = network.init_args["mirror"] = False
    model.card = replace(model.card, architecture=describe(network))
    cause = "your DataModule may not train on them" if flips is None else "data.flip is off"
    return [f"The model no longer averages over mirror images, as {cause}."]
