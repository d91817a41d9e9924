import numpy as np
import pytest

from benchmarks.equal_methods import CASES
from sdf_at.report.significance import LEVEL, joint_p, over_seeds, paired_p


@pytest.mark.parametrize("methods", CASES, ids=str)
def test_equal_methods_seldom_have_a_winner_and_a_better_one_is_found(methods):
    found = np.mean([joint_p(*outcomes) < LEVEL for outcomes in methods.trials(200)])
    assert found > 0.7 if methods.lead else found <= 0.07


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
