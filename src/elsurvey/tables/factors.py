"""The values of a formula's factors: numeric columns, or labels with their contrasts.

As in Formulaic, a factor is any of the things that a term multiplies, whether it is numeric or categorical.
"""

from typing import Any, NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask
from elsurvey.tables.columns import Labels, with_levels


class Numeric(NamedTuple):
    """A numeric factor. Most have one column, but a polynomial or a spline has several."""

    columns: dict[str, Floats]  # by coefficient name
    redundant: str = ""  # the column to leave out beside an intercept, if together they span one

    def gaps(self) -> Mask:
        """Return the rows in which any column is missing."""
        return np.logical_or.reduce([np.isnan(column) for column in self.columns.values()])

    def take(self, rows: Mask | Ints) -> "Numeric":
        """Return the factor on these rows alone."""
        return self._replace(columns={name: column[rows] for name, column in self.columns.items()})


class Categories(NamedTuple):
    """A categorical factor, before it is coded as columns."""

    labels: Labels
    contrasts: Any = None  # as the user gave them to C(): an object or a class of Formulaic's, a matrix or a dict
    spans_intercept: bool = True  # whether it loses a column beside an intercept

    def gaps(self) -> Mask:
        """Return the rows in which the label is missing."""
        return self.labels.codes < 0

    def take(self, rows: Mask | Ints) -> "Categories":
        """Return the factor on these rows alone, with all its levels."""
        return self._replace(labels=Labels(self.labels.codes[rows], self.labels.levels))


Factor = Numeric | Categories


def factors_agree(first: Factor, second: Factor, tolerance: float = 0.0) -> bool:
    """Return whether two factors have the same value in every row. The tolerance is both relative and absolute."""
    if isinstance(first, Categories) and isinstance(second, Categories):
        return np.array_equal(with_levels(first.labels, second.labels.levels).codes, second.labels.codes)
    if isinstance(first, Categories) or isinstance(second, Categories) or list(first.columns) != list(second.columns):
        return False

    pairs = zip(first.columns.values(), second.columns.values())
    if tolerance:
        return all(np.allclose(one, other, rtol=tolerance, atol=tolerance, equal_nan=True) for one, other in pairs)
    return all(np.array_equal(one, other, equal_nan=True) for one, other in pairs)
