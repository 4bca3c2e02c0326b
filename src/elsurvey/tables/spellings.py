"""What to write in a formula in place of R's functions, constants and operators, and of names that are not Python's.

The advice is added to a refusal, so a formula that works never meets it.
"""

import keyword
import re
from collections.abc import Iterable

import numpy as np

from elsurvey.tables.formula_operators import blank_out_quotes

_CATEGORIES = "write C(g), or C(g, levels=['b', 'a']) to choose the order"
_NUMBERS = "write x.astype(float), or I(g.cat.codes + 1) for the codes of a categorical column"
_INSTEAD_OF_FUNCTION = {
    "factor": _CATEGORIES,
    "as.factor": _CATEGORIES,
    "as.character": _CATEGORIES,
    "ordered": "write C(g, contr.poly, levels=['b', 'a'])",
    "relevel": "write C(g, Treatment('b'))",
    "interaction": "write g:C(k)",
    "ifelse": "write np.where(x > 0, x, 0)",
    "cut": "write C(np.digitize(x, [0, 1], right=True)), with the inner breaks alone",
    "ns": "write cr(x, df=3, constraints='center'), whose knots are quantiles of the distinct values",
    "pmin": "write np.minimum(x, 0)",
    "pmax": "write np.maximum(x, 0)",
    "ceiling": "write np.ceil(x)",
    "sd": "write x.std()",
    "as.numeric": _NUMBERS,
    "as.integer": "write x.astype(int), or I(g.cat.codes + 1) for the codes of a categorical column",
    "c": "write a list, such as [1, 2]",
    "is.na": "add a column such as data['x'].isna() to the data, since a formula never sees a missing value",
    "strata": "give strata= to cox() for separate baseline hazards, or to Design() for the sampling strata",
    "cluster": "give cluster= to Design()",
    "Surv": "give time= and event= to cox() or survival()",
}
_INSTEAD_OF_CONSTANT = {"T": "True", "F": "False", "NA": "np.nan", "Inf": "np.inf", "pi": "np.pi"}
_ADVICE_BY_PATTERN = {
    r"%in%": "For R's %in%, write g.isin(['a', 'b']).",
    r"%%": "For R's %%, write I(k % 2).",
    r"%/%": "For R's %/%, write I(k // 2).",
    r"!(?!=)": "For R's !, write I(k == 0).",
    r"&&|\|\|": "For R's && and ||, write & and |, as in I((x > 0) & (k > 1)).",
    r"\w\$\w": "For R's $, write the column's name alone.",
    r"(?<![\w.])log\((?:[^()]|\([^()]*\))*,": "For a logarithm to another base, write I(log(k) / log(3)).",
}

# A name as R spells it, and the bracket that follows it if it is called.
_NAME = re.compile(r"(?<![\w.])([A-Za-z][\w.]*)(\(?)")
# These of NumPy's functions need no prefix, since Formulaic or Python has them too.
_NEED_NO_PREFIX = frozenset(
    ["log", "log2", "log10", "exp", "exp2", "poly", "abs", "round", "min", "max", "sum", "pow", "any", "all", "bool"]
)


def _is_identifier(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name)


def name_in_code(name: str) -> str:
    """Return a column's name as a formula's code must spell it, which is quoted unless Python can read it."""
    if keyword.iskeyword(name):  # Formulaic drops the backticks from these
        return f"Q({name!r})"
    return name if name.isidentifier() else f"`{name}`"


def _advice_for_function(name: str) -> str:
    if name in _INSTEAD_OF_FUNCTION:
        return f"For R's {name}(), {_INSTEAD_OF_FUNCTION[name]}."
    if name not in _NEED_NO_PREFIX and callable(vars(np).get(name)):
        return f"For {name}(), write np.{name}()."
    return ""


def with_spelling_advice(message: str, text: str, columns: Iterable[object] = ()) -> str:
    """Add to a refusal our spelling of each of R's habits in a formula's `text`, given the names of the columns."""
    unquoted = blank_out_quotes(text)
    names = [name for name in columns if isinstance(name, str)]

    advice = []
    for name, bracket in _NAME.findall(unquoted):
        if bracket:
            advice.append(_advice_for_function(name))
        elif name in _INSTEAD_OF_CONSTANT and name not in names:
            advice.append(f"For R's {name}, write {_INSTEAD_OF_CONSTANT[name]}.")
    advice += [sentence for pattern, sentence in _ADVICE_BY_PATTERN.items() if re.search(pattern, unquoted)]

    for name in names:
        is_readable = all(map(_is_identifier, name.split(".")))
        if name.strip() and not is_readable and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", unquoted):
            advice.append(f"Quote the column's name, as in {name_in_code(name)}.")

    sentences = [sentence for sentence in dict.fromkeys(advice) if sentence]
    if sentences and not message.endswith((".", "?")):
        message += "."
    return " ".join([message, *sentences])
