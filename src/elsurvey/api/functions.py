"""Functions of a fit's parameters, for `derive` and `contrast`, and the estimator behind a fit."""

import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats
from elsurvey.errors import ElsurveyError, unknown_name_message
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


def derived_parameters(base: Parameters, f: Callable[[Any], Any], names: Sequence[str] | None) -> Parameters:
    """Return the parameters f(θ), where θ is `base`. See rule 6 of "The default" in docs/method.md."""
    if not callable(f):
        raise ElsurveyError(f"derive takes a function of the parameter vector, not {f!r}.")
    if not _is_derived_by_columns(base):
        from elsurvey.likelihoods.profile.derived import Derived  # scipy.linalg is slow to import

        return Derived(base, f, names)

    function, output_count, dict_keys = trace_of_vector(f, len(base.names), "The function given to derive")
    transform = UserFunction(function, output_count)
    output_names = parameter_names(names, output_count, "derived", dict_keys)
    return _transformed(base, transform, output_names, tests_zero=False)


def contrast_parameters(base: Parameters, matrix: Floats, names: Sequence[str]) -> Parameters:
    """Return the parameters `matrix @ θ`, where θ is `base`. The matrix has a row for each of `names`."""
    if isinstance(base, Joined):
        member_ends = np.cumsum([len(member.names) for member in base.members])
        blocks = np.split(matrix, member_ends[:-1], axis=1)
        involved = [(member, block) for member, block in zip(base.members, blocks) if block.any()]
        if len(involved) == 1:
            # A contrast within one of the joined fits keeps that fit's likelihood.
            member, block = involved[0]
            return contrast_parameters(member, block, names)

    if _is_derived_by_columns(base):
        return _transformed(base, LinearMap(matrix), names, tests_zero=True)
    contrast = derived_parameters(base, lambda theta: matrix @ theta, names)
    contrast.tests_zero = True
    return contrast


def _is_derived_by_columns(base: Parameters) -> bool:
    """Whether a function of these parameters is built on their columns, and not profiled through their equations."""
    return base.sample.mode.uses_columns or isinstance(base, ColumnParameters)


def _transformed(base: Parameters, transform: Transform, names: Sequence[str], *, tests_zero: bool) -> Parameters:
    """Apply a transform to `base`. If that is a non-linear function already, compose the two on its source."""
    source, inner_transform = _unwrap_nonlinear(base)
    if inner_transform is not None:
        transform = Composed(transform, inner_transform)
    return Transformed(source, transform, names, tests_zero=tests_zero)


class _FunctionOf(NamedTuple):
    """Parameters written as a function of others. A `transform` of None is the identity."""

    source: Parameters
    transform: Transform | None


def _unwrap_nonlinear(base: Parameters) -> _FunctionOf:
    """Find the parameters of which `base` is a non-linear function, and that function.

    If there are none, `base` is its own source. So is a linear map, such as a standardised mean, since it has the
    columns of a plain parameter.
    """
    if isinstance(base, Transformed) and not isinstance(base.transform, LinearMap):
        return _FunctionOf(base.base, base.transform)
    if isinstance(base, Joined):
        members = [_unwrap_nonlinear(member) for member in base.members]
        if any(member.transform is not None for member in members):
            return _stack(members)
    return _FunctionOf(base, None)


def _stack(functions: Sequence[_FunctionOf]) -> _FunctionOf:
    """Write several functions as one function of their distinct sources, which are joined side by side."""
    sources = list(dict.fromkeys(function.source for function in functions))
    source_names: list[str] = []
    place_of_source = {}
    for source in sources:
        start = len(source_names)
        source_names += source.names
        place_of_source[source] = slice(start, len(source_names))

    parts = []
    for source, transform in functions:
        if transform is None:
            transform = LinearMap(np.eye(len(source.names)))
        parts.append((transform, place_of_source[source]))
    joined_source = sources[0] if len(sources) == 1 else Joined(sources, source_names)
    return _FunctionOf(joined_source, Stacked(tuple(parts)))


def read_contrasts(coefficients: Any, labels: Sequence[Hashable], kind: str) -> dict[str, dict[Hashable, float]]:
    """Read one contrast, or a dict of named ones, into a dict from each one's name to its non-zero coefficients.

    `labels` are what may be given a coefficient, and `kind` is the word for them in messages: "parameter" or "domain".
    """
    # A pandas Series serves as well as a dict.
    if not hasattr(coefficients, "items") or not len(coefficients):
        raise ElsurveyError(f"A contrast is a dict from each {kind} to its coefficient, such as {{'a': 1, 'b': -1}}.")
    are_named = all(isinstance(entry, Mapping) for _, entry in coefficients.items())
    given_contrasts = coefficients.items() if are_named else [(None, coefficients)]

    known_labels = set(labels)
    contrasts = {}
    for name, contrast in given_contrasts:
        for label, coefficient in contrast.items():
            if label not in known_labels:
                raise ElsurveyError(unknown_name_message(kind, label, labels))
            if not isinstance(coefficient, numbers.Real) or not np.isfinite(float(coefficient)):
                raise ElsurveyError(f"The coefficient of {label!r} must be a finite number, not {coefficient!r}.")
        non_zero = {label: float(coefficient) for label, coefficient in contrast.items() if coefficient != 0}
        if not non_zero:
            raise ElsurveyError("A contrast needs a coefficient that is not zero.")
        contrasts[_contrast_name(non_zero) if name is None else str(name)] = non_zero
    return contrasts


def contrast_matrix(contrasts: Mapping[str, Mapping[Hashable, float]], labels: Sequence[Hashable]) -> Floats:
    """Arrange the result of `read_contrasts` as a matrix of shape (contrasts, labels)."""
    return np.array([[contrast.get(label, 0) for label in labels] for contrast in contrasts.values()], float)


def _contrast_name(coefficients: Mapping[Hashable, float]) -> str:
    """Write a contrast out, as in "North - 0.5 South - 0.5 East"."""
    terms = []
    for label, coefficient in coefficients.items():
        sign = "-" if coefficient < 0 else "+"
        factor = "" if abs(coefficient) == 1 else f"{abs(coefficient):g} "
        terms.append(f"{sign} {factor}{label_text(label)}")
    return " ".join(terms).removeprefix("+ ")


def label_text(label: Hashable) -> str:
    """Write the label of a domain or a fit as text. The parts of a crossed label are separated by commas."""
    if isinstance(label, tuple):
        return ", ".join(map(level_text, label))
    return level_text(label)


def estimator_of(parameters: Parameters) -> Estimator | None:
    """Return a plain or pooled fit's estimator, less any model of non-response. A derived or joined fit has None."""
    if isinstance(parameters, Pooled):
        parameters = parameters.members[0]
    if isinstance(parameters, Analysis):
        return parameters.estimator.without_response
    return None


def regression_of(parameters: Parameters) -> RegressionEstimator | None:
    """Return the estimator if the parameters are a regression's coefficients, and else None."""
    estimator = estimator_of(parameters)
    return estimator if isinstance(estimator, RegressionEstimator) else None
