"""From a table to an estimand's rows: domains, missing values and non-response."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Floats, Mask, Numbers, pad, pytree
from elsurvey.engine.branches import needs_branch
from elsurvey.engine.lanes import any_on_host, any_or_traced, assign, overwrite
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.errors import ElsurveyError, check_choice, listing
from elsurvey.estimands.base import Estimand, Estimator, Rows
from elsurvey.estimands.response import WithResponse
from elsurvey.estimands.value_range import ValueRange
from elsurvey.limits import check_limit
from elsurvey.tables.formula import formula_columns, read_formula, split_formula
from elsurvey.tables.table import Table, TableView, describe

MISSING = ("error", "drop")


@pytree
class Variables:
    """An estimand's values for each row. Rows are on the last axis."""

    estimator: Estimator
    values: Floats
    counted: Mask  # the rows that g applies to
    inside: Mask  # those of them in the domain
    incomplete: Mask  # the rows left out for missing values
    response: Floats | None = None  # R, an offset, then ξ
    modelled: Mask | None = None  # the rows that the response model applies to
    value_range: ValueRange | None = (
        None  # of one table's whole sample, since a domain may be arranged without the other rows
    )

    def arranged(self, arrange: Callable[[Numbers], Any]) -> "Variables":
        """Apply a function that turns the last axis into (samples, rows)."""
        arrays = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)[1:-1]}
        return dataclasses.replace(
            self, **{name: arrange(array) for name, array in arrays.items() if array is not None}
        )

    def of_one_sample(self, sampled: Mask) -> "Variables":
        """Before they are arranged. Only separable estimands use their nature, and a model's values may be large."""
        if not self.estimator.separable:
            return self
        return dataclasses.replace(self, value_range=ValueRange(self.values[:, None], sampled[None]))

    def value_range_in(self, sample: Sample) -> ValueRange | None:
        """For arranged variables."""
        if self.value_range is not None or not self.estimator.separable:
            return self.value_range
        return ValueRange(self.values, sample.weight[:, : self.counted.shape[-1]] != 0)

    def rows(self, sample: Sample) -> tuple[Rows, Mask]:
        """The padded rows of an arranged variables, and which samples have only finite values."""
        size, positive = sample.padded_rows, sample.weight[:, : self.counted.shape[-1]] != 0
        counted, inside = (own & positive if any_or_traced(~own) else positive for own in (self.counted, self.inside))
        values, finite = _filled(self.values, counted, sample)
        support = counted
        if self.response is not None:
            support = self.modelled & positive
            response, also_finite = _filled(self.response, support, sample)
            masks = [xp.broadcast_to(pad(mask, size), values[:, 0].shape)[:, None] for mask in (counted, support)]
            values, finite = xp.concatenate([values, *masks, response], axis=1), finite & also_finite
        return Rows(values, pad(sample.weight, size) * pad(support, size), pad(inside, size)), finite


def _filled(values: Floats, mask: Mask, sample: Sample) -> tuple[Floats, Mask]:
    """Pad, and give rows outside the mask the values of one inside: any g is defined there, and no range changes."""
    size = sample.padded_rows
    # The rows that only fill a kernel's room repeat one that was drawn already.
    outside = ~mask if sample.is_drawn is None else ~mask & sample.is_drawn
    values, length = values.swapaxes(0, 1), values.shape[-1]
    filled, filler = pad(values, size) if size > length or is_traced(values) else values.copy(), values[..., :1]
    if needs_branch("rows outside the domain", outside):
        first = xp.broadcast_to(mask.argmax(axis=-1), len(values))[:, None, None]
        filler = xp.where(xp.any(mask, axis=-1)[:, None, None], xp.take_along_axis(values, first, axis=-1), 1)
        filled = overwrite(filled, ~pad(mask, size)[:, None, :], filler)
    elif size > length:
        filled = assign(filled, (..., slice(length, None)), filler)
    with np.errstate(invalid="ignore", over="ignore"):
        finite = xp.isfinite(xp.vecdot(filled, filled)).all(axis=-1)
    # A kernel's solvers stop at what is not finite, and only NumPy would complain of it.
    return assign(filled, ~finite, 1) if any_on_host(~finite) else filled, finite


def check_estimand(estimand: Any) -> None:
    if not isinstance(estimand, Estimand):
        raise ElsurveyError(f"Expected an estimand such as elsurvey.mean('y'), not {estimand!r}.")


def refuse_missing(what: str, count: int, missing: str, *, can_be_modelled: bool = False) -> None:
    if count and missing == "error":
        raise ElsurveyError(
            f'{what}: {count:,} rows have missing values. Pass missing="drop" to treat the complete rows as a domain'
            + (", or response= to model the non-response." if can_be_modelled else ".")
        )


