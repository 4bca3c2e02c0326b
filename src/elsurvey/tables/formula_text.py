"""The text of a formula, parsed once by Formulaic and checked for what we do not support."""

import ast
import functools
import re
from typing import Any, NamedTuple

import numpy as np

from elsurvey.errors import ElsurveyError
from elsurvey.limits import check_limit
from elsurvey.tables.diagnosis import first_line
from elsurvey.tables.formula_operators import QUOTED, as_r_reads, split_formula

_COMPARISONS = {ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
_BITWISE = {ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor", ast.Invert: "invert"}
_BASES = ("poly", "bs", "cr", "cs", "cc")


class Expression(NamedTuple):
    """One factor of a term: a column, or Python code."""

    text: str  # as Formulaic names it
    variables: tuple[str, ...]  # the names that may be columns; the code calls them _0, _1, ...
    code: str = ""  # empty for a bare column
    call: str = ""  # the outermost function
    plain: bool = False  # a column, or C(column, ...) with no other use of it


class Side(NamedTuple):
    terms: tuple[Any, ...]  # Formulaic's, without the offsets
    offsets: tuple[str, ...]
    expressions: dict[str, Expression]


def check_formula(formula: Any) -> str:
    if not isinstance(formula, str) or len(sides := split_formula(formula)) != 2 or not sides[0].strip():
        raise ElsurveyError(f"A formula is text with a response and terms, such as 'y ~ x + z', not {formula!r}.")
    return formula


def parse(formula: str, names: list) -> tuple[Side | None, Side]:
    """The left side, if there is one, and the right. A lone dot stands for the other `names`."""
    dot = re.search(r"(?<![\w)\]`])\.(?!\w)", formula)
    return _parse(formula, tuple(name for name in names if isinstance(name, str)) if dot else ())


@functools.lru_cache(maxsize=256)
def _parse(formula: str, names: tuple[str, ...]) -> tuple[Side | None, Side]:
    import formulaic
    from formulaic.parser.algos import tokenize

    try:
        parsed: Any = formulaic.Formula(as_r_reads(formula), _context={"__formulaic_variables_available__": names})
        parts = [getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)]
        if not all(part is None or isinstance(part, formulaic.SimpleFormula) for part in parts):
            raise ElsurveyError("parts separated by | are not supported. For 'or', write I(a | b).")
        left, right = None if parts[0] is None else _side(parts[0]), _side(parts[1])
        # Formulaic drops a subtracted term without a trace.
        tokens = [QUOTED.sub(lambda quoted: str(hash(quoted[0])), token.token) for token in tokenize(formula)]
        written = {"".join(token.split()) for token in tokens if re.search(r"(?<![\w.])offset\s*\(", token)}
        if len(written) > len(right.offsets):
            raise ElsurveyError(
                "an offset must be added as a term of its own, not subtracted or put inside another term. "
                "To subtract x, write + offset(-x)."
            )
    except Exception as error:  # Formulaic's parser lets many kinds through
        raise ElsurveyError(f"The formula {formula!r} cannot be read: {first_line(error)}") from None
    for expression in right.expressions.values():
        _check_basis(expression)
    return left, right


def _side(terms: Any) -> Side:
    factors = [factor for term in terms for factor in term.factors if factor.eval_method.value != "literal"]
    expressions = {factor.expr: _expression(factor) for factor in factors}
    offsets = tuple(text for text, expression in expressions.items() if expression.call == "offset")
    kept = []
    for term in terms:
        if not any(factor.expr in offsets for factor in term.factors):
            kept.append(term)
        elif len(term.factors) > 1:
            raise ElsurveyError(f"an offset cannot be part of an interaction, as it is in {term}.")
    return Side(tuple(kept), offsets, expressions)


def _expression(factor: Any) -> Expression:
    if factor.eval_method.value == "lookup":
        return Expression(factor.expr, (factor.expr,), plain=True)
    renamer = _Renamer()
    tree = ast.parse(QUOTED.sub(_without_backticks, factor.expr).strip(), mode="eval")
    renamer.local = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    renamer.local |= {n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    body = renamer.visit(tree.body)
    call = body.func.id if isinstance(body, ast.Call) and isinstance(body.func, ast.Name) else ""
    if call in ("I", "C") and body.args:
        body.args[0] = _keeping_gaps(body.args[0])
    code = ast.unparse(_keeping_gaps(body))
    plain = bool(re.match(r"C\(_0[,)]", code)) and len(re.findall(r"\b_0\b", code)) == 1
    return Expression(factor.expr, tuple(renamer.variables), code, call, plain)


def _keeping_gaps(node: Any) -> Any:
    """NaN > 0 is False, which would put a missing value in the reference level."""
    if not isinstance(node, ast.Compare) or len(node.ops) > 1 or type(node.ops[0]) not in _COMPARISONS:
        return node
    operands = [node.left, *node.comparators]
    if all(isinstance(operand, ast.Name | ast.Constant) for operand in operands):
        return node
    return ast.Call(ast.Name("_compare"), [ast.Constant(_COMPARISONS[type(node.ops[0])]), *operands], [])


def _without_backticks(quoted: re.Match) -> str:
    return f" Q({quoted[0][1:-1]!r}) " if quoted[0].startswith("`") else quoted[0]


class _Renamer(ast.NodeTransformer):
    """Numbers the variables, so that a column may have any name, even that of a function in the same formula."""

    def __init__(self) -> None:
        self.variables: dict[str, int] = {}
        self.local: set[str] = set()

    def _numbered(self, name: str) -> ast.Name:
        return ast.Name(f"_{self.variables.setdefault(name, len(self.variables))}", ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return node if node.id in self.local else self._numbered(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        is_module = isinstance(node.value, ast.Name) and node.value.id in ("np", "contr")
        return node if is_module else self.generic_visit(node)

    def _with_checked_bits(self, node: Any) -> ast.AST:
        self.generic_visit(node)
        if type(node.op) not in _BITWISE:
            return node
        operands = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
        return ast.Call(ast.Name("_bitwise"), [ast.Constant(_BITWISE[type(node.op)]), *operands], [])

    visit_BinOp = visit_UnaryOp = _with_checked_bits

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = ast.unparse(node.func)
        if isinstance(ufunc := vars(np).get(name.removeprefix("np.")), np.ufunc) and len(node.args) > ufunc.nin:
            raise ElsurveyError(f"{name} takes {ufunc.nin} argument(s). NumPy would write its result into the next.")
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        if node.func.id == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._numbered(str(node.args[0].value))
        node.args, node.keywords = list(map(self.visit, node.args)), list(map(self.visit, node.keywords))
        return node


def _check_basis(expression: Expression) -> None:
    """A polynomial or a spline is built whole, so its size is read from the text."""
    if expression.call in _BASES:
        call: Any = ast.parse(expression.code, mode="eval").body
        for size in [*call.args[1:2], *(own.value for own in call.keywords if own.arg in ("df", "degree"))]:
            if isinstance(size, ast.Constant) and isinstance(size.value, int):
                check_limit("parameters", size.value)
