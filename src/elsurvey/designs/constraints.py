"""Margins as columns and targets."""

from typing import NamedTuple

import numpy as np

from elsurvey.designs.knots import Knots
from elsurvey.engine.arrays import Floats, Mask, PerRow, divide, pad, pick
from elsurvey.engine.columns import Indicators
from elsurvey.engine.conditioning import whiten
from elsurvey.engine.model import Auxiliaries
from elsurvey.engine.namespace import xp
from elsurvey.tables.margins import Margin

# With more categories than this, indicator columns are stored by their non-zero entries.
_DENSE_CATEGORIES = 8


class Constraints(NamedTuple):
    variables: Auxiliaries
    target: Floats
    informative: Mask | None  # (samples, dense columns), if any may not be
    labels: list[str]


def constraints_of(margins: list[Margin], weight: PerRow) -> Constraints:
    rows = weight.shape[-1]
    samples = max(len(weight), *(len(margin.values) for margin in margins))
    sparse = sum(len(margin.labels) for margin in margins if margin.kind == "counts") > _DENSE_CATEGORIES
    blocks = [margin for margin in margins if sparse and margin.kind == "counts"]
    labels = [label for margin in blocks for label in margin.labels]
    target = [known for margin in blocks for known in margin.known]
    indicators = None
    if blocks:
        codes = pad(xp.stack([margin.values for margin in blocks], axis=1), rows)
        sizes = tuple(len(margin.labels) for margin in blocks)
        offsets = np.cumsum((0, *sizes[:-1]), dtype=np.int32)
        indicators = Indicators(xp.maximum(codes, 0) + offsets[:, None], (codes >= 0).astype(float), sizes)

    dense, informative = [], []
    for margin in margins:
        if margin in blocks:
            continue
        values = pad(margin.values, rows)
        for code, known in enumerate(margin.known):
            column, exact = values, np.ones(samples, bool)
            if margin.kind == "counts":
                column = values == code
            elif margin.kind == "mean":
                column = values - known
            elif margin.kind == "quantile":
                column, exact = _quantile_column(values, xp.broadcast_to(weight, (samples, rows)), margin.order, known)
            dense.append(xp.broadcast_to(column, (samples, rows)).astype(float))
            informative.append(exact)
            target.append(known if margin.kind in ("total", "counts") else 0.0)
        labels += margin.labels
    variables = Auxiliaries(indicators, xp.stack(dense, axis=1) if dense else None)
    flags = xp.stack(informative, axis=1) if any(margin.kind == "quantile" for margin in margins) else None
    # In a study, a total may be that of each sample's own population.
    targets = xp.stack(xp.broadcast_arrays(*target), axis=-1) if any(map(np.ndim, target)) else xp.array([target])
    return Constraints(variables, targets, flags, labels)


def _quantile_column(values: Floats, weight: PerRow, order: float, known: float) -> tuple[Floats, Mask]:
    """ϱ − p, and whether it is exact.

    A known quantile on a tied value only bounds the distribution function. The weights move as little as meets the
    bounds, and the column is not allowed to lower the variance.
    """
    knots = Knots(values, weight)
    least, greatest = knots.shares(np.arange(len(weight)), known + np.zeros(len(weight)))
    tied = ((values == known) & (weight > 0)).sum(axis=-1) > 1
    inset = 1e-6 * (xp.clip(greatest, 0, 1) - xp.clip(least, 0, 1))
    share = xp.clip(order, least + inset, greatest - inset)
    start, slope = knots.ramps()
    return xp.clip((xp.clip(share, 0, 1)[:, None] - start) * slope, 0, 1) - order, ~tied


def whitened(variables: Auxiliaries, target: Floats, weight: PerRow) -> tuple[Auxiliaries, Floats]:
    if variables.dense is None:
        return variables, target
    mix, split = whiten(variables.dense * xp.sqrt(weight)[:, None, :]).mix, variables.split
    mixed = xp.vecdot(mix, target[:, None, split:])
    target = xp.concatenate([pick(target, np.arange(len(mixed)))[:, :split], mixed], axis=-1)
    return Auxiliaries(variables.indicators, xp.matmul(mix, variables.dense)), target


def miss(constraints: Constraints, weight: PerRow, design_weight: PerRow) -> Floats:
    """The worst relative distance from a margin; infinite where the solve failed."""
    variables = constraints.variables
    absolute = Auxiliaries(variables.indicators, None if variables.dense is None else xp.abs(variables.dense))
    scale = xp.maximum(absolute.sums(xp.abs(weight)), xp.abs(constraints.target))
    distance = divide(xp.abs(variables.sums(weight) - constraints.target), scale).max(axis=-1)
    return xp.where(
        xp.isfinite(distance) & ((weight != 0) == (design_weight != 0)).all(axis=-1) & weight.any(axis=-1),
        distance,
        np.inf,
    )
