"""A paper's table of models side by side."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from elsurvey.api.display import LabelledFrame
from elsurvey.api.fit import Fit
from elsurvey.api.functions import label_text
from elsurvey.api.joining import check_are_fits, check_distinct_names
from elsurvey.engine.arrays import Floats, Ints, Mask
from elsurvey.errors import ElsurveyError, checked_keywords, unknown_name_message
from elsurvey.formatting import format_interval

# Estimates whose standard errors differ by more than this factor are on different scales, and share no digits.
_OTHER_SCALE = 100


@checked_keywords
def model_table(
    fits: Mapping[Any, Fit], *, exp: bool | Mapping[Any, bool] = False, level: float = 0.95, numbers: bool = False
) -> pd.DataFrame:
    """Set models side by side, with a column for each fit, a row for each parameter, and a last row for `n`.

    A cell is an estimate with its interval, and is empty where a model lacks the parameter.

    Parameters
    ----------
    fits : dict
        A mapping from the columns' labels to fits, such as `{"crude": fit1, "adjusted": fit2}`.
    exp : bool or dict, default False
        Whether to give exp(θ): odds, rate or hazard ratios. A dict says so for each model by its label, as in
        `{"linear": False, "logit": True}`. A model that it leaves out is not exponentiated.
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
    exp_by_model = _read_exp(exp, list(fits))
    summaries = [fit.summary(level, exp=is_exp) for fit, is_exp in zip(fits.values(), exp_by_model)]
    check_distinct_names(titles, labels=fits)

    tidy = pd.concat(dict(zip(titles, summaries)), names=["model"]).reset_index()
    if numbers:
        return tidy

    # Each row of `tidy` is one cell of the table.
    line_of_cell, parameter_names = pd.factorize(tidy["parameter"])
    model_of_cell = np.repeat(np.arange(len(fits)), [len(summary) for summary in summaries])
    spreads = _typical_widths(tidy, line_of_cell, is_ratio=np.array(exp_by_model)[model_of_cell])
    figures = zip(tidy["estimate"], tidy["lower"], tidy["upper"], spreads)

    cells = np.full((len(parameter_names) + 1, len(fits)), "", dtype=object)
    cells[line_of_cell, model_of_cell] = [
        format_interval(estimate, lower, upper, spread=spread) for estimate, lower, upper, spread in figures
    ]
    cells[-1] = [f"{fit.n:,}" for fit in fits.values()]
    return LabelledFrame(cells, index=[*parameter_names, "n"], columns=titles)


def _read_exp(exp: Any, labels: Sequence[Hashable]) -> list[bool]:
    """Return whether each model is exponentiated, from one Boolean for them all or from one for each label."""
    if exp is None:
        exp = False
    exp_by_label = dict(exp.items()) if isinstance(exp, Mapping | pd.Series) else dict.fromkeys(labels, exp)
    for label, is_exp in exp_by_label.items():
        if label not in labels:
            raise ElsurveyError(f"exp names a model that is not given. {unknown_name_message('model', label, labels)}")
        if not isinstance(is_exp, Integral | np.bool_) or is_exp not in (False, True):
            raise ElsurveyError(
                f"exp must be True or False, or a dict of those by model, such as {{{labels[-1]!r}: True}}. "
                f"It has {is_exp!r}."
            )
    return [bool(exp_by_label.get(label, False)) for label in labels]


def _typical_widths(tidy: pd.DataFrame, line_of_cell: Ints, *, is_ratio: Mask) -> Floats:
    """Find for each cell the typical width of the intervals on its line and its scale, which sets its digits."""
    estimate = tidy["estimate"].to_numpy()
    se = tidy["se"].to_numpy()
    widths = np.full(len(tidy), np.nan)
    for cell, line in enumerate(line_of_cell):
        is_far = (se / _OTHER_SCALE > se[cell]) | (se < se[cell] / _OTHER_SCALE)
        is_peer = (line_of_cell == line) & (is_ratio == is_ratio[cell]) & np.isfinite(se) & ~is_far
        if not is_peer.any():
            continue
        widths[cell] = 4 * np.median(se[is_peer])
        if is_ratio[cell]:
            # Ratios near one are read to two decimals, however vague they are, and a small one must not read as zero.
            widths[cell] = min(widths[cell], np.median(estimate[is_peer]) / 3, 3 * estimate[cell])
    return widths
