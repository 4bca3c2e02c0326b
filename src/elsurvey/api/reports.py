"""A paper's table of models side by side."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from elsurvey.api.fit import Fit
from elsurvey.api.functions import label_text
from elsurvey.api.joining import check_are_fits, check_distinct_names
from elsurvey.errors import ElsurveyError, checked_keywords
from elsurvey.formatting import format_interval


@checked_keywords
def model_table(
    fits: Mapping[Any, Fit], *, exp: bool = False, level: float = 0.95, numbers: bool = False
) -> pd.DataFrame:
    """Set models side by side, with a column for each fit, a row for each parameter, and a last row for `n`.

    A cell is an estimate with its interval, and is empty where a model lacks the parameter.

    Parameters
    ----------
    fits : dict
        A mapping from the columns' labels to fits, such as `{"crude": fit1, "adjusted": fit2}`.
    exp : bool, default False
        Whether to give exp(θ): odds, rate or hazard ratios.
    level : float, default 0.95
        The confidence level.
    numbers : bool, default False
        Whether to give tidy figures in place of text.

    Returns
    -------
    pandas.DataFrame
        A frame of text. With `numbers=True` it has the columns `model` and `parameter`, and those of `Fit.summary`.

    Examples
    --------
    >>> import elsurvey as els
    >>> survey = els.datasets.household_survey()
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> crude = design.fit(els.glm("owner ~ age", family="binomial"))
    >>> adjusted = design.fit(els.glm("owner ~ age + persons", family="binomial"))
    >>> els.model_table({"crude": crude, "adjusted": adjusted}, exp=True)
                              crude              adjusted
    Intercept  0.203 (0.130, 0.322)  0.194 (0.119, 0.317)
    age        1.040 (1.031, 1.049)  1.040 (1.031, 1.049)
    persons                             1.02 (0.93, 1.12)
    n                         1,500                 1,500
    """
    if not isinstance(fits, Mapping) or not len(fits):
        raise ElsurveyError("model_table takes a dict from labels to fits, such as {'crude': fit1, 'adjusted': fit2}.")
    check_are_fits(fits, caller="model_table")
    titles = [label_text(label) for label in fits]
    summaries = [fit.summary(level, exp=exp) for fit in fits.values()]
    check_distinct_names(titles, labels=fits)

    tidy = pd.concat(dict(zip(titles, summaries)), names=["model"]).reset_index()
    if numbers:
        return tidy

    spread = _spread_by_parameter(tidy, exp=exp)
    table = pd.DataFrame("", index=[*spread.index, "n"], columns=titles)
    for column, (fit, summary) in enumerate(zip(fits.values(), summaries)):
        figures = zip(summary["estimate"], summary["lower"], summary["upper"], spread[summary.index])
        cells = [format_interval(estimate, lower, upper, spread=width) for estimate, lower, upper, width in figures]
        table.iloc[spread.index.get_indexer(summary.index), column] = cells
        table.iloc[-1, column] = f"{fit.n:,}"
    return table


def _spread_by_parameter(tidy: pd.DataFrame, *, exp: bool) -> "pd.Series[float]":
    """Find the typical width of each parameter's intervals, which sets the digits of its whole row."""
    by_parameter = tidy.groupby("parameter", sort=False)
    spread = 4 * by_parameter["se"].median()
    if exp:  # ratios near one are read to two decimals, however vague they are
        return spread.clip(upper=by_parameter["estimate"].median() / 3)
    return spread
