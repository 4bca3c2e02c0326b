"""The functions that a formula may call: Formulaic's, with missing values kept as missing.

Their arguments are whatever the code in a user's formula gives them.
"""

import builtins
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from elsurvey.errors import warn
from elsurvey.tables.columns import NUMERIC_KINDS, Labels, as_labels, with_levels, with_standard_type
from elsurvey.tables.factors import Categories
from elsurvey.tables.sources import as_series

_BITWISE_MESSAGES = {
    "and_": "This & in a formula works on the bits of numbers. For 'and', write (a != 0) & (b != 0).",
    "or_": "This | in a formula works on the bits of numbers. For 'or', write (a != 0) | (b != 0).",
    "xor": "This ^ in a formula is Python's exclusive or. For a power, write **.",
    "invert": "This ~ in a formula flips the bits of a number, so ~1 is -2. For 'not', write (a == 0).",
}


def _categories(data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True) -> Categories:
    """Do what Formulaic's `C` does, but without making the dummies. A value that is not among `levels` is missing."""
    if isinstance(data, Categories):
        labels = data.labels
    elif isinstance(data, Labels):
        labels = data
    else:
        column = getattr(data, "__wrapped__", data)  # Formulaic wraps the results of its transforms
        labels = as_labels(with_standard_type(as_series(column, "C()")), "C()")

    if levels is not None:
        labels = with_levels(labels, list(levels))
    return Categories(labels, contrasts, spans_intercept)


def _hashed(
    data: Any, levels: int, contrasts: Any = None, *, spans_intercept: bool = False, **options: Any
) -> Categories:
    """Hash values into this many levels, as Formulaic's `hashed` does, but without making the dummies."""
    return _categories(TRANSFORMS["hashed"](data, levels, **options), contrasts, spans_intercept=spans_intercept)


def _past_gaps(transform: Callable[..., Any]) -> Callable[..., Any]:
    """Make a transform such as `center` learn from the finite rows alone, so that one gap does not spread to all."""

    def apply(data: Any, *args: Any, _state: dict[str, Any] | None = None, **options: Any) -> Any:
        """Fill `_state` if nothing is learnt yet, and then transform every row by it."""
        values = np.asarray(data, dtype=float)
        if not _state:
            is_finite = np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
            # With no finite row, a made-up one gives the transform something to learn.
            training_rows = values[is_finite] if is_finite.any() else np.ones((1, *values.shape[1:]))
            transform(training_rows, *args, _state=_state, **options)
            del training_rows  # as large as the column
        return transform(values, *args, _state=_state, **options)

    return stateful_transform(apply)


def _compare(relation: str, left: Any, right: Any) -> Any:
    """Compare two operands by a function of the `operator` module. The result is missing where either operand is."""
    result = getattr(operator, relation)(left, right)
    gaps = np.asarray(pd.isna(left)) | np.asarray(pd.isna(right))
    if gaps.ndim == 1 and gaps.any():
        return pd.Series(result, dtype="boolean").mask(gaps)
    return result


def _bitwise(name: str, *operands: Any) -> Any:
    """Apply &, |, ^ or ~, which has this name in the `operator` module, and object if it works on bits.

    R and Stata mean logic by these operators. So does Python, but only on flags. Other floats are refused, and other
    integers get a warning.
    """
    operation = getattr(operator, name)
    arrays = [np.asarray(operand) for operand in operands]
    kinds = {array.dtype.kind for array in arrays}
    if kinds == {"b"} or not kinds <= set(NUMERIC_KINDS):
        return operation(*operands)

    has_floats = "f" in kinds
    are_two_flags = len(arrays) == 2 and all(((array == 0) | (array == 1)).all() for array in arrays)
    if are_two_flags:
        if has_floats:
            return 1.0 * operation(*(operand != 0 for operand in operands))
        return operation(*operands)

    if has_floats:
        raise TypeError(_BITWISE_MESSAGES[name])
    if all(array.ndim for array in arrays) or name == "xor":  # with a scalar, k & 4 plainly tests a bit
        warn(_BITWISE_MESSAGES[name])
    return operation(*operands)


# The names that a formula's code can use, beside its columns and Python's built-in functions.
FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    **{name: _past_gaps(TRANSFORMS[name]) for name in ("center", "scale", "standardize")},
    "_compare": _compare,
    "_bitwise": _bitwise,
    "C": _categories,
    "cbind": lambda *columns: dict(enumerate(columns, start=1)),
    "exp10": lambda values: np.power(10.0, values),  # Formulaic's own is the tenth power
    "hashed": _hashed,
    "offset": lambda values: values,
}


def is_function(name: str) -> bool:
    """Return whether a formula's code can use this name without a column that has it."""
    return name in FUNCTIONS or hasattr(builtins, name)
