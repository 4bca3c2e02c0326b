"""The functions that a formula may call: Formulaic's, with missing values kept as missing."""

import builtins
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from elsurvey.errors import warn
from elsurvey.tables.columns import Labels, as_labels, relevelled, typed
from elsurvey.tables.factors import Categories
from elsurvey.tables.sources import as_series


def _categories(data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True) -> Categories:
    """Formulaic's C, without the dummies. A value that is not among `levels` is missing."""
    if isinstance(data, Categories):
        data = data.labels
    if not isinstance(data, Labels):
        data = as_labels(typed(as_series(getattr(data, "__wrapped__", data), "C()")), "C()")
    return Categories(data if levels is None else relevelled(data, list(levels)), contrasts, spans_intercept)


def _hashed(data: Any, levels: int, contrasts: Any = None, *, spans_intercept: bool = False, **options: Any) -> Any:
    return _categories(TRANSFORMS["hashed"](data, levels, **options), contrasts, spans_intercept=spans_intercept)


def _past_gaps(transform: Callable) -> Callable:
    """A transform that learns from the finite values, so that one gap does not spread to every row."""

    def apply(data: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        values = np.asarray(data, dtype=float)
        if not _state:
            finite = np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
            transform(
                values[finite] if finite.any() else np.ones((1, *values.shape[1:])), *args, _state=_state, **options
            )
        return transform(values, *args, _state=_state, **options)

    return stateful_transform(apply)


def _compare(relation: str, left: Any, right: Any) -> Any:
    result = getattr(operator, relation)(left, right)
    gaps = np.asarray(pd.isna(left)) | np.asarray(pd.isna(right))
    return pd.Series(result, dtype="boolean").mask(gaps) if gaps.ndim == 1 and gaps.any() else result


_ON_BITS = {
    "and_": "This & in a formula works on the bits of numbers. For 'and', write (a != 0) & (b != 0).",
    "or_": "This | in a formula works on the bits of numbers. For 'or', write (a != 0) | (b != 0).",
    "xor": "This ^ in a formula is Python's exclusive or. For a power, write **.",
    "invert": "This ~ in a formula flips the bits of a number, so ~1 is -2. For 'not', write (a == 0).",
}


def _bitwise(name: str, *operands: Any) -> Any:
    """R and Stata mean logic by these operators. So does Python, but only on flags."""
    apply, arrays = getattr(operator, name), [np.asarray(own) for own in operands]
    kinds = {own.dtype.kind for own in arrays}
    if kinds == {"b"} or not kinds <= set("biuf"):
        return apply(*operands)
    if len(arrays) == 2 and all(((own == 0) | (own == 1)).all() for own in arrays):
        return 1.0 * apply(*(own != 0 for own in operands)) if "f" in kinds else apply(*operands)
    if "f" in kinds:
        raise TypeError(_ON_BITS[name])
    if all(own.ndim for own in arrays) or name == "xor":  # k & 4 plainly tests a bit
        warn(_ON_BITS[name])
    return apply(*operands)


FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    **{name: _past_gaps(TRANSFORMS[name]) for name in ("center", "scale", "standardize")},
    "_compare": _compare,
    "_bitwise": _bitwise,
    "C": _categories,
    "cbind": lambda *columns: dict(enumerate(columns, start=1)),
    "hashed": _hashed,
    "offset": lambda values: values,
}


def is_function(name: str) -> bool:
    return name in FUNCTIONS or hasattr(builtins, name)
