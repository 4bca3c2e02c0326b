"""The columns of result tables, for one fit or for a batch of domains."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from elsurvey.engine.arrays import Ints, Numbers, PerParameter
from elsurvey.engine.status import Status
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.likelihoods.pooled import pooling_figures
from elsurvey.likelihoods.thresholds import hotelling
from elsurvey.methods.base import Intervals

_STATUS_TEXT = np.array([str(status) for status in Status], dtype=object)


def interval_columns(parameters: Parameters, found: Intervals, rows: Ints | Sequence[int]) -> dict[str, Numbers]:
    """Each has an entry for each parameter of each sample in turn."""
    columns = {
        "estimate": parameters.estimate,
        "se": parameters.se,
        "lower": found.ends[..., 0],
        "upper": found.ends[..., 1],
        "df": parameters.each_df.astype(int),
        "n": np.reshape(rows, (len(found.status), -1)),
        "status": _STATUS_TEXT[found.status],
    }
    if parameters.imputations:
        columns["fmi"] = pooling_figures(parameters).missing_information
    return {name: np.broadcast_to(column, found.status.shape).flatten() for name, column in columns.items()}


def _p_values(parameters: Parameters) -> PerParameter:
    df = parameters.marginal_df
    deviance, samples = np.full(df.shape, np.nan), np.arange(len(df))
    for j in parameters.all_parameters if parameters.tests_zero else ():
        deviance[:, j] = parameters.profile(samples, (j,), np.zeros((len(df), 1))).value
    return hotelling(1, df, parameters.sample.mode).p_value(deviance)


def summary_columns(parameters: Parameters, columns: dict[str, Numbers], exp: bool) -> dict[str, Any]:
    """Adds to `interval_columns`."""
    df = parameters.marginal_df.astype(float)
    has_df = parameters.sample.mode.uses_df & (parameters.status == Status.CONVERGED)
    columns = columns | {
        "pvalue": _p_values(parameters).ravel(),
        "effective_df": np.where(has_df, df, np.nan).ravel(),
        "deff": parameters.design_effect.ravel(),
    }
    if exp:
        with np.errstate(over="ignore"):
            columns |= {name: np.exp(columns[name]) for name in ("estimate", "lower", "upper")}
            columns["se"] = columns["se"] * columns["estimate"]
    return columns
