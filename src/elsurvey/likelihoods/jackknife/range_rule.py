"""The range rule for a whole parameter vector: every component of g must take both signs."""

import functools
from collections.abc import Callable

from elsurvey.engine.arrays import Floats, Ints, Mask, select
from elsurvey.engine.conditioning import invert
from elsurvey.engine.equations import Equations
from elsurvey.engine.namespace import xp
from elsurvey.estimands.base import Problem
from elsurvey.runtime.batching import Batch
from elsurvey.runtime.steps import StepCost, run_step

RangeRule = Callable[[Ints, Floats], Mask]
_COST = StepCost(per_number=5e-9, per_call=0, compiling=0.3)


def _in_range(equations: Equations, theta: Floats) -> Mask:
    return equations.in_range(theta)


def range_rule(problem: Problem, rows: int) -> RangeRule | None:
    """A test of θ − θ̂ in given samples. None where `limits` say it all, or where a nuisance leaves g undetermined."""
    if problem.size != problem.estimate.shape[1] or (problem.in_range is None and problem.scores is not None):
        return None
    inverse = functools.cache(lambda: xp.nan_to_num(invert(problem.to_parameters)))
    batch = functools.cache(lambda: Batch(problem.equations(), rows * problem.size))

    def in_range(samples: Ints, change: Floats) -> Mask:
        points = xp.vecdot(select(inverse(), samples), change[:, None, :])
        if problem.in_range is not None:
            found = problem.in_range(samples, points)
        else:
            needs_autodiff = batch().data.needs_autodiff
            found = run_step(_in_range, batch(), samples, points, cost=_COST, needs_autodiff=needs_autodiff)
        return found | ~change.any(axis=1)

    return in_range
