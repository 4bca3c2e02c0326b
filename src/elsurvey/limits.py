"""Sizes beyond which a request is refused at once, before it can exhaust time or memory."""

from typing import NamedTuple

from elsurvey.errors import ElsurveyError


class Limit(NamedTuple):
    """The greatest count that is allowed, and what to tell a user who asks for more."""

    most: int
    advice: str


# Each key is also the word by which the message names what is counted.
LIMITS = {
    "parameters": Limit(300, "Merge rare categories, or fit fewer terms at a time."),
    "margins": Limit(2_000, "Merge rare categories, or calibrate on fewer variables."),
    "domains": Limit(10_000, "Check that by= names a grouping variable, or fit the domains in parts with where=."),
    "predictions": Limit(2_000, "Predict for fewer rows at a time."),
    "margins of a predictor": Limit(100, "Choose some with values=."),
    "groups of a table": Limit(100, "Check that by= names a grouping variable, or describe the groups in parts."),
    "replicates": Limit(5_000, 'Use method="fay" or "bootstrap", with a smaller count=.'),
    "replicate weights": Limit(250_000_000, 'Use method="fay" or "bootstrap", with a smaller count=.'),
    "event times × terms²": Limit(200_000_000, "Round the times, or fit fewer terms."),
    "grid points": Limit(25_000_000, "Use a coarser grid."),
}


def check_limit(kind: str, count: int) -> None:
    """Refuse a request for more than the limit on `kind`, which is a key of `LIMITS`."""
    most, advice = LIMITS[kind]
    if count > most:
        raise ElsurveyError(f"This asks for {count:,} {kind}, and the limit is {most:,}. {advice}")
