"""From a formula's factors to the columns of its model matrix.

A term such as `age:sex` is a product of factors. A categorical factor is coded either in full, with a column for each
level, or "reduced" by one column where the model already spans that. Formulaic chooses between the two. The columns
are then counted, so that a model that is too large is refused early, and only then written in place.
"""

import functools
import inspect
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor as ParsedFactor
from formulaic.parser.types import Term
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from elsurvey.engine.arrays import Floats, Mask
from elsurvey.errors import ElsurveyError, list_for_message
from elsurvey.limits import check_limit
from elsurvey.tables.diagnosis import first_line
from elsurvey.tables.factors import Categories, Factor, Numeric


class Part(NamedTuple):
    """What one factor contributes to a column of the model matrix, which is the product of its parts."""

    factor: str  # the factor's text, such as "C(sex)"
    name: str  # such as "C(sex)[T.male]"
    by_level: Floats | None = None  # for a categorical factor, the part's value at each level

    def values(self, factor: Factor) -> Floats:
        """Return the part's value in each row, given the values of its factor."""
        if self.by_level is None:
            return cast(Numeric, factor).columns[self.name]
        return self.by_level[cast(Categories, factor).labels.codes]


class Column(NamedTuple):
    """One column of the model matrix, and so one coefficient: `scale` times the product of the parts."""

    term: str
    scale: float  # 2.5 in the term 2.5:x, and otherwise one
    parts: tuple[Part, ...]

    @property
    def name(self) -> str:
        return ":".join(part.name for part in self.parts) or "Intercept"

    def write(self, factors: Mapping[str, Factor], out: Floats, rows: Mask | slice) -> None:
        """Write the column into these rows of `out`. The factors hold values for those rows alone."""
        product: Floats | float = self.scale
        with np.errstate(all="ignore"):
            for position, part in enumerate(self.parts):
                values = part.values(factors[part.factor])
                is_product_one = position == 0 and self.scale == 1
                product = values if is_product_one else product * values
        out[rows] = product


class CodedFactor(NamedTuple):
    """A factor, and whether it is reduced by one column or coded in full."""

    text: str
    is_reduced: bool


class Block(NamedTuple):
    """Some columns of a term: all the products of one column from each of its coded factors."""

    term: str
    scale: float
    factors: tuple[CodedFactor, ...]


def _spans_intercept(factor: Factor) -> bool:
    """Return whether the factor's columns, coded in full, add up to a constant."""
    if isinstance(factor, Categories):
        return factor.spans_intercept
    return bool(factor.redundant)


def _full_width(factor: Factor) -> int:
    """Return the number of the factor's levels or numeric columns."""
    return len(factor.labels.levels if isinstance(factor, Categories) else factor.columns)


def blocks_of(terms: tuple[Term, ...], factors: Mapping[str, Factor]) -> tuple[Block, ...]:
    """Return how each term is coded, so that the model's columns do not repeat one another."""
    for term in terms:
        # A model has at least the cells of each of its terms, unless the user's contrasts give it fewer.
        in_term = [factors[factor.expr] for factor in term.factors if factor.expr in factors]
        if not any(isinstance(factor, Categories) and factor.contrasts is not None for factor in in_term):
            check_limit("parameters", math.prod(map(_full_width, in_term)))

    spanning = frozenset(text for text, factor in factors.items() if _spans_intercept(factor))
    # Formulaic's terms compare equal whatever the order of their factors, so their labels are part of the cache's key.
    return _blocks_from_formulaic(terms, tuple(map(str, terms)), spanning)


@functools.lru_cache(maxsize=256)
def _blocks_from_formulaic(
    terms: tuple[Term, ...], term_labels: tuple[str, ...], spanning: frozenset[str]
) -> tuple[Block, ...]:
    """Ask Formulaic which factors it reduces.

    That depends only on which factors are `spanning` the intercept, so a model matrix of one made-up row shows it.
    """
    made_up_row: dict[str, object] = {}

    def as_made_up_column(factor: ParsedFactor) -> ParsedFactor:
        """Give the factor a column in the made-up row, and return a factor that only looks that column up."""
        if factor.eval_method.value == "literal":
            return factor
        made_up_row[factor.expr] = pd.Categorical(["level"]) if factor.expr in spanning else [1.0]
        return ParsedFactor(factor.expr, eval_method="lookup")

    formula = SimpleFormula([Term(map(as_made_up_column, term.factors)) for term in terms], _ordering="none")
    matrix = formula.get_model_matrix(pd.DataFrame(made_up_row, index=[0]), output="numpy")

    blocks = []
    for label, encoded_term in zip(term_labels, matrix.model_spec.structure or []):
        for scoped_term in encoded_term.scoped_terms:
            coded = tuple(CodedFactor(scoped.factor.expr, scoped.reduced) for scoped in scoped_term.factors)
            blocks.append(Block(label, scoped_term.scale, coded))
    return tuple(blocks)


