"""How budgeted SDF spends its backward passes."""

from dataclasses import dataclass

from sdf_at._core.norms import NORMS, NormName

_MOST_RIVALS_ON_A_SMALL_BUDGET, _MOST_RIVALS = 3, 9
_LEAST_BUDGET_TO_RACE, _LEAST_BUDGET_FOR_FOUR_RACERS = 15, 60
# Smaller budgets are for training. They are too short to explore, and have to be quick.
_LEAST_BUDGET_TO_ADAPT = 10
_MOST_ROUGH_RACERS, _SHARE_OF_ROUGH_STEPS_IN_THE_RACE = 7, 0.82


@dataclass(frozen=True)
class Schedule:
    """A race between short walks from the image, then a longer walk from the winner's end."""

    racers: int
    steps_per_racer: int
    final_steps: int

    @classmethod
    def of(cls, steps: int, racers: int, steps_per_racer: int) -> "Schedule":
        """The final walk gets what the race leaves. One racer is no race."""
        if racers < 2:
            return cls(0, 0, steps)
        return cls(racers, steps_per_racer, steps - racers * steps_per_racer)

    @property
    def steps(self) -> int:
        return self.racers * self.steps_per_racer + self.final_steps


@dataclass(frozen=True)
class Plan:
    """Each image compares `rivals` boundaries, and then follows one of the two schedules.

    The first smooth step shows which, so `rough` is a step shorter. Without it, all are smooth.
    """

    rivals: int
    smooth: Schedule
    rough: Schedule | None


def plan_budget(
    budget: int,
    classes: int,
    *,
    norm: NormName = "l2",
    targeted: bool = False,
    rivals: int | None = None,
) -> Plan:
    """Divide a budget of backward passes. `rivals` overrides how many boundaries are compared.

    >>> for budget in (3, 10, 20, 100):
    ...     plan = plan_budget(budget, classes=10)
    ...     print(plan.rivals, plan.smooth, plan.rough, sep="\\n  ")
    1
      Schedule(racers=0, steps_per_racer=0, final_steps=2)
      None
    3
      Schedule(racers=0, steps_per_racer=0, final_steps=7)
      Schedule(racers=0, steps_per_racer=0, final_steps=6)
    3
      Schedule(racers=3, steps_per_racer=2, final_steps=11)
      Schedule(racers=0, steps_per_racer=0, final_steps=16)
    9
      Schedule(racers=4, steps_per_racer=10, final_steps=51)
      Schedule(racers=3, steps_per_racer=24, final_steps=18)
    """
    rivals = 1 if targeted else min(rivals_to_compare(budget, rivals), classes - 1)
    steps = budget - rivals
    adapts = budget >= _LEAST_BUDGET_TO_ADAPT and steps > 1
    rough = _rough_schedule(steps - 1, 1 if targeted else classes - 1, norm) if adapts else None
    return Plan(rivals, _smooth_schedule(budget, steps, rivals), rough)


def rivals_to_compare(budget: int, wanted: int | None) -> int:
    """A third of a small budget goes on comparing rivals, and a tenth of a large one."""
    of_a_small_budget = min(budget // 3, _MOST_RIVALS_ON_A_SMALL_BUDGET)
    of_a_large_budget = min(budget // 10, _MOST_RIVALS)
    return min(wanted or max(of_a_small_budget, of_a_large_budget, 1), budget)


def most_racers(budget: int) -> int:
    """How many of the nearest boundaries are kept, for a race to start from."""
    if budget < _LEAST_BUDGET_TO_RACE:
        return 1
    return 3 if budget < _LEAST_BUDGET_FOR_FOUR_RACERS else 4


def _smooth_schedule(budget: int, steps: int, rivals: int) -> Schedule:
    steps_per_racer = max(budget // 10, 2)
    racers_in_half_the_steps = steps // 2 // steps_per_racer
    racers = min(most_racers(budget), rivals, racers_in_half_the_steps)
    return Schedule.of(steps, racers, steps_per_racer)


def _rough_schedule(steps: int, classes_to_reach: int, norm: NormName) -> Schedule:
    race = int(_SHARE_OF_ROUGH_STEPS_IN_THE_RACE * steps)
    racers = min(race // NORMS[norm].tuning.steps_per_restart, _MOST_ROUGH_RACERS, classes_to_reach)
    return Schedule.of(steps, racers, race // max(racers, 1))
