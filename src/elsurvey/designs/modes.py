"""The three statistics that `small_sample=` chooses between."""

import enum
from typing import Literal, TypeAlias

import numpy as np

from elsurvey.errors import ElsurveyError

SmallSample: TypeAlias = bool | Literal["profile"]


class Mode(enum.Enum):
    """Which statistic a design uses. Each member's value is the `small_sample=` that chooses it."""

    JACKKNIFE = True  # see "The default" in docs/method.md
    PROFILE = "profile"  # see "Small strata" there
    PUBLISHED = False  # the papers' statistic; see "One problem" there

    @property
    def uses_df(self) -> bool:
        """Whether a stratum's variance is corrected for its mean, small strata are pooled, and F replaces χ²."""
        return self is not Mode.PUBLISHED

    @property
    def uses_columns(self) -> bool:
        """Whether fixed columns replace the equations where they can, and the strata share a sample-size column."""
        return self is Mode.JACKKNIFE

    @property
    def estimates_df(self) -> bool:
        """Whether a threshold's df fall below the design's when a few units carry the variance."""
        return self is Mode.JACKKNIFE

    @property
    def has_sparse_data_rules(self) -> bool:
        """Whether few units, rare events, far quantiles and fixed values have rules and warnings of their own."""
        return self is Mode.JACKKNIFE


def check_small_sample(value: object) -> SmallSample:
    """Return a user's `small_sample=` as exactly True, False or "profile", which are the values of `Mode`."""
    if isinstance(value, str) and value == "profile":
        return "profile"
    if value is None or (isinstance(value, int | np.bool_ | np.integer) and value in (0, 1)):
        return bool(value)
    raise ElsurveyError(
        'small_sample must be True (the jackknife likelihood), "profile" (the profile likelihood with rules for small '
        f"strata) or False (the papers' statistic), not {value!r}."
    )
