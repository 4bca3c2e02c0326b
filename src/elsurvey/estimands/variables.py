"""From a table to an estimand's rows: domains, missing values and non-response."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Floats, Ints, Mask, Numbers, RowColumns, pad, pytree
from elsurvey.engine.branches import needs_branch
from elsurvey.engine.lanes import any_on_host, any_or_traced, assign, overwrite
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.errors import ElsurveyError, check_choice, list_for_message, warn
from elsurvey.estimands.base import Estimand, Estimator, Rows
from elsurvey.estimands.response import WithResponse
from elsurvey.estimands.value_range import ValueRange
from elsurvey.limits import check_limit
from elsurvey.tables.formula import formula_columns, read_formula, split_formula
from elsurvey.tables.table import Table, TableView, describe_argument

# The choices for `missing=`.
MISSING = ("error", "drop")
# A value this large counts as infinite.
_TOO_LARGE = 1e100


@pytree
class Variables:
    """An estimator with its values and masks for each row.

    As they are read, the arrays have the table's rows on their last axis. Once they are `arranged`, their last two axes
    are (samples, rows).
    """

    estimator: Estimator
    values: Floats  # the estimator's columns are on the first axis
    counted: Mask  # the rows that g applies to
    inside: Mask  # those counted rows that are in the domain
    incomplete: Mask  # the rows left out for missing values
    response: Floats | None = None  # the response model's columns: 1 for a respondent, an offset, then the terms
    modelled: Mask | None = None  # the rows that the response model applies to
    # Taken from one table's whole sample, since a domain may be arranged without the other rows.
    value_range: ValueRange | None = None

    def arranged(self, arrange: Callable[[Numbers], Numbers]) -> "Variables":
        """Apply to each array a function that turns its last axis into (samples, rows)."""
        return dataclasses.replace(
            self,
            values=arrange(self.values),
            counted=arrange(self.counted),
            inside=arrange(self.inside),
            incomplete=arrange(self.incomplete),
            response=None if self.response is None else arrange(self.response),
            modelled=None if self.modelled is None else arrange(self.modelled),
        )

    def of_one_sample(self, sampled: Mask) -> "Variables":
        """Attach the range of the values in the `sampled` rows. Call it before the variables are arranged.

        Only separable estimands use that range, and a model's values may be large, so the others get none.
        """
        if not self.estimator.separable:
            return self
        return dataclasses.replace(self, value_range=ValueRange(self.values[:, None], sampled[None]))

    def value_range_in(self, sample: Sample) -> ValueRange | None:
        """Return the range attached to these arranged variables, or else that of their values in the sample."""
        if self.value_range is not None or not self.estimator.separable:
            return self.value_range
        return ValueRange(self.values, self._has_weight(sample))

    def _has_weight(self, sample: Sample) -> Mask:
        """Mark the rows of non-zero weight, with the shape of the arranged masks."""
        return sample.weight[:, : self.counted.shape[-1]] != 0

    def rows(self, sample: Sample) -> tuple[Rows, Mask]:
        """Return the padded rows of arranged variables, and a mask of the samples whose values are all finite."""
        padded_rows = sample.padded_rows
        has_weight = self._has_weight(sample)
        counted = _marked_with_weight(self.counted, has_weight)
        inside = _marked_with_weight(self.inside, has_weight)
        values, is_finite = _pad_and_fill(self.values, counted, sample)

        keeps_weight = counted
        if self.response is not None:
            # The columns are laid out as `WithResponse` expects. Non-respondents keep their weight, for its model.
            assert self.modelled is not None
            keeps_weight = self.modelled & has_weight
            response, is_response_finite = _pad_and_fill(self.response, keeps_weight, sample)
            mask_columns = [
                xp.broadcast_to(pad(mask, padded_rows), values[:, 0].shape)[:, None] for mask in (counted, keeps_weight)
            ]
            values = xp.concatenate([values, *mask_columns, response], axis=1)
            is_finite = is_finite & is_response_finite

        weight = pad(sample.weight, padded_rows) * pad(keeps_weight, padded_rows)
        return Rows(values, weight, pad(inside, padded_rows)), is_finite


def _marked_with_weight(mask: Mask, has_weight: Mask) -> Mask:
    """Return `mask & has_weight`, with no work if the mask is known to be true in every row."""
    if any_or_traced(~mask):
        return mask & has_weight
    return has_weight


def _pad_and_fill(values: Floats, kept: Mask, sample: Sample) -> tuple[RowColumns, Mask]:
    """Pad values of shape (columns, samples, rows), and give every row that is not `kept` the values of one that is.

    Any g is then defined on all the rows, and no column's range changes. The result has the shape (samples, columns,
    padded rows). It comes with a mask of the samples whose values are all finite.
    """
    padded_rows = sample.padded_rows
    # Rows that were added only to give the samples one size repeat a drawn row already, and need no filling.
    needs_filling = ~kept if sample.is_drawn is None else ~kept & sample.is_drawn
    values = values.swapaxes(0, 1)
    row_count = values.shape[-1]

    # The caller's values must not be overwritten, and `pad` copies only when it has rows to add.
    pad_is_safe = padded_rows > row_count or is_traced(values)
    filled = pad(values, padded_rows) if pad_is_safe else values.copy()

    filler = values[..., :1]
    if needs_branch("rows outside the domain", needs_filling):
        first_kept = xp.broadcast_to(kept.argmax(axis=-1), len(values))[:, None, None]
        has_kept_row = xp.any(kept, axis=-1)[:, None, None]
        filler = xp.where(has_kept_row, xp.take_along_axis(values, first_kept, axis=-1), 1)
        filled = overwrite(filled, ~pad(kept, padded_rows)[:, None, :], filler)
    elif padded_rows > row_count:
        filled = assign(filled, np.s_[..., row_count:], filler)

    with np.errstate(invalid="ignore", over="ignore"):
        is_finite = xp.isfinite(xp.vecdot(filled, filled)).all(axis=-1)
    # A kernel's solvers stop at what is not finite, and only NumPy would complain of it.
    if any_on_host(~is_finite):
        filled = assign(filled, ~is_finite, 1)
    return filled, is_finite


def require_estimand(estimand: object) -> None:
    """Refuse an argument that is not an estimand."""
    if not isinstance(estimand, Estimand):
        raise ElsurveyError(f"Expected an estimand such as elsurvey.mean('y'), not {estimand!r}.")


def refuse_missing(what: str, count: int, missing: str, *, can_be_modelled: bool = False) -> None:
    """Raise if `count` rows have missing values in `what`, unless the user has asked to drop such rows."""
    if count and missing == "error":
        alternative = ", or response= to model the non-response" if can_be_modelled else ""
        raise ElsurveyError(
            f'{what}: {count:,} rows have missing values. Pass missing="drop" to treat the complete rows as a domain'
            f"{alternative}."
        )


def read_domain(table: Table, positive: Mask, where: Any, missing: str) -> tuple[Mask, Ints]:
    """Mark the domain's rows of `positive` weight, and list the positions of those dropped as `where` is missing."""
    if where is None:
        return positive, np.zeros(0, int)
    membership = table.within(positive).mask(where, "where")  # 1, 0 or NaN
    undecided_rows = np.flatnonzero(positive & np.isnan(membership))
    refuse_missing(describe_argument(where, "where"), len(undecided_rows), missing)
    return positive & (membership == 1), undecided_rows


