"""A calibration's margins: how they are read from one dict, and how they are shown."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from elsurvey.designs.adjustment import DISTANCES
from elsurvey.designs.knots import Knots
from elsurvey.engine.arrays import Mask, PerRow, group_sum
from elsurvey.errors import ElsurveyError, check_choice, unknown_name_message
from elsurvey.tables.margins import Margin, read_margins
from elsurvey.tables.table import Table

_CALIBRATE_KEYWORDS = ("size", "totals", "means", "quantiles", "equations", "distance")


def read_calibration(table: Table, used: Mask, calibrate: Mapping[str, Any]) -> tuple[list[Margin], str]:
    """Return the margins and the distance, from a dict of the arguments of `Design.calibrate`.

    `used` marks the rows of positive weight, in which no calibration variable may be missing.
    """
    for keyword in calibrate:
        if keyword not in _CALIBRATE_KEYWORDS:
            raise ElsurveyError(unknown_name_message("key of calibrate", keyword, _CALIBRATE_KEYWORDS))
    known_figures = dict(calibrate)
    distance = known_figures.pop("distance", "likelihood")
    check_choice("distance", distance, DISTANCES)
    return read_margins(table, used, **known_figures), distance


def margin_table(margins: Sequence[Margin], *, before: PerRow, after: PerRow) -> pd.DataFrame:
    """Tabulate each margin's known value, and its estimates under the weights before and after calibration."""
    columns = {
        "target": [known for margin in margins for known in margin.known],
        "before": [estimate for margin in margins for estimate in _estimates(margin, before)],
        "after": [estimate for margin in margins for estimate in _estimates(margin, after)],
    }
    labels = [label for margin in margins for label in margin.labels]
    return pd.DataFrame(columns, pd.Index(labels, name="margin"))


def _estimates(margin: Margin, weight: PerRow) -> list[float]:
    """Estimate a margin's figures from one sample: a count for each category, or one total, mean or quantile."""
    if margin.kind == "counts":
        # The rows of unlisted categories have the code −1, so they are summed first and then left out.
        counts = group_sum(weight, margin.values + 1, len(margin.labels) + 1)
        return list(counts[0, 1:])
    if margin.kind == "quantile":
        return list(Knots(margin.values, weight).value(np.zeros(1, int), np.array([margin.order])))
    total = (weight * margin.values).sum()
    return [total / weight.sum() if margin.kind == "mean" else total]
