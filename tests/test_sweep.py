import pytest
import sweep


@pytest.mark.filterwarnings("ignore::elsurvey.ElsurveyWarning")
def test_awkward_problems_meet_their_optimality_conditions():
    kinds = ("mean", "total", "ratio", "quantile")
    outcomes = [sweep.check(seed, kinds, clustered=True, stratified=False) for seed in range(160)]
    assert not [outcome for outcome in outcomes if "not_converged" in outcome]
    assert {"mean: converged", "quantile: converged", "ratio: unbounded", "total: converged"} <= set(outcomes)