def read_domain(table: Table, positive: Mask, where: Any, missing: str) -> tuple[Mask, int]:
    """The domain's rows of positive weight, and the number left out because `where` is missing."""
    if where is None:
        return positive, 0
    mask = table.within(positive).mask(where, "where")
    undecided = int((positive & xp.isnan(mask)).sum())
    refuse_missing(describe(where, "where"), undecided, missing)
    return positive & (mask == 1), undecided


def read(
    estimand: Estimand,
    table: Table,
    positive: Mask,
    domain: Mask,
    missing: str,
    response: str | None,
    *,
    strict: bool,
) -> Variables:
    """`positive` marks the rows with weight. Unless `strict`, bad values are left in, to fail their own sample."""
    check_choice("missing", missing, MISSING)
    columns = estimand.columns(table)
    counted = positive if estimand.whole_population else domain
    model = None if response is None else _response_model(response, table, columns, positive, counted, strict)
    if model is not None:
        counted = counted & (model[1][0] == 1)

    incomplete = np.zeros(table.rows, bool)
    if strict or missing == "drop":
        incomplete = table.missing(columns) & counted
        if incomplete.any():
            culprits = [name for name in columns if (table.missing([name]) & counted).any()]
            refuse_missing(
                f"Column {listing(culprits)}", int(incomplete.sum()), missing, can_be_modelled=response is None
            )
            counted = counted & ~incomplete
    view = table.within(counted)
    estimator, values = estimand.read(view, counted)
    if (strict or missing == "drop") and (undefined := _undefined(view, counted)).any():
        what = f"A term computed from {listing(columns)} is undefined ({listing(view.undefined)})"
        refuse_missing(what, int(undefined.sum()), missing)
        counted, incomplete = counted & ~undefined, incomplete | undefined
    check_limit("parameters", len(estimator.names))
    if len(set(estimator.names)) < len(estimator.names):
        raise ElsurveyError(f"A parameter is listed twice among {listing(estimator.names, 10)}.")
    if strict:
        _refuse_infinite(values, counted, view, columns)
    variables = Variables(estimator, values, counted, counted if counted is domain else counted & domain, incomplete)
    if model is None or (model[1][0] == 1)[model[2]].all():
        return variables
    return dataclasses.replace(
        variables, estimator=WithResponse(estimator, model[0]), response=model[1], modelled=model[2]
    )


def _undefined(view: TableView, rows: Mask) -> Mask:
    """Those of the rows in which a formula has made a value missing."""
    undefined = np.zeros(len(rows), bool)
    for own in view.undefined.values():
        undefined |= own & rows
    return undefined


def _refuse_infinite(values: Floats, rows: Mask, table: Table, columns: tuple) -> None:
    usable = np.ones(len(rows), bool)
    for own in values:  # one at a time, as a model matrix may be large
        usable &= xp.abs(own) < 1e100
    if not (bad := rows & ~usable).any():
        return
    numeric = [name for name in columns if table.series(name).dtype.kind == "f"]
    culprits = [name for name in numeric if not (xp.abs(table.numbers(name)[bad]) < 1e100).all()]
    source = f"Column {listing(culprits)}" if culprits else f"A term computed from {listing(columns)}"
    raise ElsurveyError(
        f"{source} is infinite or undefined in {bad.sum():,} rows. Mend them, or leave them out with where=."
    )


def _response_model(
    formula: str, table: Table, columns: tuple, positive: Mask, scope: Mask, strict: bool
) -> tuple[tuple[str, ...], Floats, Mask]:
    """The terms, the values and the modelled rows. Without a left side, a complete row of the domain has responded."""
    if not isinstance(formula, str) or len(sides := split_formula(formula)) > 2:
        raise ElsurveyError(
            f"response must be a formula such as '~ age + region' or 'responded ~ age', not {formula!r}."
        )
    left, right = ["", *sides][-2:]
    formula, modelled = (formula, positive) if left.strip() else (right, scope)
    needed = formula_columns(formula, table)
    if strict and (gaps := table.missing(needed) & modelled).any():
        raise ElsurveyError(
            f"The response model's columns ({listing(needed)}) are missing in {gaps.sum():,} rows. "
            "They must be known for respondents and non-respondents alike."
        )
    view = table.within(modelled)
    terms, values = read_formula(formula, view, modelled, binomial=True)
    if strict and (gaps := _undefined(view, modelled)).any():
        raise ElsurveyError(
            f"The response model's term {listing(view.undefined)} is missing or undefined in {gaps.sum():,} rows. "
            "It must be known for respondents and non-respondents alike."
        )
    if not left.strip():
        values[0] = ~table.missing(columns)
    if strict:
        _refuse_infinite(values, modelled, view, needed)
    if terms.has_trials or ((values[0] != 0) & (values[0] != 1) & ~xp.isnan(values[0])).any():
        raise ElsurveyError(f"The response indicator {left.strip()!r} must be Boolean, or 0 and 1.")
    if terms.guesses_event:
        raise ElsurveyError(
            f"Say which label of {left.strip()!r} marks a respondent, as in I({left.strip()} == 'done')."
        )
    return terms.names, values, modelled
