"""How often `compare` finds a real difference between two simulated methods."""

from typing import NamedTuple

import numpy as np
from scipy import special

from sdf_at.report.significance import LEVEL, Outcomes, joint_p, paired_p


class Methods(NamedTuple):
    """Each image has a difficulty, and suits one method better; each seed has its luck.

    The noises and the first method's `lead` are in logits of an image's chance to be right.
    """

    seeds: tuple[int, int]
    images: int
    seed_noise: float
    image_noise: float
    lead: float = 0.0

    def draw(self, random: np.random.Generator) -> list[Outcomes]:
        difficulty, outcomes = random.normal(0, 2, self.images), []
        for seeds, lead in zip(self.seeds, (self.lead, 0), strict=True):
            logits = difficulty + random.normal(lead, self.image_noise, self.images)
            chances = special.expit(logits + random.normal(0, self.seed_noise, (seeds, 1)))
            outcomes.append(random.random(chances.shape) < chances)
        return outcomes

    def trials(self, count: int) -> list[list[Outcomes]]:
        random = np.random.default_rng(0)
        return [self.draw(random) for _ in range(count)]


CASES = [
    Methods((1, 1), 200, 0, 1),
    Methods((2, 2), 1000, 0.3, 1),
    Methods((3, 3), 1000, 0, 0),
    Methods((3, 3), 1000, 0.3, 0),
    Methods((3, 3), 1000, 0.1, 2),
    Methods((2, 5), 1000, 0.5, 0),
    Methods((10, 10), 300, 0.3, 2),
    Methods((3, 3), 1000, 0.05, 0.5, lead=0.5),
]

if __name__ == "__main__":
    for methods in CASES:
        trials = methods.trials(2000)
        gain = np.mean([first.mean() - second.mean() for first, second in trials])
        overall, paired = (
            np.mean([p(*one) < LEVEL for one in trials]) for p in (joint_p, paired_p)
        )
        print(f"{methods}: {gain:+.1%}; real in {overall:.1%}, over images alone {paired:.1%}")
