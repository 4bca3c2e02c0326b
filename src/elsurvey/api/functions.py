"""The parameters of `derive` and `contrast`."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from elsurvey.engine.arrays import Floats
from elsurvey.errors import ElsurveyError, unknown
from elsurvey.estimands.base import Estimator
from elsurvey.estimands.equation import parameter_names
from elsurvey.estimands.linear import level_text
from elsurvey.estimands.regressors import RegressionEstimator
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.likelihoods.jackknife.derived import Transformed
from elsurvey.likelihoods.joined import ColumnParameters, Joined
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.likelihoods.pooled import Pooled
from elsurvey.likelihoods.transforms import Composed, LinearMap, Stacked, Transform, UserFunction
from elsurvey.runtime.functions import trace_of_vector


def _by_columns(base: Parameters) -> bool:
    """Else the function is profiled through the equations."""
    return base.sample.mode.uses_columns or isinstance(base, ColumnParameters)


def _source(base: Parameters) -> tuple[Parameters, Transform | None]:
    """The parameters that these are a non-linear function of, and that function. Else themselves, and None.

    A mixture or a linear map has the columns of a plain parameter.
    """
    if isinstance(base, Transformed) and not isinstance(base.transform, LinearMap):
        return base.base, base.transform
    found = [_source(member) for member in base.members] if isinstance(base, Joined) else []
    if all(transform is None for _, transform in found):
        return base, None
    sources = list(dict.fromkeys(source for source, _ in found))
    ends = np.cumsum([len(source.names) for source in sources]).tolist()
    places = {source: slice(end - len(source.names), end) for source, end in zip(sources, ends)}
    stacked = Stacked(tuple((own or LinearMap(np.eye(len(source.names))), places[source]) for source, own in found))
    names = [name for source in sources for name in source.names]
    return sources[0] if len(sources) == 1 else Joined(sources, names), stacked


def _transformed(base: Parameters, transform: Transform, names: Sequence[str], tests_zero: bool = False) -> Parameters:
    source, inner = _source(base)
    return Transformed(source, transform if inner is None else Composed(transform, inner), names, tests_zero=tests_zero)


def derived(base: Parameters, f: Callable, names: Sequence[str] | None) -> Parameters:
    if not callable(f):
        raise ElsurveyError(f"derive takes a function of the parameter vector, not {f!r}.")
    if not _by_columns(base):
        from elsurvey.likelihoods.profile.derived import Derived  # scipy.linalg is slow to import

        return Derived(base, f, names)
    function, count, keys = trace_of_vector(f, len(base.names), "The function given to derive")
    return _transformed(
        base, UserFunction(function, count), parameter_names(keys if names is None else names, count, "derived")
    )


def read_contrasts(coefficients: Any, labels: Sequence[Any], kind: str) -> dict[str, dict[Any, float]]:
    """One contrast, or a dict of named ones, as the coefficients of each by its name."""
    if not hasattr(coefficients, "items") or not len(coefficients):
        raise ElsurveyError(f"A contrast is a dict from each {kind} to its coefficient, such as {{'a': 1, 'b': -1}}.")
    named = all(isinstance(own, Mapping) for _, own in coefficients.items())
    contrasts, known = {}, set(labels)
    for name, own in coefficients.items() if named else [(None, coefficients)]:
        for label, value in own.items():
            if label not in known:
                raise ElsurveyError(unknown(kind, label, labels))
            if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
                raise ElsurveyError(f"The coefficient of {label!r} must be a finite number, not {value!r}.")
        if not (used := {label: float(value) for label, value in own.items() if value != 0}):
            raise ElsurveyError("A contrast needs a coefficient that is not zero.")
        contrasts[_contrast_name(used) if name is None else str(name)] = used
    return contrasts


def label_text(label: Any) -> str:
    return ", ".join(map(level_text, label)) if isinstance(label, tuple) else level_text(label)


def _contrast_name(coefficients: Mapping[Any, float]) -> str:
    terms = [
        f"{'-' if value < 0 else '+'} {'' if abs(value) == 1 else f'{abs(value):g} '}{label_text(label)}"
        for label, value in coefficients.items()
    ]
    return " ".join(terms).removeprefix("+ ")


def contrasted(base: Parameters, matrix: Floats, names: Sequence[str]) -> Parameters:
    if isinstance(base, Joined):
        blocks = np.split(matrix, np.cumsum([len(member.names) for member in base.members])[:-1], axis=1)
        if len(used := [own for own in zip(base.members, blocks) if own[1].any()]) == 1:
            return contrasted(*used[0], names)  # it keeps that member's likelihood
    if _by_columns(base):
        return _transformed(base, LinearMap(matrix), names, tests_zero=True)
    contrast = derived(base, lambda theta: matrix @ theta, names)
    contrast.tests_zero = True
    return contrast


def estimator_of(base: Parameters) -> Estimator | None:
    """That of a plain fit, less any model of non-response."""
    base = base.members[0] if isinstance(base, Pooled) else base
    return base.estimator.without_response if isinstance(base, Analysis) else None


def regression_of(base: Parameters) -> RegressionEstimator | None:
    estimator = estimator_of(base)
    return estimator if isinstance(estimator, RegressionEstimator) else None
