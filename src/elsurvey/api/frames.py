"""The columns of result tables, for one fit or for a batch of domains.

Each column is flat, with an entry for each parameter of each sample in turn.
"""

from collections.abc import Sequence

import numpy as np

from elsurvey.engine.arrays import Ints, Numbers, PerParameter
from elsurvey.engine.status import Status
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.likelihoods.pooled import pooling_figures
from elsurvey.likelihoods.thresholds import hotelling
from elsurvey.methods.base import Intervals

_STATUS_TEXT = np.array([str(status) for status in Status], dtype=object)


def interval_columns(
    parameters: Parameters, intervals: Intervals, row_counts: Ints | Sequence[int]
) -> dict[str, Numbers]:
    """Return the columns of `to_frame`. `row_counts` has an entry for each sample, or each parameter of one sample."""
    shape = intervals.status.shape  # (samples, p)
    columns: dict[str, Numbers] = {
        "estimate": parameters.estimate,
        "se": parameters.se,
        "lower": intervals.ends[..., 0],
        "upper": intervals.ends[..., 1],
        "df": parameters.design_df_by_parameter.astype(int),
        "n": np.reshape(row_counts, (shape[0], -1)),
        "status": _STATUS_TEXT[intervals.status],
    }
    if parameters.imputations:
        columns["fmi"] = pooling_figures(parameters).missing_information
    return {name: np.broadcast_to(column, shape).flatten() for name, column in columns.items()}


def summary_columns(parameters: Parameters, columns: dict[str, Numbers], *, exp: bool) -> dict[str, Numbers]:
    """Return the columns of `summary`, given those of `to_frame`. With `exp`, put them on the scale of exp(θ)."""
    effective_df = parameters.marginal_df.astype(float)
    has_df = parameters.sample.mode.uses_df & (parameters.status == Status.CONVERGED)
    columns = columns | {
        "pvalue": _p_values_of_zero(parameters).ravel(),
        "effective_df": np.where(has_df, effective_df, np.nan).ravel(),
        "deff": parameters.design_effect.ravel(),
    }
    if exp:
        with np.errstate(over="ignore"):
            for name in ("estimate", "lower", "upper"):
                columns[name] = np.exp(columns[name])
            columns["se"] = columns["se"] * columns["estimate"]  # by the delta method
    return columns


def _p_values_of_zero(parameters: Parameters) -> PerParameter:
    """Test that each parameter alone is zero. The p-values are NaN unless zero is the natural null value."""
    df = parameters.marginal_df
    sample_count = len(df)
    deviance = np.full(df.shape, np.nan)
    if parameters.tests_zero:
        for j in parameters.all_parameters:
            deviance[:, j] = parameters.profile(np.arange(sample_count), (j,), np.zeros((sample_count, 1))).value
    return hotelling(1, df, parameters.sample.mode).p_value(deviance)
