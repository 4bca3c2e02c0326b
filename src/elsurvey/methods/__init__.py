"""Every way to make an interval, by name: the likelihood's own and its rivals."""

from collections.abc import Callable

from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, check_choice
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.methods import bootstrap, el_bootstrap, korn_graubard, pseudo_el, wald, woodruff
from elsurvey.methods.base import Intervals, Request, resamples_its_units


def _el(parameters: Parameters, request: Request) -> Intervals:
    return Intervals(parameters.estimate, *parameters.ends(parameters.thresholds(request.confidence)))


METHODS: dict[str, Callable[[Parameters, Request], Intervals]] = {
    "el": _el,
    "el-bootstrap": el_bootstrap.intervals,
    "wald": wald.intervals,
    "woodruff": woodruff.intervals,
    "korn-graubard": korn_graubard.intervals,
    "bootstrap": bootstrap.intervals,
    "pseudo-el1": pseudo_el.first,
    "pseudo-el2": pseudo_el.second,
}
# What a status means under one method, where its own message would mislead.
CAUSES: dict[str, dict[int, str]] = {
    "bootstrap": {Status.NOT_CONVERGED: "Too many resamples have no estimate. Widen the domain, or use another method."}
}
_TRACEABLE = ("el", "wald", "woodruff", "pseudo-el1", "pseudo-el2")
_NEED_UNITS = ("el-bootstrap", "bootstrap", "pseudo-el1", "pseudo-el2")


def is_traceable(method: str, *, has_key: bool) -> bool:
    """Whether a kernel can run it. An integer seed resamples with NumPy, and Korn and Graubard's needs SciPy."""
    return has_key if resamples_its_units(method) else method in _TRACEABLE


def intervals(parameters: Parameters, method: str, request: Request) -> Intervals:
    check_choice("method", method, METHODS)
    if parameters.imputations and method not in ("el", "wald"):
        raise ElsurveyError(f'method="{method}" does not pool imputations. Use "el" or "wald".')
    if method in _NEED_UNITS and not parameters.sample.knows_units:
        raise ElsurveyError(
            f'method="{method}" needs the sampling units, which replicate weights do not reveal. Use "el" or "wald".'
        )
    return METHODS[method](parameters.alone if method in _NEED_UNITS else parameters, request)
