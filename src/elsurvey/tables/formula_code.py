"""The Python code of a formula's factors, rewritten to be run on a table's columns.

Its variables are numbered, and some operators become calls of `_compare` and `_bitwise`, which `transforms` defines.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Collection
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from elsurvey.errors import ElsurveyError
from elsurvey.limits import check_limit
from elsurvey.tables.decimals import number_as_written
from elsurvey.tables.formula_operators import QUOTED

if TYPE_CHECKING:
    from formulaic.parser.types import Factor as ParsedFactor

# The names that these operators have in Python's `operator` module.
_COMPARISONS = {ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
_BITWISE = {ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor", ast.Invert: "invert"}
# The transforms that build a polynomial or a spline.
_BASIS_FUNCTIONS = ("poly", "bs", "cr", "cs", "cc")
# The functions and methods that are known to have no jumps, so that rounding in their arguments changes little.
_CONTINUOUS_FUNCTIONS = frozenset(
    {"I", "Q", "offset", "cbind", "center", "scale", "standardize", *_BASIS_FUNCTIONS}
    | {"log", "log2", "log10", "log1p", "exp", "exp2", "exp10", "expm1", "sqrt", "cbrt", "square", "power"}
    | {"abs", "minimum", "maximum", "clip", "sin", "cos", "tanh", "arcsinh", "mean", "median", "std", "min", "max"}
)
_SINGLE_PRECISION = re.compile(r"\bfloat32\b|\bnp\.single\b")
_R_BOOLEANS = {"TRUE": True, "FALSE": False}


class Expression(NamedTuple):
    """One factor of a term: a column, or Python code."""

    text: str  # as Formulaic names it
    variables: tuple[str, ...]  # the names that may be columns; the code calls them _0, _1, ...
    code: str = ""  # empty for a bare column
    call: str = ""  # the outermost function
    plain: bool = False  # whether it is a column, or C(column, ...) with no other use of that column
    has_jumps: bool = False  # whether the code may compare decimals, round them or make labels of them


def read_expression(factor: ParsedFactor, columns: Collection[str]) -> Expression:
    """Find the variables of one factor, and rewrite its code to be run on them."""
    if factor.eval_method.value == "lookup":
        return Expression(factor.expr, variables=(factor.expr,), plain=True)

    tree = ast.parse(QUOTED.sub(_backticks_as_call, factor.expr).strip(), mode="eval")
    # Code that names single precision, as in v == np.float32(0.3), is written for the values as they are stored.
    has_jumps = any(map(_may_jump, ast.walk(tree))) and not _SINGLE_PRECISION.search(factor.expr)
    rewriter = _Rewriter(columns, local_names=_names_bound_in(tree), has_jumps=has_jumps)
    body = rewriter.visit(tree.body)

    call = ""
    if isinstance(body, ast.Call) and isinstance(body.func, ast.Name):
        call = body.func.id
        if call in ("I", "C") and body.args:
            body.args[0] = _comparison_keeping_gaps(body.args[0])
    code = ast.unparse(_comparison_keeping_gaps(body))

    is_c_of_first_variable = bool(re.match(r"C\(_0[,)]", code))
    is_plain = is_c_of_first_variable and len(re.findall(r"\b_0\b", code)) == 1
    return Expression(factor.expr, tuple(rewriter.variables), code, call, is_plain, has_jumps)


def _may_jump(node: ast.AST) -> bool:
    """Return whether one step of code may turn a difference of rounding into a large one. An unknown function may."""
    if isinstance(node, ast.Call):
        return ast.unparse(node.func).rpartition(".")[2] not in _CONTINUOUS_FUNCTIONS
    return isinstance(node, ast.Compare | ast.FloorDiv | ast.Mod)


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

    With numbers in place of names, a column may have any name, even that of a function in the same formula. R's
    dotted names, its TRUE and FALSE, and its factor(x) are read as R reads them.
    """

    def __init__(self, columns: Collection[str], local_names: set[str], has_jumps: bool) -> None:
        self.variables: dict[str, int] = {}  # the number of each, in the order of their first use
        self._columns = columns
        self._local_names = local_names
        self._has_jumps = has_jumps

    def _numbered(self, name: str) -> ast.Name:
        number = self.variables.setdefault(name, len(self.variables))
        return ast.Name(f"_{number}", ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in _R_BOOLEANS and node.id not in self._columns:
            return ast.Constant(_R_BOOLEANS[node.id])
        return node if node.id in self._local_names else self._numbered(node.id)

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        """Read a number as the columns are read, since it may have been copied from one in single precision."""
        if self._has_jumps and isinstance(node.value, float):
            return ast.Constant(number_as_written(node.value))
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted_name = ast.unparse(node)
        if dotted_name in self._columns:
            return self._numbered(dotted_name)
        return self._visit_owner(node)

    def _visit_owner(self, node: ast.Attribute) -> ast.AST:
        """Rewrite what stands before the dot of an attribute or a method, unless it is a module."""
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

        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._numbered(str(node.args[0].value))
        if name == "factor" and len(node.args) == 1 and not node.keywords:
            node.func = ast.Name("C", ast.Load())
        elif isinstance(node.func, ast.Attribute):  # x.mean() is a method, even beside a column named x.mean
            self._visit_owner(node.func)
        elif not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        node.args = list(map(self.visit, node.args))
        node.keywords = list(map(self.visit, node.keywords))
        return node


def check_basis_size(expression: Expression) -> None:
    """Refuse a polynomial or a spline with too many columns. It is built whole, so its size is read from the text."""
    if expression.call not in _BASIS_FUNCTIONS:
        return

    call = cast(ast.Call, ast.parse(expression.code, mode="eval").body)
    by_position = call.args[1:2]
    by_keyword = [keyword.value for keyword in call.keywords if keyword.arg in ("df", "degree")]
    for size in [*by_position, *by_keyword]:
        if isinstance(size, ast.Constant) and isinstance(size.value, int):
            check_limit("parameters", size.value)
