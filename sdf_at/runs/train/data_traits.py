"""What a sample of the training images shows of the task."""

import math

from torch import Tensor
from torch.nn import functional

from sdf_at._core.threat import ThreatModel

_THUMBNAIL_SIDE = 32
_MOST_BACKGROUND_IN_A_PHOTO = 0.4
# Where mirror images belong to the data, each is further from its class half of the time.
_MOST_FURTHER_WHEN_MIRRORED, _STANDARD_ERRORS = 0.53, 2
_QUERIES, _MOST_OVERLAPPING = 48, 0.5


def are_drawn(images: Tensor) -> bool:
    """Whether much of each image is one plain background, as in digits, text or scans."""
    return float(_background_fraction(images).median()) > _MOST_BACKGROUND_IN_A_PHOTO


def _background_fraction(images: Tensor) -> Tensor:
    levels = (images.mean(1).flatten(1) * 63).round()
    return (levels == levels.mode(1, keepdim=True).values).float().mean(1)


def keep_their_class_when_flipped(images: Tensor, labels: Tensor) -> bool:
    """Whether an image's mirror image lies as near to the others of its class as it does itself."""
    height, width = (min(side, _THUMBNAIL_SIDE) for side in images.shape[2:])
    small = functional.adaptive_avg_pool2d(images, (height, width))
    small = small - small.mean((1, 2, 3), keepdim=True)
    plain, mirrored = (functional.normalize(one.flatten(1)) for one in (small, small.flip(3)))
    others = (labels[:, None] == labels).fill_diagonal_(False)
    own, flipped = ((one @ plain.T).where(others, -math.inf).amax(1) for one in (plain, mirrored))
    further = (flipped < own)[others.any(1)].float()
    if len(further) < _QUERIES:
        return False  # Leaving flips out costs a little. Flipping text costs a lot.
    allowed = _MOST_FURTHER_WHEN_MIRRORED + _STANDARD_ERRORS * 0.5 / math.sqrt(len(further))
    return float(further.mean()) < allowed


def radius_warnings(images: Tensor, labels: Tensor, threat: ThreatModel) -> list[str]:
    """Two images of different classes that lie within two radii cannot both be robust."""
    rows, overlapping = images.flatten(1), []
    for row, label in zip(rows[:_QUERIES], labels, strict=False):
        distances = threat.geometry.for_shape(images.shape[1:]).length(rows[labels != label] - row)
        overlapping.append(bool((distances <= 2 * threat.radius).any()))
    if (fraction := sum(overlapping) / len(overlapping)) <= _MOST_OVERLAPPING:
        return []
    return [
        f"The threat model {threat} is too large for this data: it lets {fraction:.0%} of the "
        "images that were tried meet an image of another class, so no model can be robust on "
        "both. Expect a model that gives one answer. Radii are for pixels in [0, 1]."
    ]
