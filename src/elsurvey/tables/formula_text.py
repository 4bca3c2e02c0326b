"""The text of a formula, parsed once by Formulaic and checked for what we do not support."""

from __future__ import annotations

import functools
import re
from collections.abc import Collection, Hashable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

from elsurvey.errors import ElsurveyError
from elsurvey.tables.diagnosis import first_line
from elsurvey.tables.formula_code import Expression, check_basis_size, read_expression
from elsurvey.tables.formula_operators import QUOTED, as_r_reads, split_formula
from elsurvey.tables.spellings import with_spelling_advice

if TYPE_CHECKING:
    from formulaic import SimpleFormula
    from formulaic.parser.types import Term

# A dot that is no part of a name, a number or an attribute.
_LONE_DOT = re.compile(r"(?<![\w)\]`])\.(?!\w)")
_OFFSET_CALL = re.compile(r"(?<![\w.])offset\s*\(")


class Subtraction(NamedTuple):
    """What follows one minus sign among a formula's terms."""

    expressions: tuple[Expression, ...]  # its factors
    text: str
    is_idle: bool  # whether it removes no term


class Side(NamedTuple):
    """One side of a formula's tilde."""

    terms: tuple[Term, ...]  # without the offsets
    offsets: tuple[str, ...]  # the texts of the factors that are offsets
    expressions: dict[str, Expression]  # every factor, by its text
    subtractions: tuple[Subtraction, ...] = ()


class ParsedFormula(NamedTuple):
    """Both sides of a formula. One that has no response has no left side."""

    left: Side | None
    right: Side

    @property
    def expressions(self) -> dict[str, Expression]:
        """The factors of both sides by their texts, with those of the left side first."""
        if self.left is None:
            return self.right.expressions
        return self.left.expressions | self.right.expressions


def check_formula(formula: object) -> str:
    """Return a user's formula, after checking that it is text with a response and one tilde."""
    if isinstance(formula, str):
        sides = split_formula(formula)
        if len(sides) == 2 and sides[0].strip():
            return formula
    raise ElsurveyError(f"A formula is text with a response and terms, such as 'y ~ x + z', not {formula!r}.")


def parse_formula(formula: str, names: Iterable[Hashable]) -> ParsedFormula:
    """Parse a formula for a table with these column `names`. A lone dot stands for those that the response leaves."""
    # Without a dot only the names in the text matter, so most tables can share one entry of the cache.
    has_dot = bool(_LONE_DOT.search(formula))
    columns = tuple(name for name in names if isinstance(name, str) and (has_dot or name in formula))
    return _parse_cached(formula, columns)


@functools.lru_cache(maxsize=256)
def _parse_cached(formula: str, columns: tuple[str, ...]) -> ParsedFormula:
    """Parse a formula with Formulaic, and turn any failure into a refusal that quotes the formula."""
    try:
        # The sides are parsed apart, since Formulaic cannot tell all the columns that a response reads.
        response, *rest = split_formula(as_r_reads(formula))
        left = _read_response(response, columns) if rest and response.strip() else None
        right = _read_terms("~".join(["", *rest]) if rest else response, columns, left)
        # Formulaic drops a subtracted term without a trace, so the offsets are also counted in the text.
        if _count_written_offsets(formula) > len(right.offsets):
            raise ElsurveyError(
                "an offset must be added as a term of its own, not subtracted or put inside another term. "
                "To subtract x, write + offset(-x)."
            )
    except Exception as error:  # Formulaic's parser lets many kinds through
        message = f"The formula {formula!r} cannot be read: {first_line(error)}"
        raise ElsurveyError(with_spelling_advice(message, formula, columns)) from None

    for expression in right.expressions.values():
        check_basis_size(expression)
    return ParsedFormula(left, right)


def _read_response(text: str, columns: tuple[str, ...]) -> Side:
    """Parse the text before the tilde."""
    import formulaic

    return _read_side(formulaic.Formula(f"{text} ~ 1").lhs, columns)


def _read_terms(text: str, columns: tuple[str, ...], left: Side | None) -> Side:
    """Parse the right side of a formula. Its dot stands for the columns that the `left` side does not read."""
    import formulaic

    in_response = {name for expression in left.expressions.values() for name in expression.variables} if left else set()
    context = {
        "__formulaic_variables_available__": [name for name in columns if name not in in_response],
        "__formulaic_variables_used_lhs__": [],
    }
    side = _read_side(formulaic.Formula(text, _context=context), columns)
    if "-" not in text:
        return side

    # To take the response out of a dot does nothing, but nor does it leave anything unwanted in.
    subtractions = _read_subtractions(text, context, columns)
    return side._replace(subtractions=tuple(each for each in subtractions if each.text not in in_response))


def _read_subtractions(text: str, context: dict[str, Any], columns: tuple[str, ...]) -> list[Subtraction]:
    """Find what each minus sign takes away, other than the intercept. Formulaic's terms keep no trace of it."""
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.types import ASTNode

    subtractions = []
    nodes = [DefaultFormulaParser().get_ast(text, context=context)]
    while nodes:
        node = nodes.pop()
        if not isinstance(node, ASTNode):
            continue
        nodes.extend(node.args)
        if node.operator.symbol != "-":
            continue

        *before, subtracted = (list(operand.to_terms(context=context)) for operand in node.args)
        expressions = _read_expressions(subtracted, columns)
        if expressions:
            is_idle = not any(term in terms for terms in before for term in subtracted)
            subtractions.append(Subtraction(tuple(expressions.values()), " + ".join(map(str, subtracted)), is_idle))
    return subtractions[::-1]


def _count_written_offsets(formula: str) -> int:
    """Count the different pieces of a formula's text that call offset()."""
    from formulaic.parser.algos import tokenize

    offsets = set()
    for token in tokenize(formula):
        # As its hash, quoted text cannot look like a call, and still tells two offsets apart.
        code = QUOTED.sub(lambda quoted: str(hash(quoted[0])), token.token)
        if _OFFSET_CALL.search(code):
            offsets.add("".join(code.split()))
    return len(offsets)


def _read_expressions(terms: Iterable[Term], columns: Collection[str]) -> dict[str, Expression]:
    """Return the factors of these terms by their texts, without those that are only numbers."""
    factors = [factor for term in terms for factor in term.factors if factor.eval_method.value != "literal"]
    return {factor.expr: read_expression(factor, columns) for factor in factors}


def _read_side(terms: SimpleFormula, columns: Collection[str]) -> Side:
    """Rewrite the factors of one side of a formula, and set its offsets apart from its other terms."""
    import formulaic

    if not isinstance(terms, formulaic.SimpleFormula):
        raise ElsurveyError("parts separated by | are not supported. For 'or', write I(a | b).")
    expressions = _read_expressions(terms, columns)
    offsets = tuple(text for text, expression in expressions.items() if expression.call == "offset")

    other_terms = []
    for term in terms:
        if not any(factor.expr in offsets for factor in term.factors):
            other_terms.append(term)
        elif len(term.factors) > 1:
            raise ElsurveyError(f"an offset cannot be part of an interaction, as it is in {term}.")
    return Side(tuple(other_terms), offsets, expressions)
