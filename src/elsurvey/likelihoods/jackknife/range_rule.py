"""The range rule for a whole parameter vector: every component of g must take both signs."""

import functools
from collections.abc import Callable

from elsurvey.engine.arrays import Floats, Ints, Mask, Matrices, select_unless_shared
from elsurvey.engine.conditioning import invert
from elsurvey.engine.equations import Equations
from elsurvey.engine.namespace import xp
from elsurvey.estimands.base import Problem
from elsurvey.runtime.batching import Batch
from elsurvey.runtime.steps import StepCost, run_step

# Takes each lane's sample and its θ − θ̂, and says whether θ is in range.
RangeRule = Callable[[Ints, Floats], Mask]
_COST = StepCost(per_number=5e-9, per_call=0, compiling=0.3)


def _in_range(equations: Equations, theta: Floats) -> Mask:
    return equations.in_range(theta)


def range_rule(problem: Problem, row_count: int) -> RangeRule | None:
    """Make the test of whether θ is in the problem's range. See "Range" in docs/method.md.

    There is none if a nuisance leaves g undetermined at a given θ. Nor is there if the estimand gives its own scores
    and no rule, since its `limits` then say it all.
    """
    has_nuisance = problem.size != problem.estimate.shape[1]
    if has_nuisance or (problem.in_range is None and problem.scores is not None):
        return None

    # Many fits never test a point, so these two are made at the first test.
    @functools.cache
    def to_coordinates() -> Matrices:
        return xp.nan_to_num(invert(problem.to_parameters))

    @functools.cache
    def equations() -> Batch:
        return Batch(problem.equations(), row_count * problem.size)

    def in_range(samples: Ints, change: Floats) -> Mask:
        """Test each lane's `change` θ − θ̂. The estimate itself is always in range."""
        points = xp.vecdot(select_unless_shared(to_coordinates(), samples), change[:, None, :])
        if problem.in_range is not None:
            is_inside = problem.in_range(samples, points)
        else:
            batch = equations()
            is_inside = run_step(
                _in_range, batch, samples, points, cost=_COST, needs_autodiff=batch.data.needs_autodiff
            )
        is_estimate = ~change.any(axis=1)
        return is_inside | is_estimate

    return in_range
