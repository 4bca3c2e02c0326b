"""Calibration margins, read from a table.

A margin is what is known of one variable in the population. Each number in it is a "figure". Throughout, `used` marks
the rows of positive weight, in which nothing may be missing.
"""

import dataclasses
import numbers
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from elsurvey.engine.arrays import Floats, Mask, Numbers, pytree, static
from elsurvey.errors import ElsurveyError, check_fraction, check_positive, list_for_message, unknown_name_message, warn
from elsurvey.limits import check_limit
from elsurvey.tables.columns import with_standard_type
from elsurvey.tables.crossing import crossed_labels
from elsurvey.tables.decimals import matched_to, number_as_written
from elsurvey.tables.row_functions import RowFunction
from elsurvey.tables.table import Table

# The label of the margin that `size=` gives.
POPULATION_SIZE_LABEL = "population size"

# Figures that miss their sum by no more than these shares of it are left as they are, are rescaled in silence, and are
# taken to be rounded and rescaled with a warning.
_EXACT_DISCREPANCY = 1e-10
_SILENT_DISCREPANCY = 1e-7
_ROUNDING_DISCREPANCY = 0.005 + 1e-12


@pytree
class Margin:
    """The known figures of one variable, with the variable's value in each row."""

    kind: str = static()  # "total", "mean", "quantile" or "counts"
    labels: tuple[str, ...] = static()  # one for each figure; only "counts" have several
    known: tuple[float, ...]  # the figures
    values: Numbers  # (samples, rows); for "counts", the position of the row's category among the figures, or −1
    order: float = static(default=0.0)  # of a quantile


def read_margins(
    table: Table,
    used: Mask,
    *,
    size: float | None = None,
    totals: Mapping[Any, Any] | None = None,
    means: Mapping[Any, Any] | None = None,
    quantiles: Mapping[Any, Any] | None = None,
    equations: Any = None,
) -> list[Margin]:
    """Read the arguments of `Design.calibrate` as margins, in the order of this signature."""
    table = table.within(used)
    margins = []

    if size is not None:
        population_size = check_positive("size", _decimal_as_float(size))
        margins.append(_single_margin("total", POPULATION_SIZE_LABEL, np.ones(table.rows), population_size, used))

    for name, known in _checked_items("totals", totals):
        if _is_dict_like(known):
            margins.append(_category_margin(table, used, name, known, figure_name="count"))
        else:
            margins.append(_single_margin("total", f"total of {name}", table.numbers(name), known, used))

    for name, known in _checked_items("means", means):
        if _is_dict_like(known):
            margins.extend(_share_margins(table, used, name, known))
        else:
            margins.append(_single_margin("mean", f"mean of {name}", table.numbers(name), known, used))

    for name, known_by_order in _checked_items("quantiles", quantiles):
        for given_order, known in _checked_items(f"quantiles[{name!r}]", known_by_order):
            order = check_fraction(f"The order of a quantile of {name!r}", _decimal_as_float(given_order))
            label = f"{order:g} quantile of {name}"
            stored = table.numbers(name)
            # A value that is stored just below the known quantile counts already, and so it stays as it is.
            values = np.minimum(stored, matched_to(stored, _checked_figure(label, known)))
            margins.append(_single_margin("quantile", label, values, known, used, order))

    for label, values in _equation_columns(table, equations):
        margins.append(_single_margin("total", label, values, 0.0, used))

    if not margins:
        raise ElsurveyError("Give at least one of size, totals, means, quantiles and equations to calibrate on.")
    check_limit("margins", sum(len(margin.labels) for margin in margins))
    return list(reconcile_margins(margins, used))


def _single_margin(kind: str, label: str, values: Numbers, known: Any, used: Mask, order: float = 0.0) -> Margin:
    """Return a margin with one figure, for a variable with these values (rows,). Unused rows get zero."""
    _require_complete(label, ~np.isfinite(values) & used)
    return Margin(kind, (label,), (_checked_figure(label, known),), np.where(used, values, 0)[None], order)