def read_variables(
    estimand: Estimand,
    table: Table,
    positive: Mask,
    domain: Mask,
    missing: str,
    response: str | None,
    *,
    strict: bool,
) -> Variables:
    """Read an estimand's values from a table, and decide which rows count.

    `positive` marks the rows with weight, and `domain` those of them that the user asked about. `response` is the
    formula of a model of non-response. If `strict`, a missing or infinite value is an error. Otherwise it is left in,
    to fail its own sample. With `missing="drop"`, incomplete rows are left out either way.
    """
    check_choice("missing", missing, MISSING)
    columns = estimand.columns(table)
    counted = positive if estimand.whole_population else domain
    response_data = None
    if response is not None:
        response_data = _read_response(response, table, columns, positive, counted, strict)
        counted = counted & response_data.has_responded

    looks_for_missing = strict or missing == "drop"
    incomplete = np.zeros(table.rows, bool)
    if looks_for_missing:
        incomplete = table.missing(columns) & counted
        if incomplete.any():
            culprits = [name for name in columns if (table.missing([name]) & counted).any()]
            what = f"Column {list_for_message(culprits)}"
            refuse_missing(what, int(incomplete.sum()), missing, can_be_modelled=response is None)
            counted = counted & ~incomplete
            if note := estimand.note_on_dropped_rows():
                warn(note)

    view = table.within(counted)
    estimator, values = estimand.read(view, counted)
    if looks_for_missing:
        undefined = _rows_with_undefined_terms(view, counted)
        if undefined.any():
            what = f"A term computed from {list_for_message(columns)} is undefined ({list_for_message(view.undefined)})"
            refuse_missing(what, int(undefined.sum()), missing)
            counted = counted & ~undefined
            incomplete = incomplete | undefined

    _check_parameter_names(estimator.names)
    if strict:
        _refuse_infinite(values, counted, view, columns)

    inside = counted if counted is domain else counted & domain
    variables = Variables(estimator, values, counted, inside, incomplete)
    if response_data is None or response_data.has_responded[response_data.modelled].all():
        return variables
    return dataclasses.replace(
        variables,
        estimator=WithResponse(estimator, response_data.term_names),
        response=response_data.values,
        modelled=response_data.modelled,
    )


