"""A formula's operators, read before it is parsed: its tilde, and those that mean something else in R."""

import re

# Text within backticks, double quotes or single quotes.
QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
# Any number but 1. Nobody writes a power or a base of one, but p ^ 1 negates a flag.
_NUMBER = r"(?!1(?![\d.e]))(?:\d+\.?\d*|\.\d+)"
# R's power, where Python would take the bits of a number: a ^ before or after a number. A match ends with the ^.
_POWER = re.compile(rf"\^(?=\s*(?:[-+]\s*[\d.]|{_NUMBER}|\([-+*/.\d\s]+\)))|(?<![\w.]){_NUMBER}\s*\^")
# The comparisons, & and |, brackets and commas.
_LOGICAL_TOKEN = re.compile(r"[=!]=|[][(){},<>&|]")

BRACKETS_ADVICE = "Put each comparison in brackets, as in I((age > 50) & smoker)."


def blank_out_quotes(text: str) -> str:
    """Replace quoted text by as many spaces, so that all else keeps its position."""
    return QUOTED.sub(lambda quoted: " " * len(quoted[0]), text)


def _outermost_positions(text: str, characters: str) -> list[int]:
    """Return the positions of these characters, where no quotes or brackets enclose them."""
    positions = []
    depth = 0
    for position, character in enumerate(blank_out_quotes(text)):
        if character in ")]}":
            depth -= 1
        if character in characters and depth == 0:
            positions.append(position)
        if character in "([{":
            depth += 1
    return positions


def _split_outermost(text: str, separator: str) -> list[str]:
    """Split the text at each separator that is not within quotes or brackets."""
    cuts = _outermost_positions(text, separator)
    starts = [0, *(cut + 1 for cut in cuts)]
    stops = [*cuts, len(text)]
    return [text[start:stop] for start, stop in zip(starts, stops)]


def split_formula(formula: str) -> list[str]:
    """Return the text on each side of each tilde that is not within quotes or brackets."""
    return _split_outermost(formula, "~")


def _strip_enclosing_brackets(text: str) -> str:
    """Remove the spaces and the round brackets that enclose the whole of a text."""
    text = text.strip()
    while text.startswith("(") and _outermost_positions(text, ")") == [len(text) - 1]:
        text = text[1:-1].strip()
    return text


def _may_be_successes_and_failures(summands: list[str]) -> bool:
    """Return whether these are two different things, of which neither is a number or empty."""
    is_pair = len(summands) == 2 and summands[0] != summands[1]
    return is_pair and not any(re.match(r"[\d.]|$", summand) for summand in summands)


def _response_as_arithmetic(text: str, *, may_be_pair: bool = True) -> str:
    """Put a response that has operators inside I(), so that it is worked out as arithmetic, as it is in R.

    Formulaic would read `y - z` as a list of terms, and drop the z. Only a sum of two things stays as it is, if it
    `may_be_pair`: that is successes and failures.
    """
    text = _strip_enclosing_brackets(text)
    operators = "-*/^%<>="
    if re.search("[<>=]", blank_out_quotes(text)):  # beside a comparison, & and | are plainly logic
        operators += "&|"

    if not _outermost_positions(text, operators):
        if not _outermost_positions(text, "+"):
            return text
        summands = [_response_as_arithmetic(summand, may_be_pair=False) for summand in _split_outermost(text, "+")]
        if may_be_pair and _may_be_successes_and_failures(summands):
            return " + ".join(summands)

    # Braces are Formulaic's own way to quote code. Within I() they must be brackets.
    for position in _outermost_positions(text, "{}"):
        bracket = "(" if text[position] == "{" else ")"
        text = text[:position] + bracket + text[position + 1 :]
    return f"I({text})"


def as_r_reads(formula: str) -> str:
    """Rewrite a formula so that Formulaic reads it as R would: ^ as a power, and the response as arithmetic."""
    # The last comes first, since each replacement moves all that follows it.
    for power in reversed(list(_POWER.finditer(blank_out_quotes(formula)))):
        formula = f"{formula[: power.end() - 1]}**{formula[power.end() :]}"

    response, *rest = split_formula(formula)
    if not rest:
        return formula
    return "~".join([_response_as_arithmetic(response), *rest])


def precedence_note(formula: str) -> str:
    """Return a warning if a comparison stands bare beside & or |, and else an empty string.

    Those two bind more tightly than a comparison in Python, and less tightly in R.
    """
    # The kinds of operator seen so far: outside all brackets, and then in the current argument of each open bracket.
    kinds_by_depth: list[set[str]] = [set()]
    for token in _LOGICAL_TOKEN.findall(blank_out_quotes(as_r_reads(formula))):
        if token in "([{":
            kinds_by_depth.append(set())
        elif token in ")]}":
            kinds_by_depth = kinds_by_depth[:-1] or [set()]
        elif token == ",":
            kinds_by_depth[-1] = set()
        elif len(kinds_by_depth) > 1:  # only within brackets are these Python's operators
            kinds_by_depth[-1].add("logic" if token in "&|" else "comparison")
            if kinds_by_depth[-1] == {"logic", "comparison"}:
                return f"In {formula!r}, & and | are worked out before the comparisons. {BRACKETS_ADVICE}"
    return ""