def _category_margin(table: Table, used: Mask, name: Any, known: Any, figure_name: str) -> Margin:
    """Return a margin of kind "counts", with the figure that `known` gives for each category.

    `name` is a column, or a tuple of columns to cross. `figure_name` is "count" or "share". Rows of a category that
    `known` leaves out get the code −1, and no constraint.
    """
    codes, levels = crossed_labels(table, list(name) if isinstance(name, tuple) else [name], "margin")
    _require_complete(f"{figure_name}s of {name}", (codes < 0) & used)
    has_rows = np.bincount(codes[used], minlength=len(levels)) > 0
    code_of = {level: code for code, level in enumerate(levels) if has_rows[code]}

    labels: list[str] = []
    figures = []
    position_by_code = np.full(len(levels) + 1, -1, np.int32)  # the last entry serves the code −1
    for level, figure in _figures_by_level(known, code_of):
        label = f"{figure_name} of {name} = {level}"
        figures.append(_checked_figure(label, figure))
        if level in code_of:
            position_by_code[code_of[level]] = len(labels)
        elif figure != 0:
            raise ElsurveyError(
                f"The margin '{label}' names a category with no rows; merge it with another. "
                + unknown_name_message("category", level, code_of)
            )
        labels.append(label)

    if not labels:
        raise ElsurveyError(f"The margin for {name!r} lists no category.")
    return Margin("counts", tuple(labels), tuple(figures), position_by_code[codes][None])


def _figures_by_level(known: Any, table_levels: Mapping[Any, int]) -> Iterator[tuple[Any, Any]]:
    """Yield each category that `known` lists, spelt as the table would spell it, with its figure."""
    if isinstance(known, pd.DataFrame):  # as a crosstab gives them
        known = known.stack()
    given = list(known.items())

    # The categories are read as a column is, so that figures from a SAS file or a database match their labels.
    typed_levels = with_standard_type(pd.Series([level for level, _ in given], dtype=object)).tolist()
    level_by_decimal = {number_as_written(level): level for level in table_levels if isinstance(level, float)}
    for (level, figure), typed_level in zip(given, typed_levels):
        if level in table_levels or pd.isna(typed_level) is True:
            yield level, figure
        else:
            yield level_by_decimal.get(level, level if typed_level == level else typed_level), figure


def _share_margins(table: Table, used: Mask, name: Any, known: Any) -> list[Margin]:
    """Return the known shares of a variable's categories, each as the mean of that category's indicator."""
    shares = _category_margin(table, used, name, known, figure_name="share")
    if _covers_every_row(shares, used):
        shares = _rescaled_to_sum(shares, 1.0, target_text="1")
    elif sum(shares.known) >= 1:
        raise ElsurveyError(
            f"The shares of {_describe(shares)} sum to {sum(shares.known):,.10g}, which leaves nothing for the "
            "rows of other categories. List every category, or check the shares."
        )
    return [
        _single_margin("mean", label, shares.values[0] == position, share, used)
        for position, (label, share) in enumerate(zip(shares.labels, shares.known))
    ]


def reconcile_margins(margins: Sequence[Margin], used: Mask) -> tuple[Margin, ...]:
    """Rescale the margins whose counts cover every row, so that all of them sum to one population size.

    Published counts are rounded one by one, so those of each variable may add up to a slightly different size. The
    size that was given as such decides, or else that of the first such margin.
    """
    given_sizes = [margin for margin in margins if margin.labels == (POPULATION_SIZE_LABEL,)]
    full_counts = [margin for margin in margins if _covers_every_row(margin, used)]
    if not given_sizes and not full_counts:
        return tuple(margins)

    deciding = (given_sizes or full_counts)[0]
    size = sum(deciding.known)
    if not size > 0:
        return tuple(margins)

    source = _describe(deciding) if deciding.kind == "counts" else repr(POPULATION_SIZE_LABEL)
    rescaled = []
    for margin in margins:
        if margin in full_counts:
            margin = _rescaled_to_sum(margin, size, target_text=f"{size:,.10g}, as {source} gives")
        rescaled.append(margin)
    return tuple(rescaled)


