"""Whether the code of a formula's factor reads one row at a time, or looks across rows.

That is judged from the code, since trying it on a few rows can miss a cut that only the extreme rows reach. Some code
is known to be neither, as that of a spline or of most of pandas' methods is.
"""

import ast

import numpy as np

from elsurvey.tables.formula_code import Expression

# Besides NumPy's ufuncs, these functions and methods are elementwise in all their arguments.
_ELEMENTWISE = {
    *("I", "offset", "exp10", "_compare", "_bitwise"),
    *("abs", "around", "asarray", "astype", "clip", "fix", "float32", "float64", "int32", "int64", "isclose"),
    *("nan_to_num", "round", "select", "sinc", "where", "fillna", "between"),
}
# These are elementwise in their first argument, and take each other one whole.
_ELEMENTWISE_IN_FIRST = {"C", "digitize", "interp", "isin"}
# These give a figure of a whole column, or a value for each row that depends on the others.
_ACROSS_ROWS = {
    *("all", "amax", "amin", "any", "argmax", "argmin", "average", "corr", "corrcoef", "count", "cov", "idxmax"),
    *("idxmin", "kurt", "len", "max", "mean", "median", "min", "mode", "norm", "nunique", "percentile", "prod", "ptp"),
    *("quantile", "sem", "skew", "std", "sum", "unique", "value_counts", "var"),
    *("argsort", "cummax", "cummin", "cumprod", "cumsum", "diff", "duplicated", "ewm", "expanding", "flip"),
    *("gradient", "groupby", "lag", "pct_change", "rank", "roll", "rolling", "shift", "sort", "sorted"),
}
# These keep what they first learn, such as knots, so only their first argument is read again.
_KEEP_THEIR_SETTINGS = {"C", "bs", "cc", "cr", "cs", "ns", "poly"}


def _reads_a_column(node: ast.AST) -> bool:
    """Say whether some code mentions a variable. Those are called _0, _1 and so on."""
    return any(isinstance(part, ast.Name) and part.id[1:].isdigit() and part.id[0] == "_" for part in ast.walk(node))


def _name_and_operands(call: ast.Call) -> tuple[str, list[ast.expr]]:
    """Return the last word of the called function's name, and its arguments. A method's object comes first."""
    operands = [*call.args, *(keyword.value for keyword in call.keywords)]
    if isinstance(call.func, ast.Attribute):
        is_method = _reads_a_column(call.func.value)
        return call.func.attr, [call.func.value, *operands] if is_method else operands
    return getattr(call.func, "id", ""), operands


def _is_elementwise_call(call: ast.Call) -> bool:
    """Say whether a call is known to make each row's value from the same row of its arguments."""
    name, operands = _name_and_operands(call)
    if not operands:
        return False
    first, *others = operands
    if name in _ELEMENTWISE_IN_FIRST:
        return _is_elementwise(first) and not any(map(_reads_a_column, others))

    # In np.max([x, z], axis=0) the reduction runs over the listed columns.
    is_over_list = isinstance(first, ast.List | ast.Tuple) and list(map(ast.unparse, call.keywords)) == ["axis=0"]
    if is_over_list and name in ("all", "any", "max", "mean", "median", "min", "prod", "sum"):
        return _is_elementwise(first)

    numpy_function = vars(np).get(name)
    is_ufunc = isinstance(numpy_function, np.ufunc) and numpy_function.signature is None  # unlike matmul
    return (is_ufunc or name in _ELEMENTWISE) and all(map(_is_elementwise, operands))


def _is_elementwise(node: ast.expr) -> bool:
    """Say whether some code is made of constants, variables and operations that are known to be elementwise."""
    if isinstance(node, ast.Name) or not _reads_a_column(node):
        return True
    match node:
        case ast.Call():
            return _is_elementwise_call(node)
        case ast.UnaryOp(op=operator, operand=operand):
            return not isinstance(operator, ast.Not) and _is_elementwise(operand)
        case ast.BinOp(left=left, op=operator, right=right):
            return not isinstance(operator, ast.MatMult) and _is_elementwise(left) and _is_elementwise(right)
        case ast.Compare(left=left, ops=[relation], comparators=[right]):
            return not isinstance(relation, ast.In | ast.NotIn) and _is_elementwise(left) and _is_elementwise(right)
        case ast.List(elts=entries) | ast.Tuple(elts=entries):
            return all(map(_is_elementwise, entries))
    return False


def _is_column(node: ast.expr) -> bool:
    """Say whether some code is known to give one column, or some of its rows."""
    if isinstance(node, ast.Subscript) or (isinstance(node, ast.Attribute) and node.attr == "values"):
        return _is_column(node.value)
    return _reads_a_column(node) and not isinstance(node, ast.List | ast.Tuple) and _is_elementwise(node)


def _looks_across_rows(node: ast.AST) -> bool:
    """Say whether some code applies to a column a function that is known to look across its rows."""
    if isinstance(node, ast.Call):
        name, operands = _name_and_operands(node)
        if operands and name in _KEEP_THEIR_SETTINGS:
            return _looks_across_rows(operands[0])
        if operands and name.removeprefix("nan") in _ACROSS_ROWS and _is_column(operands[0]):
            return True
    return any(map(_looks_across_rows, ast.iter_child_nodes(node)))


def is_elementwise(expression: Expression) -> bool:
    """Say whether a factor is known to give each row a value that depends on that row alone."""
    return expression.plain or _is_elementwise(ast.parse(expression.code, mode="eval").body)


def looks_across_rows(expression: Expression) -> bool:
    """Say whether a factor is known to read other rows, as `x - x.mean()` does."""
    return not expression.plain and _looks_across_rows(ast.parse(expression.code, mode="eval"))
