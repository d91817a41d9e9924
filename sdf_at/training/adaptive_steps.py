"""Give the adversary more steps when it falls behind a stronger attack."""

from dataclasses import dataclass

from sdf_at.evaluation import wilson_interval

# Of the images that the stronger attack fools, the adversary may miss this fraction. A fraction of
# those, and not of all images, means the same on an easy task as on a hard one.
_MOST_MISSED = 0.12
_MEMORY = 0.7  # Of earlier checks' counts, at each new one.
# Catastrophic overfitting: the adversary misses this fraction of all images.
_MISSED_IN_A_COLLAPSE = 0.35


@dataclass
class AdaptiveSteps:
    """`steps` is the adversary's present number. The others are running counts of images."""

    steps: int
    fooled: float = 0.0
    missed: float = 0.0

    def update(self, by_adversary: int, by_stronger: int, most: int) -> None:
        """Take in how many of a check's images each attack fooled."""
        self.fooled = _MEMORY * self.fooled + by_stronger
        self.missed = _MEMORY * self.missed + by_stronger - by_adversary
        missed, fooled = max(round(self.missed), 0), round(self.fooled)
        if missed and wilson_interval(missed, fooled)[0] > _MOST_MISSED and self.steps < most:
            self.steps, self.fooled, self.missed = min(max(2 * self.steps, 3), most), 0.0, 0.0


def has_collapsed(by_adversary: int, by_stronger: int, images: int) -> bool:
    missed = by_stronger - by_adversary
    return missed > 0 and wilson_interval(missed, images)[0] > _MISSED_IN_A_COLLAPSE
