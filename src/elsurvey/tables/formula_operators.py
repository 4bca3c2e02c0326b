"""A formula's operators, read before it is parsed: its tilde, and those that mean something else in R."""

import re

QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
# Nobody writes a power or a base of one, but p ^ 1 negates a flag.
_NUMBER = r"(?!1(?![\d.e]))(?:\d+\.?\d*|\.\d+)"
# R's power, where Python would take the bits of a number.
_POWER = re.compile(rf"\^(?=\s*(?:[-+]\s*[\d.]|{_NUMBER}|\([-+*/.\d\s]+\)))|(?<![\w.]){_NUMBER}\s*\^")
BRACKETS_ADVICE = "Put each comparison in brackets, as in I((age > 50) & smoker)."


def _unquoted(text: str) -> str:
    return QUOTED.sub(lambda quoted: " " * len(quoted[0]), text)


def _outermost(text: str, characters: str) -> list[int]:
    """The positions of these characters, where no quotes or brackets enclose them."""
    depth, found = 0, []
    for position, character in enumerate(_unquoted(text)):
        depth -= character in ")]}"
        if character in characters and not depth:
            found.append(position)
        depth += character in "([{"
    return found


def _split(text: str, separator: str) -> list[str]:
    cuts = [-1, *_outermost(text, separator)]
    return [text[start + 1 : stop] for start, stop in zip(cuts, [*cuts[1:], len(text)])]


def split_formula(formula: str) -> list[str]:
    """The text on each side of each tilde that is not within quotes or brackets."""
    return _split(formula, "~")


def _as_arithmetic(text: str, *, may_be_pair: bool = True) -> str:
    """Formulaic would drop the z of a response y - z. Only a sum of two things stays: successes and failures."""
    text = text.strip()
    while text.startswith("(") and _outermost(text, ")") == [len(text) - 1]:
        text = text[1:-1].strip()
    if not _outermost(text, "-*/^%<>=" + "&|" * bool(re.search("[<>=]", _unquoted(text)))):
        parts = [_as_arithmetic(own, may_be_pair=False) for own in _split(text, "+")] if _outermost(text, "+") else []
        if not parts:
            return text
        if may_be_pair and len(parts) == len(set(parts)) == 2 and not any(re.match(r"[\d.]|$", own) for own in parts):
            return " + ".join(parts)
    for place in _outermost(text, "{}"):  # Formulaic's own way to quote code
        text = text[:place] + "()"[text[place] == "}"] + text[place + 1 :]
    return f"I({text})"


def as_r_reads(formula: str) -> str:
    for power in reversed(list(_POWER.finditer(_unquoted(formula)))):
        formula = f"{formula[: power.end() - 1]}**{formula[power.end() :]}"
    left, *rest = split_formula(formula)
    return "~".join([_as_arithmetic(left), *rest]) if rest else formula


def precedence_note(formula: str) -> str:
    """If a comparison stands bare beside & or |, which bind more tightly than it in Python, and less in R."""
    seen: list[set[bool]] = [set()]  # within each open bracket: whether each operator is a comparison
    for token in re.findall(r"[=!]=|[][(){},<>&|]", _unquoted(as_r_reads(formula))):
        if token in "([{":
            seen.append(set())
        elif token in ")]}":
            seen = seen[:-1] or [set()]
        elif token == ",":
            seen[-1] = set()
        elif len(seen) > 1:
            seen[-1].add(token not in "&|")
            if len(seen[-1]) == 2:
                return f"In {formula!r}, & and | are worked out before the comparisons. {BRACKETS_ADVICE}"
    return ""
