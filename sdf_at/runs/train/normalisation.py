"""Work a new network's normalisation out from the training images."""

from lightning import LightningDataModule

from sdf_at.runs.train.examples import training_examples

_IMAGES, _DIGITS = 1000, 4
_LEAST_STD = 0.01  # A constant channel is left about as it is, and not blown up.


def channel_statistics(data: LightningDataModule) -> tuple[list[float], list[float]]:
    """Each channel's mean and standard deviation."""
    values = training_examples(data, _IMAGES)[0].transpose(0, 1).flatten(1)
    spread = values.std(1, correction=0)
    statistics = values.mean(1), spread.where(spread > _LEAST_STD, 1.0)
    mean, std = ([round(value, _DIGITS) for value in one.tolist()] for one in statistics)
    return mean, std