def columns_of(blocks: tuple[Block, ...], factors: Mapping[str, Factor]) -> tuple[Column, ...]:
    """Return the model's columns in order. Within a block the first factor varies fastest."""
    coded_factors = dict.fromkeys(coded for block in blocks for coded in block.factors)
    parts = {coded: _parts_of(coded.text, factors[coded.text], coded.is_reduced) for coded in coded_factors}
    block_widths = [math.prod(len(parts[coded]) for coded in block.factors) for block in blocks]
    check_limit("parameters", sum(block_widths))

    columns = []
    for block in blocks:
        # itertools.product varies its last argument fastest.
        for reversed_parts in itertools.product(*(parts[coded] for coded in reversed(block.factors))):
            columns.append(Column(block.term, block.scale, reversed_parts[::-1]))
    return tuple(columns)


def contrasts_of(factor: Categories) -> Contrasts:
    """Return the factor's contrasts as an object of Formulaic's. The default is to compare with the first level."""
    contrasts = TreatmentContrasts if factor.contrasts is None else factor.contrasts
    if inspect.isclass(contrasts):
        contrasts = contrasts()
    return contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts)


def _parts_of(text: str, factor: Factor, is_reduced: bool) -> list[Part]:
    """Return a part for each column by which one factor is coded."""
    if isinstance(factor, Numeric):
        return [Part(text, name) for name in factor.columns if not (is_reduced and name == factor.redundant)]

    levels = factor.labels.levels
    column_count = len(levels) - is_reduced
    if column_count <= 0:
        return []
    check_limit("parameters", column_count)

    try:
        contrasts = contrasts_of(factor)
        coding_matrix = contrasts.get_coding_matrix(levels, reduced_rank=is_reduced)
        name_format = contrasts.get_factor_format(levels, reduced_rank=is_reduced)
        fields = contrasts.get_coding_column_names(levels, reduced_rank=is_reduced)
        coding = np.ascontiguousarray(np.asarray(coding_matrix, dtype=float).T)  # (columns, levels)
    except Exception as error:  # the contrasts are the user's own
        raise ElsurveyError(
            f"The contrasts of {text!r} do not suit its levels {list_for_message(levels)}: {first_line(error)}"
        ) from None
    return [Part(text, name_format.format(name=text, field=field), by_level) for field, by_level in zip(fields, coding)]


def adapt_to_absent_levels(text: str, factor: Categories, table_levels: list[Any]) -> tuple[Categories, str]:
    """Adapt a factor that may lack some of the levels that the whole table has, as it may in a domain.

    Return the factor, with a new reference level if its own is absent, and a sentence if its coefficients change their
    meaning. Otherwise the sentence is empty.
    """
    levels = factor.labels.levels
    present = set(levels)
    absent = [level for level in table_levels if level not in present]
    if not absent or not levels:
        return factor, ""

    contrasts = factor.contrasts
    if contrasts is None or inspect.isclass(contrasts):
        contrasts = contrasts_of(factor)
    if not isinstance(contrasts, TreatmentContrasts):
        return (
            factor,
            f"No row has {list_for_message(absent)} of {text!r}, so its contrasts are among the other levels.",
        )

    reference = contrasts.get_drop_field(table_levels, reduced_rank=False)
    if reference not in absent:
        return factor, ""

    default_contrasts = type(contrasts)()
    new_reference = default_contrasts.get_drop_field(levels, reduced_rank=False)
    note = f"No row has the reference level {reference!r} of {text!r}, so {new_reference!r} is the reference."
    return factor._replace(contrasts=default_contrasts), note
