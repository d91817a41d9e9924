from hypothesis import given, strategies as st

from sdf_at.attacks.steps.plan import plan_budget


@given(st.integers(1, 2000), st.integers(2, 1000), st.booleans(), st.none() | st.integers(1, 30))
def test_either_trajectory_spends_the_whole_budget(budget, classes, targeted, candidates):
    plan = plan_budget(budget, classes, targeted=targeted, candidates=candidates)
    assert plan.candidates + plan.smooth.steps == budget
    if plan.rough:
        assert plan.rough.steps == plan.smooth.steps - 1 and plan.rough.final_steps > 0


def test_training_budgets_have_no_rough_trajectory():
    assert [budget for budget in range(1, 12) if plan_budget(budget, 10).rough] == [10, 11]
