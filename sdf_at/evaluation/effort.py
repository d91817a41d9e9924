"""Roughly how much work a measurement is. Only estimates of the time left use this."""

CURVATURE_PASSES = 30
# AutoAttack's members spend these on each survivor, and about half of the images survive.
_MEMBER_PASSES = {"apgd": 1000, "autoattack++": 4000, "sdf": 40, "auto": 300, "plus": 12_000}
_FULL_SUITE_PASSES = 5000
_UNBUDGETED_PASSES = 200


def suite_passes(suite: str) -> int:
    """Forward and backward passes for each image."""
    return _MEMBER_PASSES.get(suite, _FULL_SUITE_PASSES)


def attack_passes(attack: str) -> int:
    """Likewise, for a minimum-norm attack.

    >>> attack_passes("sdf-20")
    40
    """
    budget = attack.rpartition("-")[2]
    return 2 * int(budget) if budget.isdecimal() else _UNBUDGETED_PASSES
