import numpy as np
import pytest
from scipy import special

from sdf_at.report.paper.significance import LEVEL, joint_p, over_seeds, paired_p


def simulated(random, seeds, images, seed_noise, image_noise, lead=0.0):
    """Images differ in difficulty and in which of two methods suits them, and seeds in luck."""
    difficulty = random.normal(0, 2, images)

    def method(count, shift):
        logits = difficulty + random.normal(0, image_noise, images) + shift
        chances = special.expit(logits + random.normal(0, seed_noise, (count, 1)))
        return random.random(chances.shape) < chances

    return method(seeds[0], lead), method(seeds[1], 0)


def winners(trials, *arguments, **options):
    random = np.random.default_rng(0)
    return np.mean(
        [joint_p(*simulated(random, *arguments, **options)) < LEVEL for _ in range(trials)]
    )


@pytest.mark.parametrize(
    ("seeds", "images", "seed_noise", "image_noise"),
    [((3, 3), 1000, 0.3, 0), ((10, 10), 300, 0.3, 2), ((1, 1), 200, 0, 1), ((2, 5), 500, 0.5, 0)],
)
def test_equal_methods_seldom_have_a_winner(seeds, images, seed_noise, image_noise):
    assert winners(300, seeds, images, seed_noise, image_noise) <= 0.07


def test_a_better_method_is_found():
    assert winners(50, (3, 3), 1000, 0.05, 0.5, lead=0.7) >= 0.9


def test_one_seed_each_is_mcnemar_s_exact_test():
    first = np.array([[True] * 8 + [False] + [True] * 50])
    second = np.array([[False] * 8 + [True] + [True] * 50])
    assert paired_p(first, second) == pytest.approx(2 * (1 + 9) / 2**9)


def test_seeds_that_agree_on_two_images_prove_nothing():
    right = np.ones((3, 2), bool)
    assert joint_p(right, ~right) == 0.5 and joint_p(right, right) == 1


def test_the_interval_over_seeds_is_welch_s():
    half = 2.776445 * np.sqrt(2 / 3)  # Student's t, for four degrees of freedom.
    assert over_seeds([4, 5, 6], [1, 2, 3])[:2] == pytest.approx((3 - half, 3 + half))
    half = 4.302653 / np.sqrt(3)
    assert over_seeds([5], [1, 2, 3])[:2] == pytest.approx((3 - half, 3 + half))
