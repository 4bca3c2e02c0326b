"""Calibration margins, read from a table."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from elsurvey.engine.arrays import Floats, Mask, Numbers, pytree, static
from elsurvey.errors import ElsurveyError, check_fraction, check_positive, listing, unknown, warn
from elsurvey.limits import check_limit
from elsurvey.tables.columns import typed
from elsurvey.tables.crossing import crossed
from elsurvey.tables.row_functions import RowFunction
from elsurvey.tables.table import Table


@pytree
class Margin:
    """Known figures of one variable. `values` has shape (samples, rows), and holds category codes for "counts"."""

    kind: str = static()  # "total", "mean", "quantile" or "counts"
    labels: tuple[str, ...] = static()
    known: tuple[float, ...]
    values: Numbers
    order: float = static(default=0.0)


SIZE = "population size"
# Figures that miss their sum by no more than this share of it were rounded.
_ROUNDED = 0.005 + 1e-12


def read_margins(
    table: Table,
    used: Mask,
    *,
    size: float | None = None,
    totals: Mapping | None = None,
    means: Mapping | None = None,
    quantiles: Mapping | None = None,
    equations: Any = None,
) -> list[Margin]:
    """`used` marks the rows of positive weight, in which nothing may be missing."""
    margins, table = [], table.within(used)

    def add(kind: str, label: str, values: Floats, known: Any, order: float = 0.0) -> None:
        _require_complete(label, ~np.isfinite(values) & used)
        margins.append(Margin(kind, (label,), (_number(label, known),), np.where(used, values, 0)[None], order))

    if size is not None:
        add("total", SIZE, np.ones(table.rows), check_positive("size", _real(size)))
    for name, known in _items("totals", totals):
        if hasattr(known, "items"):
            margins.append(_categories(table, used, name, known, "count"))
        else:
            add("total", f"total of {name}", table.numbers(name), known)
    for name, known in _items("means", means):
        if hasattr(known, "items"):
            shares = _categories(table, used, name, known, "share")
            if _covers(shares, used):
                shares = _summing_to(shares, 1.0, "1")
            elif sum(shares.known) >= 1:
                raise ElsurveyError(
                    f"The shares of {_named(shares)} sum to {sum(shares.known):,.10g}, which leaves nothing for the "
                    "rows of other categories. List every category, or check the shares."
                )
            for code, (label, share) in enumerate(zip(shares.labels, shares.known)):
                add("mean", label, shares.values[0] == code, share)
        else:
            add("mean", f"mean of {name}", table.numbers(name), known)
    for name, orders in _items("quantiles", quantiles):
        for order, known in _items(f"quantiles[{name!r}]", orders):
            order = check_fraction(f"The order of a quantile of {name!r}", _real(order))
            add("quantile", f"{order:g} quantile of {name}", table.numbers(name), known, order)
    for label, values in _equation_columns(table, equations):
        add("total", label, values, 0.0)
    if not margins:
        raise ElsurveyError("Give at least one of size, totals, means, quantiles and equations to calibrate on.")
    check_limit("margins", sum(len(margin.labels) for margin in margins))
    return list(reconciled(margins, used))


def reconciled(margins: Sequence[Margin], used: Mask) -> tuple[Margin, ...]:
    """Published counts are rounded one by one, so those of each variable may add up to a slightly different size."""
    whole = [own for own in margins if own.labels == (SIZE,)] + [own for own in margins if _covers(own, used)]
    if not whole or not (size := sum(whole[0].known)) > 0:
        return tuple(margins)
    source = f"{size:,.10g}, as {_named(whole[0]) if whole[0].kind == 'counts' else repr(SIZE)} gives"
    return tuple(_summing_to(own, size, source) if own in whole and own.kind == "counts" else own for own in margins)


def _covers(margin: Margin, used: Mask) -> bool:
    """Whether every row is in one of its categories."""
    return margin.kind == "counts" and not ((margin.values < 0) & used).any()


def _named(margin: Margin) -> str:
    return f"the margin {listing(margin.labels, 3)}"


def _summing_to(margin: Margin, right: float, source: str) -> Margin:
    if (gap := abs((given := sum(margin.known)) / right - 1)) <= 1e-10:
        return margin
    fault = f"Every row is in one category of {_named(margin)}, whose figures sum to {given:,.10g} and not to {source}."
    if gap > _ROUNDED:
        raise ElsurveyError(f"{fault} No weights can meet a margin that contradicts that. Check it.")
    if gap > 1e-7:
        warn(f"{fault} They were taken to be rounded, and rescaled.")
    return dataclasses.replace(margin, known=tuple(own * right / given for own in margin.known))


def _items(what: str, mapping: Any) -> list[tuple[Any, Any]]:
    if mapping is not None and not hasattr(mapping, "items"):
        raise ElsurveyError(f"{what} must be a dict, as in totals={{'x': 1e6}} or quantiles={{'x': {{0.5: 2.9}}}}.")
    items = [] if mapping is None else list(mapping.items())
    for name, known in items:
        if isinstance(name, tuple) and (what == "quantiles" or not hasattr(known, "items")):
            raise ElsurveyError(f"The margin {name!r} crosses columns, so it needs a count or a share for each cell.")
    return items


def _real(value: Any) -> Any:
    """Databases give their figures as Decimals, which Python does not count as real numbers."""
    return float(value) if isinstance(value, Decimal) and not value.is_snan() else value


def _number(label: str, known: Any) -> float:
    known = _real(known)
    if not isinstance(known, numbers.Real) or not np.isfinite(float(known)):
        raise ElsurveyError(f"The margin '{label}' must be a finite number, not {known!r}.")
    return float(known)


def _require_complete(label: str, missing: Mask) -> None:
    if missing.any():
        raise ElsurveyError(
            f"The margin '{label}' has {missing.sum():,} missing or infinite values. Impute them before calibrating."
        )


def _categories(table: Table, used: Mask, name: Any, known: Any, figure: str) -> Margin:
    """Rows of a category that `known` leaves out get the code −1, and no constraint."""
    codes, levels = crossed(table, list(name) if isinstance(name, tuple) else [name], "margin")
    _require_complete(f"{figure}s of {name}", (codes < 0) & used)
    occupied = np.bincount(codes[used], minlength=len(levels)) > 0
    position = {level: code for code, level in enumerate(levels) if occupied[code]}
    recoded, labels, figures = np.full(len(levels) + 1, -1, np.int32), [], []
    # The categories are read as a column is, so that figures from a SAS file or a database match their labels.
    given = list((known.stack() if isinstance(known, pd.DataFrame) else known).items())  # as a crosstab gives them
    keys = typed(pd.Series([level for level, _ in given], dtype=object)).tolist()
    for (level, value), key in zip(given, keys):
        level = level if level in position or pd.isna(key) is True or key == level else key
        labels.append(f"{figure} of {name} = {level}")
        figures.append(_number(labels[-1], value))
        if level in position:
            recoded[position[level]] = len(labels) - 1
        elif value != 0:
            raise ElsurveyError(
                f"The margin '{labels[-1]}' names a category with no rows; merge it with another. "
                + unknown("category", level, position)
            )
    if not labels:
        raise ElsurveyError(f"The margin for {name!r} lists no category.")
    return Margin("counts", tuple(labels), tuple(figures), recoded[codes][None])


def named_equations(equations: Any) -> Mapping:
    if equations is None or isinstance(equations, Mapping):
        return equations or {}
    is_list = isinstance(equations, list | tuple) and not all(isinstance(e, numbers.Real) for e in equations)
    return dict(enumerate(equations if is_list else [equations], start=1))


def _equation_columns(table: Table, equations: Any) -> list[tuple[str, Floats]]:
    columns = []
    for name, equation in named_equations(equations).items():
        label = f"equation {name}"
        values = _evaluate(table, equation, label) if callable(equation) else table.numbers(equation, "equation")[None]
        columns += [(label if len(values) == 1 else f"{label}[{j}]", column) for j, column in enumerate(values)]
    return columns


def _evaluate(table: Table, function: Callable, label: str) -> Floats:
    return RowFunction(function, table, f"The calibration {label}").evaluate()
