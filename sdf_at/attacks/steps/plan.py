"""How budgeted SDF spends its backward passes."""

from dataclasses import dataclass

from sdf_at._core.norms import NORMS, NormName

_MOST_CANDIDATES_ON_A_SMALL_BUDGET, _MOST_CANDIDATES = 3, 9
_LEAST_BUDGET_TO_RESTART, _LEAST_BUDGET_FOR_FOUR_RESTARTS = 15, 60
# Smaller budgets are for training. They are too short to explore, and have to be quick.
_LEAST_BUDGET_TO_ADAPT = 10
_MOST_ROUGH_RESTARTS, _FRACTION_OF_ROUGH_STEPS_IN_RESTARTS = 7, 0.82


@dataclass(frozen=True)
class Schedule:
    """Short restarts from the image, then a longer trajectory from the best one's end."""

    restarts: int
    steps_per_restart: int
    final_steps: int

    @classmethod
    def of(cls, steps: int, restarts: int, steps_per_restart: int) -> "Schedule":
        """The final trajectory gets what the restarts leave. One restart alone is dropped."""
        if restarts < 2:
            return cls(0, 0, steps)
        return cls(restarts, steps_per_restart, steps - restarts * steps_per_restart)

    @property
    def steps(self) -> int:
        return self.restarts * self.steps_per_restart + self.final_steps


@dataclass(frozen=True)
class Plan:
    """Each image compares `candidates` boundaries, and then follows one of the two schedules.

    The first smooth step shows which, so `rough` is a step shorter. Without it, all are smooth.
    """

    candidates: int
    smooth: Schedule
    rough: Schedule | None


def plan_budget(
    budget: int,
    classes: int,
    norm: NormName = "l2",
    targeted: bool = False,
    candidates: int | None = None,
) -> Plan:
    """Divide a budget of backward passes. `candidates` overrides how many boundaries are compared.

    >>> for budget in (3, 10, 20, 100):
    ...     plan = plan_budget(budget, classes=10)
    ...     print(plan.candidates, plan.smooth, plan.rough, sep="\\n  ")
    1
      Schedule(restarts=0, steps_per_restart=0, final_steps=2)
      None
    3
      Schedule(restarts=0, steps_per_restart=0, final_steps=7)
      Schedule(restarts=0, steps_per_restart=0, final_steps=6)
    3
      Schedule(restarts=3, steps_per_restart=2, final_steps=11)
      Schedule(restarts=0, steps_per_restart=0, final_steps=16)
    9
      Schedule(restarts=4, steps_per_restart=10, final_steps=51)
      Schedule(restarts=3, steps_per_restart=24, final_steps=18)
    """
    candidates = 1 if targeted else min(candidate_count(budget, candidates), classes - 1)
    steps = budget - candidates
    adapts = budget >= _LEAST_BUDGET_TO_ADAPT and steps > 1
    rough = _rough_schedule(steps - 1, 1 if targeted else classes, norm) if adapts else None
    return Plan(candidates, _smooth_schedule(budget, steps, candidates), rough)


def sparse_schedule(plan: Plan, classes: int, norm: NormName, targeted: bool) -> Schedule:
    """In a sparse norm, all the steps go to the rough trajectory."""
    return _rough_schedule(plan.smooth.steps, 1 if targeted else classes, norm)


def candidate_count(budget: int, wanted: int | None) -> int:
    """A third of a small budget goes on comparing candidate classes, and a tenth of a large one."""
    of_a_small_budget = min(budget // 3, _MOST_CANDIDATES_ON_A_SMALL_BUDGET)
    of_a_large_budget = min(budget // 10, _MOST_CANDIDATES)
    return min(wanted or max(of_a_small_budget, of_a_large_budget, 1), budget)


def most_restarts(budget: int) -> int:
    """How many of the nearest boundaries are kept, for restarts to begin from."""
    if budget < _LEAST_BUDGET_TO_RESTART:
        return 1
    return 3 if budget < _LEAST_BUDGET_FOR_FOUR_RESTARTS else 4


def _smooth_schedule(budget: int, steps: int, candidates: int) -> Schedule:
    steps_per_restart = max(budget // 10, 2)
    restarts_in_half_the_steps = steps // 2 // steps_per_restart
    restarts = min(most_restarts(budget), candidates, restarts_in_half_the_steps)
    return Schedule.of(steps, restarts, steps_per_restart)


def _rough_schedule(steps: int, most: int, norm: NormName) -> Schedule:
    """There is a use for one restart a class, and one more that stays inside the best distance."""
    spent = int(_FRACTION_OF_ROUGH_STEPS_IN_RESTARTS * steps)
    affordable = spent // NORMS[norm].tuning.steps_per_restart
    restarts = min(affordable, _MOST_ROUGH_RESTARTS, most)
    return Schedule.of(steps, restarts, spent // max(restarts, 1))
