"""What a variable's values in the whole sample say of its range, whatever a domain's few rows show.

See rules 4 and 5 of "The default" in docs/method.md.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Mask
from elsurvey.engine.namespace import xp
from elsurvey.estimands.linear import LinearEstimator


class Limits(NamedTuple):
    """What the whole sample says of an estimator's parameters. A field that is None is left to the domain's rows."""

    ends: Floats | None = None  # (samples, p, 2): the least and greatest value that each parameter could take
    is_binary: Callable[[], Mask] | None = None  # gives the samples in which the first variable is only ever 0 or 1


@dataclass(frozen=True, eq=False)
class ValueRange:
    """An estimator's values in the whole sample. Values that are missing or infinite say nothing of the range."""

    values: Floats  # (columns, samples, rows)
    sampled: Mask  # (samples, rows)

    @functools.cached_property
    def never_negative(self) -> Mask:
        """Whether a column has no negative value, with the shape (samples, columns)."""
        return ~xp.any((self.values < 0) & (self.values > -np.inf) & self.sampled, axis=-1).T

    @functools.cached_property
    def only_zero_or_one(self) -> Mask:
        """Whether a column has no value but 0 and 1, with the shape (samples, columns)."""
        is_other_number = (self.values != 0) & (self.values != 1) & (abs(self.values) < np.inf)
        return ~xp.any(is_other_number & self.sampled, axis=-1).T

    def limits(self, estimator: LinearEstimator) -> Limits:
        """Bound a mean, total or ratio below by zero if none of its variables is ever negative."""
        if estimator.categories:
            return Limits(ends=np.array([[[0, np.inf]]]))

        is_bounded = self.never_negative[:, list(estimator.sources)]
        if estimator.denominators:
            is_bounded = is_bounded & self.never_negative[:, list(estimator.denominators)]
        ends = xp.where(is_bounded[..., None], np.array([0, np.inf]), np.array([-np.inf, np.inf]))
        return Limits(ends, is_binary=lambda: self.only_zero_or_one[:, estimator.sources[0]])
