"""What a variable's values in the whole sample say of its range, whatever a domain's few rows show."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Mask
from elsurvey.engine.namespace import xp
from elsurvey.estimands.linear import LinearEstimator


class Limits(NamedTuple):
    """What the whole sample says of an estimator's parameters. None leaves it to the domain's own rows."""

    ends: Floats | None = None  # (samples, p, 2)
    is_binary: Callable[[], Mask] | None = None


@dataclass(frozen=True, eq=False)
class ValueRange:
    """Its answers have the shape (samples, columns). Values that are missing or infinite say nothing."""

    values: Floats  # (columns, samples, rows)
    sampled: Mask  # (samples, rows)

    @functools.cached_property
    def never_negative(self) -> Mask:
        return ~xp.any((self.values < 0) & (self.values > -np.inf) & self.sampled, axis=-1).T

    @functools.cached_property
    def only_zero_or_one(self) -> Mask:
        other = (self.values != 0) & (self.values != 1) & (abs(self.values) < np.inf)
        return ~xp.any(other & self.sampled, axis=-1).T

    def limits(self, estimator: LinearEstimator) -> Limits:
        if estimator.categories:
            return Limits(np.array([[[0, np.inf]]]))
        bounded = self.never_negative[:, list(estimator.sources)]
        if estimator.denominators:
            bounded = bounded & self.never_negative[:, list(estimator.denominators)]
        ends = xp.where(bounded[..., None], np.array([0, np.inf]), np.array([-np.inf, np.inf]))
        return Limits(ends, lambda: self.only_zero_or_one[:, estimator.sources[0]])
