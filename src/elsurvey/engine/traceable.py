"""The engine's public functions, for callers' own `jit`, `vmap` and `grad`."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from elsurvey.engine.arrays import divide, require_float64
from elsurvey.engine.columns import Dual, Units, tilt
from elsurvey.engine.dual import differentiable_solve
from elsurvey.engine.settings import standard_promotion
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, checked_keywords

# The number of times that `crossing` doubles its step or halves its bracket.
_SEARCH_ROUNDS = 60
# A deviance this close to the threshold has crossed it smoothly, and not by a jump.
_ON_THRESHOLD = 1e-6


class Solution(NamedTuple):
    """One solved empirical likelihood problem, as `solve` returns it.

    Attributes
    ----------
    deviance : jax.Array
        The scalar r. It is infinite outside the hull, where no positive masses meet the constraints, and NaN if the
        solve failed.
    adjustment : jax.Array
        1 / (1 + η'u) for each unit, of shape (n,): the factor that turns its weight into its mass. It is NaN unless the
        solve converged.
    multiplier : jax.Array
        η for the data columns, of shape (k,).
    status : jax.Array
        A `Status` code.

    Examples
    --------
    >>> import elsurvey as els
    >>> import jax
    >>> import numpy as np
    >>> with jax.enable_x64():
    ...     solution = jax.jit(els.engine.solve)(np.array([-1.0, 3.0]))
    >>> np.asarray(solution.adjustment).round(2)
    array([1.5, 0.5])
    >>> print(els.Status(int(solution.status)))
    converged
    """

    deviance: jax.Array
    adjustment: jax.Array
    multiplier: jax.Array
    status: jax.Array


@checked_keywords
@standard_promotion()
def solve(
    terms: Any,
    *,
    target: Any = None,
    strata: Any = None,
    n_strata: int | None = None,
    q: Any = 1.0,
    s: Any = None,
    a: Any = 1.0,
) -> Solution:
    """Solve one empirical likelihood problem, given each unit's weighted estimating function.

    With the defaults the deviance is Owen's statistic for the hypothesis that the terms have mean zero. Small strata
    are not pooled here. Derivatives in any float argument come from the implicit function theorem. Call it under
    `jax.enable_x64()`, and use `jax.vmap` for a batch.

    Parameters
    ----------
    terms : array_like
        t, each unit's weighted estimating function, with shape (n,) or (n, k).
    target : array_like, optional
        d, with k entries. By default it is the sum of the terms.
    strata : array_like of int, optional
        Each unit's stratum, as a code from 0 to `n_strata` − 1. By default there is one stratum.
    n_strata : int, optional
        The number of strata, which must be given with `strata`. Under `jit` it cannot be a traced value.
    q : float or array_like, default 1.0
        Each unit's factor on its term: 1 for sampling with replacement, and √(1 − π) without.
    s : float or array_like, optional
        Each unit's entry in its stratum's sample-size constraint. By default it is `q`.
    a : float or array_like, default 1.0
        Each unit's share of the likelihood. A unit with a = 0 is padding, and its terms are ignored.

    Returns
    -------
    Solution
        The deviance, each unit's adjustment, the multiplier and a status. Values that are not finite, a negative `a`
        and a stratum out of range give the status `INVALID_INPUT` and a deviance of NaN.

    Notes
    -----
    The deviance is::

        r = 2 max over η of  η'd + Σ aᵢ [ log(1 + η'uᵢ) − η'uᵢ ]

    where uᵢ = (sᵢ in the column of unit i's stratum, qᵢ tᵢ) / aᵢ, and d is zero in the strata's columns.

    References
    ----------
    Owen, A. B. (2001). Empirical Likelihood. Chapman & Hall/CRC.

    Berger, Y. G. and De La Riva Torres, O. A unified theory of empirical likelihood confidence intervals for survey
    data with unequal probabilities and non negligible sampling fractions.

    Examples
    --------
    Test whether five values have the mean 3.

    >>> import elsurvey as els
    >>> import jax
    >>> import numpy as np
    >>> y = np.array([1.0, 2.0, 4.0, 5.0, 9.0])
    >>> with jax.enable_x64():
    ...     solution = jax.jit(els.engine.solve)(y - 3)
    >>> round(float(solution.deviance), 3)
    1.154
    >>> np.asarray(solution.adjustment).round(2)
    array([1.77, 1.28, 0.82, 0.7 , 0.43])
    """
    require_float64()
    terms = jnp.asarray(terms, float)
    if terms.ndim not in (1, 2):
        raise ElsurveyError(f"terms must have shape (n,) or (n, k), not {terms.shape}. Use jax.vmap for a batch.")
    if (strata is None) != (n_strata is None):
        raise ElsurveyError("Give strata and n_strata together: under jit the number of strata must be known.")
    if s is None:
        s = q

    columns = terms.reshape(len(terms), -1).T
    for_each_unit = jnp.ones(len(terms))
    share = a * for_each_unit
    q = q * for_each_unit
    s = s * for_each_unit
    columns = jnp.where(share[None] == 0, 0, columns)
    if target is None:
        target = columns.sum(axis=1)
    target = jnp.asarray(target, float).reshape(len(columns))

    # Traced values cannot be refused by an exception, so invalid input gets a status.
    is_valid = jnp.isfinite(columns).all() & jnp.isfinite(target).all() & jnp.isfinite(q + s).all()
    inverse_share = divide(1, share)
    is_valid &= (share >= 0).all()
    if n_strata is not None:
        strata = jnp.asarray(strata, jnp.int32)
        is_valid &= ((strata >= 0) & (strata < n_strata)).all()
        strata = jnp.clip(strata, 0, n_strata - 1)

    units = Units(share, size=s * inverse_share, group=strata, groups=n_strata or 1)
    dual = Dual(units, blocks=(columns * (q * inverse_share)[None],), target=target)
    solved = differentiable_solve(dual)

    status = jnp.where(is_valid, solved.status, Status.INVALID_INPUT.value)
    adjustment = jnp.where(status == Status.CONVERGED.value, 1 / (1 + tilt(dual, solved.multiplier)), jnp.nan)
    return Solution(
        deviance=jnp.where(is_valid, solved.deviance, jnp.nan),
        adjustment=adjustment,
        multiplier=cast(jax.Array, solved.multiplier.data),
        status=status,
    )


def deviance(terms: Any, **design: Any) -> jax.Array:
    """Return the deviance of `solve` alone, ready for `jax.grad` and `jax.hessian`.

    Call it under `jax.enable_x64()`.

    Parameters
    ----------
    terms : array_like
        Each unit's weighted estimating function, with shape (n,) or (n, k).
    **design : array_like or int
        Any of the keywords of `solve`: `target`, `strata`, `n_strata`, `q`, `s` and `a`.

    Returns
    -------
    jax.Array
        The scalar `solve(terms, **design).deviance`. It is infinite outside the hull, and NaN if the solve failed.

    Examples
    --------
    The deviance of the mean 3, and its slope in that mean.

    >>> import elsurvey as els
    >>> import jax
    >>> import numpy as np
    >>> y = np.array([1.0, 2.0, 4.0, 5.0, 9.0])
    >>> with jax.enable_x64():
    ...     r, slope = jax.jit(jax.value_and_grad(lambda mean: els.engine.deviance(y - mean)))(3.0)
    >>> round(float(r), 3), round(float(slope), 3)
    (1.154, -2.175)
    """
    return solve(terms, **design).deviance


@checked_keywords
def crossing(function: Callable[[jax.Array], ArrayLike], estimate: Any, step: Any, threshold: Any) -> jax.Array:
    """Find where a deviance reaches a threshold, on one side of the estimate: one end of an interval.

    The search doubles the step and then bisects, so it needs no convexity. Derivatives of the end are those of the
    implicit function. Call it under `jax.enable_x64()`.

    Parameters
    ----------
    function : callable
        The deviance, as a JAX function from a scalar parameter to a scalar.
    estimate : float
        Where the search starts. The deviance there must be below the threshold.
    step : float
        About one standard error. A positive step finds the upper end, and a negative one the lower end.
    threshold : float
        The deviance at the end, such as 3.84 for a 95% interval by χ² on one degree of freedom.

    Returns
    -------
    jax.Array
        The scalar end. It is infinite if there is no crossing, and NaN if the deviance is.

    Examples
    --------
    The upper end of Owen's 95% interval for a mean.

    >>> import elsurvey as els
    >>> import jax
    >>> import numpy as np
    >>> def upper_end(y):
    ...     return els.engine.crossing(lambda mean: els.engine.deviance(y - mean), y.mean(), 1.0, 3.84)
    >>> with jax.enable_x64():
    ...     end = jax.jit(upper_end)(np.array([1.0, 2.0, 4.0, 5.0, 9.0]))
    >>> round(float(end), 2)
    6.84
    """
    require_float64()
    estimate, step = lax.stop_gradient((jnp.asarray(estimate, float), jnp.asarray(step, float)))

    def narrow(_: jax.Array, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """Try one more point. The bracket's ends are in steps, and the outer is infinite until a point is outside."""
        inner, outer = bracket
        trial = jnp.where(jnp.isinf(outer), jnp.maximum(2 * inner, 1), (inner + outer) / 2)
        excess = lax.stop_gradient(function(estimate + trial * step) - threshold)
        next_inner = jnp.where(excess > 0, inner, jnp.where(jnp.isnan(excess), jnp.nan, trial))
        next_outer = jnp.where(excess > 0, trial, outer)
        return next_inner, next_outer

    inner, outer = lax.fori_loop(0, _SEARCH_ROUNDS, narrow, (jnp.zeros(()), jnp.full((), jnp.inf)))
    end = estimate + inner * step

    # Newton steps that have nowhere to go leave the end where it is, but give it its first two derivatives.
    for _ in range(2):
        end_deviance, slope = jax.jvp(function, (end,), (jnp.ones(()),))
        is_on_threshold = jnp.abs(end_deviance - threshold) < _ON_THRESHOLD
        end = end - jnp.where(is_on_threshold, divide(end_deviance - threshold, slope), 0)

    never_crosses = jnp.isinf(outer) & ~jnp.isnan(inner)
    return jnp.where(never_crosses, jnp.sign(step) * jnp.inf, end)