def _covers_every_row(margin: Margin, used: Mask) -> bool:
    """Return whether a margin has categories, and every used row is in one of them."""
    return margin.kind == "counts" and not ((margin.values < 0) & used).any()


def _describe(margin: Margin) -> str:
    """Return how a message names a margin, which is by its first few labels."""
    return f"the margin {list_for_message(margin.labels, 3)}"


def _rescaled_to_sum(margin: Margin, target: float, target_text: str) -> Margin:
    """Rescale a margin's figures to sum to `target`, unless they miss it by more than rounding explains."""
    total = sum(margin.known)
    discrepancy = abs(total / target - 1)
    if discrepancy <= _EXACT_DISCREPANCY:
        return margin

    fault = (
        f"Every row is in one category of {_describe(margin)}, "
        f"whose figures sum to {total:,.10g} and not to {target_text}."
    )
    if discrepancy > _ROUNDING_DISCREPANCY:
        raise ElsurveyError(f"{fault} No weights can meet a margin that contradicts that. Check it.")
    if discrepancy > _SILENT_DISCREPANCY:
        warn(f"{fault} They were taken to be rounded, and rescaled.")
    return dataclasses.replace(margin, known=tuple(figure * target / total for figure in margin.known))


def _is_dict_like(argument: object) -> bool:
    """Return whether an argument has keys and values, as a dict, a series and a data frame have."""
    return hasattr(argument, "items")


def _checked_items(what: str, argument: Any) -> list[tuple[Any, Any]]:
    """Return the keys and values of the argument called `what`, which must be like a dict or be None."""
    if argument is None:
        return []
    if not _is_dict_like(argument):
        raise ElsurveyError(f"{what} must be a dict, as in totals={{'x': 1e6}} or quantiles={{'x': {{0.5: 2.9}}}}.")

    items = list(argument.items())
    for name, known in items:
        if isinstance(name, tuple) and (what == "quantiles" or not _is_dict_like(known)):
            raise ElsurveyError(f"The margin {name!r} crosses columns, so it needs a count or a share for each cell.")
    return items


def _decimal_as_float(figure: Any) -> Any:
    """Return a Decimal as a float. Databases give their figures so, and Python does not count them as real numbers."""
    if isinstance(figure, Decimal) and not figure.is_snan():  # float() refuses a signalling NaN
        return float(figure)
    return figure


def _checked_figure(label: str, figure: Any) -> float:
    """Return a user's figure as a float, after checking that it is a finite number."""
    figure = _decimal_as_float(figure)
    if not isinstance(figure, numbers.Real) or not np.isfinite(float(figure)):
        raise ElsurveyError(f"The margin '{label}' must be a finite number, not {figure!r}.")
    return float(figure)


def _require_complete(label: str, missing: Mask) -> None:
    """Refuse a margin whose variable is `missing` in any row."""
    if missing.any():
        raise ElsurveyError(
            f"The margin '{label}' has {missing.sum():,} missing or infinite values. Impute them before calibrating."
        )


def named_equations(equations: Any) -> Mapping[Any, Any]:
    """Return a user's `equations=` as a dict. One equation, or those in a list, are numbered from 1."""
    if equations is None or isinstance(equations, Mapping):
        return equations or {}

    # A list of numbers is one equation, given by its value in each row.
    is_several = isinstance(equations, list | tuple) and not all(isinstance(entry, numbers.Real) for entry in equations)
    return dict(enumerate(equations if is_several else [equations], start=1))


def _equation_columns(table: Table, equations: Any) -> list[tuple[str, Floats]]:
    """Return a label and a value for each row, for each component of each equation.

    An equation is a function of the row, a column's name or an array.
    """
    columns = []
    for name, equation in named_equations(equations).items():
        label = f"equation {name}"
        if callable(equation):
            components = RowFunction(equation, table, f"The calibration {label}").evaluate()
        else:
            components = table.numbers(equation, "equation")[None]

        for j, component in enumerate(components):
            columns.append((label if len(components) == 1 else f"{label}[{j}]", component))
    return columns
