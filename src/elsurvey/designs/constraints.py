"""Calibration margins as constraints Σ w x = target, with a column x for each known figure."""

from typing import NamedTuple

import numpy as np

from elsurvey.designs.auxiliaries import absolute
from elsurvey.designs.knots import Knots
from elsurvey.engine.arrays import Floats, Mask, PerRow, PerSample, divide, pad, pick_lanes
from elsurvey.engine.columns import Indicators
from elsurvey.engine.conditioning import whiten
from elsurvey.engine.model import Auxiliaries
from elsurvey.engine.namespace import xp
from elsurvey.tables.margins import Margin

# With more categories than this, indicator columns are stored by their non-zero entries.
_MOST_DENSE_CATEGORIES = 8
# A tied quantile's share is kept inside its range by this fraction of the range.
_INSET = 1e-6


class Constraints(NamedTuple):
    """The constraints Σ w x = target. The columns of sparse categories come first, and then the dense ones."""

    variables: Auxiliaries  # x
    target: Floats  # (samples, columns)
    informative: Mask | None  # (samples, dense columns): whether each may lower the variance. None if all may
    labels: list[str]  # of the columns, for messages


def constraints_of(margins: list[Margin], weight: PerRow) -> Constraints:
    """Turn margins into constraints on the padded `weight`.

    A known mean or quantile becomes a column whose total must be zero.
    """
    rows = weight.shape[-1]
    samples = max(len(weight), *(len(margin.values) for margin in margins))
    categorical = [margin for margin in margins if margin.kind == "counts"]
    categories = sum(len(margin.labels) for margin in categorical)
    sparse_margins = categorical if categories > _MOST_DENSE_CATEGORIES else []

    labels = [label for margin in sparse_margins for label in margin.labels]
    targets = [known for margin in sparse_margins for known in margin.known]
    indicators = _indicators(sparse_margins, rows) if sparse_margins else None

    dense_columns = []
    informative_flags = []
    for margin in margins:
        if margin in sparse_margins:
            continue
        values = pad(margin.values, rows)
        for code, known in enumerate(margin.known):
            column = values
            is_informative = np.ones(samples, bool)
            if margin.kind == "counts":
                column = values == code
            elif margin.kind == "mean":
                column = values - known
            elif margin.kind == "quantile":
                each_weight = xp.broadcast_to(weight, (samples, rows))
                column, is_informative = _quantile_column(values, each_weight, margin.order, known)
            dense_columns.append(xp.broadcast_to(column, (samples, rows)).astype(float))
            informative_flags.append(is_informative)
            targets.append(known if margin.kind in ("total", "counts") else 0.0)
        labels += margin.labels

    variables = Auxiliaries(indicators, xp.stack(dense_columns, axis=1) if dense_columns else None)
    has_quantiles = any(margin.kind == "quantile" for margin in margins)
    informative = xp.stack(informative_flags, axis=1) if has_quantiles else None
    return Constraints(variables, _stacked_targets(targets), informative, labels)


def _indicators(margins: list[Margin], rows: int) -> Indicators:
    """Return the sparse indicator columns of categorical margins. A row with a negative code is in no category."""
    codes = pad(xp.stack([margin.values for margin in margins], axis=1), rows)
    sizes = tuple(len(margin.labels) for margin in margins)
    first_columns = np.cumsum((0, *sizes[:-1]), dtype=np.int32)
    return Indicators(xp.maximum(codes, 0) + first_columns[:, None], (codes >= 0).astype(float), sizes)


def _stacked_targets(targets: list[float]) -> Floats:
    """Return the targets with shape (samples, columns). In a study, one may be an array with each sample's own."""
    if any(map(np.ndim, targets)):
        return xp.stack(xp.broadcast_arrays(*targets), axis=-1)
    return xp.array([targets])


def _quantile_column(values: Floats, weight: PerRow, order: float, known: float) -> tuple[Floats, Mask]:
    """Return the column ϱ − p of a known quantile of order p, and the samples in which it may lower the variance.

    ϱ is the interpolated indicator of "Estimands" in docs/method.md. A known quantile on a tied value only bounds the
    distribution function. The weights then move as little as meets the bounds, and the column is not allowed to lower
    the variance.
    """
    samples = len(weight)
    knots = Knots(values, weight)
    least_share, greatest_share = knots.shares(np.arange(samples), known + np.zeros(samples))
    is_tied = ((values == known) & (weight > 0)).sum(axis=-1) > 1

    inset = _INSET * (xp.clip(greatest_share, 0, 1) - xp.clip(least_share, 0, 1))
    share = xp.clip(order, least_share + inset, greatest_share - inset)
    start, slope = knots.ramps()
    indicator = xp.clip((xp.clip(share, 0, 1)[:, None] - start) * slope, 0, 1)
    return indicator - order, ~is_tied


def whitened(variables: Auxiliaries, target: Floats, weight: PerRow) -> tuple[Auxiliaries, Floats]:
    """Return equivalent variables and targets, whose dense columns are orthonormal under `weight`."""
    if variables.dense is None:
        return variables, target
    mix = whiten(variables.dense * xp.sqrt(weight)[:, None, :]).mix
    sparse_width = variables.indicator_count
    dense_target = xp.vecdot(mix, target[:, None, sparse_width:])
    sparse_target = pick_lanes(target, np.arange(len(dense_target)))[:, :sparse_width]
    target = xp.concatenate([sparse_target, dense_target], axis=-1)
    return Auxiliaries(variables.indicators, xp.matmul(mix, variables.dense)), target


def worst_miss(constraints: Constraints, weight: PerRow, design_weight: PerRow) -> PerSample:
    """Return the largest relative distance of Σ w x from its target, in each sample.

    It is infinite where the solve failed: if `weight` is not finite, is all zero, or is not zero in the same rows as
    `design_weight`.
    """
    variables = constraints.variables
    scale = xp.maximum(absolute(variables).sums(xp.abs(weight)), xp.abs(constraints.target))
    miss = divide(xp.abs(variables.sums(weight) - constraints.target), scale).max(axis=-1)
    is_solved = xp.isfinite(miss) & ((weight != 0) == (design_weight != 0)).all(axis=-1) & weight.any(axis=-1)
    return xp.where(is_solved, miss, np.inf)
