"""The text of a formula, parsed once by Formulaic and checked for what we do not support.

The Python code in its factors is also rewritten. Its variables are numbered, and some operators become calls of
`_compare` and `_bitwise`, which `transforms` defines.
"""

from __future__ import annotations

import ast
import functools
import re
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from elsurvey.errors import ElsurveyError
from elsurvey.limits import check_limit
from elsurvey.tables.diagnosis import first_line
from elsurvey.tables.formula_operators import QUOTED, as_r_reads, split_formula

if TYPE_CHECKING:
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor as ParsedFactor
    from formulaic.parser.types import Term

# The names that these operators have in Python's `operator` module.
_COMPARISONS = {ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
_BITWISE = {ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor", ast.Invert: "invert"}
# The transforms that build a polynomial or a spline.
_BASIS_FUNCTIONS = ("poly", "bs", "cr", "cs", "cc")
# A dot that is no part of a name, a number or an attribute.
_LONE_DOT = re.compile(r"(?<![\w)\]`])\.(?!\w)")
_OFFSET_CALL = re.compile(r"(?<![\w.])offset\s*\(")


class Expression(NamedTuple):
    """One factor of a term: a column, or Python code."""

    text: str  # as Formulaic names it
    variables: tuple[str, ...]  # the names that may be columns; the code calls them _0, _1, ...
    code: str = ""  # empty for a bare column
    call: str = ""  # the outermost function
    plain: bool = False  # whether it is a column, or C(column, ...) with no other use of that column


class Side(NamedTuple):
    """One side of a formula's tilde."""

    terms: tuple[Term, ...]  # without the offsets
    offsets: tuple[str, ...]  # the texts of the factors that are offsets
    expressions: dict[str, Expression]  # every factor, by its text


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
    # Without a dot the names do not matter, so all tables can share one entry of the cache.
    names_for_dot: tuple[str, ...] = ()
    if _LONE_DOT.search(formula):
        names_for_dot = tuple(name for name in names if isinstance(name, str))
    return _parse_cached(formula, names_for_dot)


@functools.lru_cache(maxsize=256)
def _parse_cached(formula: str, names_for_dot: tuple[str, ...]) -> ParsedFormula:
    """Parse a formula with Formulaic, and turn any failure into a refusal that quotes the formula."""
    import formulaic

    try:
        context = {"__formulaic_variables_available__": names_for_dot}
        parsed = formulaic.Formula(as_r_reads(formula), _context=context)
        # Only a formula with a response has these two attributes.
        left_terms = getattr(parsed, "lhs", None)
        right_terms = getattr(parsed, "rhs", parsed)
        if not all(side is None or isinstance(side, formulaic.SimpleFormula) for side in (left_terms, right_terms)):
            raise ElsurveyError("parts separated by | are not supported. For 'or', write I(a | b).")

        left = None if left_terms is None else _read_side(left_terms)
        right = _read_side(cast("SimpleFormula", right_terms))
        # Formulaic drops a subtracted term without a trace, so the offsets are also counted in the text.
        if _count_written_offsets(formula) > len(right.offsets):
            raise ElsurveyError(
                "an offset must be added as a term of its own, not subtracted or put inside another term. "
                "To subtract x, write + offset(-x)."
            )
    except Exception as error:  # Formulaic's parser lets many kinds through
        raise ElsurveyError(f"The formula {formula!r} cannot be read: {first_line(error)}") from None

    for expression in right.expressions.values():
        _check_basis_size(expression)
    return ParsedFormula(left, right)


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


def _read_side(terms: SimpleFormula) -> Side:
    """Rewrite the factors of one side of a formula, and set its offsets apart from its other terms."""
    factors = [factor for term in terms for factor in term.factors if factor.eval_method.value != "literal"]
    expressions = {factor.expr: _read_expression(factor) for factor in factors}
    offsets = tuple(text for text, expression in expressions.items() if expression.call == "offset")

    other_terms = []
    for term in terms:
        if not any(factor.expr in offsets for factor in term.factors):
            other_terms.append(term)
        elif len(term.factors) > 1:
            raise ElsurveyError(f"an offset cannot be part of an interaction, as it is in {term}.")
    return Side(tuple(other_terms), offsets, expressions)


def _read_expression(factor: ParsedFactor) -> Expression:
    """Find the variables of one factor, and rewrite its code to be run on them."""
    if factor.eval_method.value == "lookup":
        return Expression(factor.expr, variables=(factor.expr,), plain=True)

    tree = ast.parse(QUOTED.sub(_backticks_as_call, factor.expr).strip(), mode="eval")
    rewriter = _Rewriter(local_names=_names_bound_in(tree))
    body = rewriter.visit(tree.body)

    call = ""
    if isinstance(body, ast.Call) and isinstance(body.func, ast.Name):
        call = body.func.id
        if call in ("I", "C") and body.args:
            body.args[0] = _comparison_keeping_gaps(body.args[0])
    code = ast.unparse(_comparison_keeping_gaps(body))

    is_c_of_first_variable = bool(re.match(r"C\(_0[,)]", code))
    is_plain = is_c_of_first_variable and len(re.findall(r"\b_0\b", code)) == 1
    return Expression(factor.expr, tuple(rewriter.variables), code, call, is_plain)


def _backticks_as_call(quoted: re.Match[str]) -> str:
    """Write a name in backticks, which Python cannot parse, as Q('name'). Other quoted text stays."""
    text = quoted[0]
    return f" Q({text[1:-1]!r}) " if text.startswith("`") else text


def _names_bound_in(tree: ast.AST) -> set[str]:
    """Return the names that code gives values itself, as a lambda or a comprehension does."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.arg):
            names.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
    return names


def _call_for_operator(function: str, operator: str, operands: list[ast.expr]) -> ast.Call:
    """Return the code `function("operator", *operands)`."""
    return ast.Call(ast.Name(function), [ast.Constant(operator), *operands], [])


def _comparison_keeping_gaps(node: ast.expr) -> ast.expr:
    """Make a comparison of computed values a call of `_compare`, which keeps a missing value missing.

    NaN > 0 is False, which would put a missing value in the reference level. Any other code is returned as it is.
    """
    if not isinstance(node, ast.Compare) or len(node.ops) > 1 or type(node.ops[0]) not in _COMPARISONS:
        return node

    operands = [node.left, *node.comparators]
    if all(isinstance(operand, ast.Name | ast.Constant) for operand in operands):
        return node  # a column has no gaps by the time that the code runs
    return _call_for_operator("_compare", _COMPARISONS[type(node.ops[0])], operands)


class _Rewriter(ast.NodeTransformer):
    """Numbers the variables in a factor's code, and makes its bitwise operators calls of `_bitwise`.

    With numbers in place of names, a column may have any name, even that of a function in the same formula.
    """

    def __init__(self, local_names: set[str]) -> None:
        self.variables: dict[str, int] = {}  # the number of each, in the order of their first use
        self._local_names = local_names

    def _numbered(self, name: str) -> ast.Name:
        number = self.variables.setdefault(name, len(self.variables))
        return ast.Name(f"_{number}", ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return node if node.id in self._local_names else self._numbered(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        is_of_module = isinstance(node.value, ast.Name) and node.value.id in ("np", "contr")
        return node if is_of_module else self.generic_visit(node)

    def _visit_operation(self, node: ast.BinOp | ast.UnaryOp) -> ast.AST:
        """Rewrite the operands, and then the operator if it is one of &, |, ^ and ~."""
        self.generic_visit(node)
        if type(node.op) not in _BITWISE:
            return node
        operands = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
        return _call_for_operator("_bitwise", _BITWISE[type(node.op)], operands)

    visit_BinOp = _visit_operation
    visit_UnaryOp = _visit_operation

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Rewrite the arguments, but not the function's own name. Q('name') is the variable of that name."""
        name = ast.unparse(node.func)
        numpy_function = vars(np).get(name.removeprefix("np."))
        if isinstance(numpy_function, np.ufunc) and len(node.args) > numpy_function.nin:
            raise ElsurveyError(
                f"{name} takes {numpy_function.nin} argument(s). NumPy would write its result into the next."
            )

        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        if node.func.id == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._numbered(str(node.args[0].value))
        node.args = list(map(self.visit, node.args))
        node.keywords = list(map(self.visit, node.keywords))
        return node


def _check_basis_size(expression: Expression) -> None:
    """Refuse a polynomial or a spline with too many columns. It is built whole, so its size is read from the text."""
    if expression.call not in _BASIS_FUNCTIONS:
        return

    call = cast(ast.Call, ast.parse(expression.code, mode="eval").body)
    by_position = call.args[1:2]
    by_keyword = [keyword.value for keyword in call.keywords if keyword.arg in ("df", "degree")]
    for size in [*by_position, *by_keyword]:
        if isinstance(size, ast.Constant) and isinstance(size.value, int):
            check_limit("parameters", size.value)
