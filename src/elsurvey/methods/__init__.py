"""Every way to make an interval, by name: the likelihood's own and its rivals.

A method is a function from `Parameters` and a `Request` to `Intervals`, and `METHODS` lists them all. See "Rival
methods" in docs/method.md for their definitions, and docs/extending/method.md for how to add one.
"""

from collections.abc import Callable

from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, check_choice
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.methods import bootstrap, el_bootstrap, korn_graubard, pseudo_el, wald, woodruff
from elsurvey.methods.base import Intervals, Request, is_bootstrap


def _likelihood_intervals(parameters: Parameters, request: Request) -> Intervals:
    """Find the default intervals, {θ : r(θ) ≤ threshold}. These two steps follow the four of `Design.fit`."""
    # 5. Find the threshold of each parameter's deviance, from the level and its effective degrees of freedom.
    thresholds = parameters.thresholds(request.confidence)

    # 6. Find the two ends, at which the deviance reaches that threshold.
    ends, status = parameters.ends(thresholds)
    return Intervals(parameters.estimate, ends, status)


METHODS: dict[str, Callable[[Parameters, Request], Intervals]] = {
    "el": _likelihood_intervals,
    "el-bootstrap": el_bootstrap.intervals,
    "wald": wald.intervals,
    "woodruff": woodruff.intervals,
    "korn-graubard": korn_graubard.intervals,
    "bootstrap": bootstrap.intervals,
    "pseudo-el1": pseudo_el.first_intervals,
    "pseudo-el2": pseudo_el.second_intervals,
}
# What a status means under one method, where the status's own message would mislead.
CAUSES: dict[str, dict[int, str]] = {
    "bootstrap": {Status.NOT_CONVERGED: "Too many resamples have no estimate. Widen the domain, or use another method."}
}
# The methods that draw nothing at random and are written against `xp`, so that a kernel can run them.
_TRACEABLE = ("el", "wald", "woodruff", "pseudo-el1", "pseudo-el2")
# The methods that resample or reweight the units, which replicate weights do not reveal.
_NEED_UNITS = ("el-bootstrap", "bootstrap", "pseudo-el1", "pseudo-el2")
_POOL_IMPUTATIONS = ("el", "wald")


def is_traceable(method: str, *, has_key: bool) -> bool:
    """Return whether a kernel can run this method.

    It can run a bootstrap only from a JAX key, since an integer seed resamples with NumPy. It cannot run Korn and
    Graubard's method, which needs SciPy.
    """
    return has_key if is_bootstrap(method) else method in _TRACEABLE


def intervals(parameters: Parameters, method: str, request: Request) -> Intervals:
    """Return every sample's intervals by the named method, or refuse a method that does not suit the parameters."""
    check_choice("method", method, METHODS)
    if parameters.imputations and method not in _POOL_IMPUTATIONS:
        raise ElsurveyError(f'method="{method}" does not pool imputations. Use "el" or "wald".')
    if method in _NEED_UNITS:
        if not parameters.sample.knows_units:
            raise ElsurveyError(
                f'method="{method}" needs the sampling units, which replicate weights do not reveal. '
                'Use "el" or "wald".'
            )
        # A domain is laid out as `where` would, so that its interval does not depend on the batch that it came in.
        parameters = parameters.in_own_layout
    return METHODS[method](parameters, request)