def _check_parameter_names(names: tuple[str, ...]) -> None:
    """Refuse too many parameters, or two of one name."""
    check_limit("parameters", len(names))
    if len(set(names)) < len(names):
        raise ElsurveyError(f"A parameter is listed twice among {list_for_message(names, 10)}.")


def _rows_with_undefined_terms(view: TableView, rows: Mask) -> Mask:
    """Return those of the `rows` in which a term of a formula came out missing, as the log of a negative does."""
    undefined = np.zeros(len(rows), bool)
    for undefined_in_term in view.undefined.values():
        undefined |= undefined_in_term & rows
    return undefined


def _refuse_infinite(values: Floats, rows: Mask, table: Table, columns: Sequence[Hashable]) -> None:
    """Raise if any of the values (columns, rows) is infinite or NaN in the `rows`, and name the column at fault."""
    usable = np.ones(len(rows), bool)
    for column_values in values:  # one at a time, as a model matrix may be large
        usable &= xp.abs(column_values) < _TOO_LARGE
    bad_rows = rows & ~usable
    if not bad_rows.any():
        return

    float_columns = [name for name in columns if table.series(name).dtype.kind == "f"]
    culprits = [name for name in float_columns if not (xp.abs(table.numbers(name)[bad_rows]) < _TOO_LARGE).all()]
    source = f"A term computed from {list_for_message(columns)}"
    if culprits:
        source = f"Column {list_for_message(culprits)}"
    raise ElsurveyError(
        f"{source} is infinite or undefined in {bad_rows.sum():,} rows. Mend them, or leave them out with where=."
    )


class _ResponseData(NamedTuple):
    """What a model of non-response reads from the table."""

    term_names: tuple[str, ...]
    values: Floats  # (columns, rows): 1 for a respondent, an offset, then the terms
    modelled: Mask  # the rows that the model applies to

    @property
    def has_responded(self) -> Mask:
        return self.values[0] == 1


def _read_response(
    formula: str, table: Table, estimand_columns: Sequence[Hashable], positive: Mask, counted: Mask, strict: bool
) -> _ResponseData:
    """Read the formula of a model of non-response.

    If its left side names an indicator of response, the model applies to all the rows of `positive` weight. Without a
    left side it applies to the `counted` rows, and one has responded if the estimand's columns are complete in it.
    """
    sides = split_formula(formula) if isinstance(formula, str) else None
    if sides is None or len(sides) > 2:
        raise ElsurveyError(
            f"response must be a formula such as '~ age + region' or 'responded ~ age', not {formula!r}."
        )
    indicator = sides[0].strip() if len(sides) == 2 else ""
    if indicator:
        modelled = positive
    else:
        modelled = counted
        formula = sides[-1]

    model_columns = formula_columns(formula, table)
    if strict:
        gaps = table.missing(model_columns) & modelled
        if gaps.any():
            raise ElsurveyError(
                f"The response model's columns ({list_for_message(model_columns)}) are missing in {gaps.sum():,} rows. "
                "They must be known for respondents and non-respondents alike."
            )

    view = table.within(modelled)
    terms, values = read_formula(formula, view, modelled, binomial=True)
    if strict:
        gaps = _rows_with_undefined_terms(view, modelled)
        if gaps.any():
            raise ElsurveyError(
                f"The response model's term {list_for_message(view.undefined)} is missing or undefined in "
                f"{gaps.sum():,} rows. It must be known for respondents and non-respondents alike."
            )
    if not indicator:
        values[0] = ~table.missing(estimand_columns)
    if strict:
        _refuse_infinite(values, modelled, view, model_columns)

    responded = values[0, modelled]
    if terms.has_trials or ((responded != 0) & (responded != 1) & ~xp.isnan(responded)).any():
        raise ElsurveyError(f"The response indicator {indicator!r} must be Boolean, or 0 and 1.")
    if terms.guesses_event:
        raise ElsurveyError(f"Say which label of {indicator!r} marks a respondent, as in I({indicator} == 'done').")
    return _ResponseData(terms.names, values, modelled)
