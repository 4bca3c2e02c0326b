"""Tables as text and as HTML. Users' text is escaped, and kept from MathJax."""

import html
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from elsurvey.formatting import format_number

_MOST_ROWS = 60


class Display(NamedTuple):
    """What an object shows when it is printed."""

    title: str
    frame: pd.DataFrame | None
    notes: Sequence[str]


class Displayed:
    """A base for objects that print as a title, a table and notes, in a terminal and in a notebook."""

    def _display(self) -> tuple[str, pd.DataFrame | None, Sequence[str]]:
        """Return the title, the table if there is one, and the notes, as `Display` names them."""
        raise NotImplementedError

    def __repr__(self) -> str:
        title, frame, notes = self._display()
        if frame is None:
            return "\n".join([title, *notes])
        table = _formatted(frame).to_string(index_names=False, max_rows=_MOST_ROWS)
        return "\n".join([title, table, *notes])

    def _repr_html_(self) -> str:
        """Return the HTML that a notebook shows."""
        title, frame, notes = self._display()
        body = f"<strong>{html.escape(title)}</strong>"
        if frame is not None:
            body += _formatted(frame).to_html(index_names=False, max_rows=_MOST_ROWS, border=0)
        body += "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        return _kept_from_mathjax(body)


class LabelledFrame(pd.DataFrame):
    """A frame whose labels a notebook shows as they are written. MathJax would typeset "$10-$20" in a plain one."""

    def _repr_html_(self) -> str | None:
        """Return pandas' own HTML, or None if its options turn that off."""
        body = super()._repr_html_()  # type: ignore[misc]  # the stubs lack it
        return None if body is None else _kept_from_mathjax(body)


def _kept_from_mathjax(body: str) -> str:
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _formatted(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn the floats into text with the digits that each row's `se` warrants. Hide a `status` that says nothing."""
    standard_errors = frame["se"] if "se" in frame else [np.nan] * len(frame)
    formatted = frame.copy()
    for name in frame.select_dtypes("float").columns:
        formatted[name] = [format_number(number, se) for number, se in zip(frame[name], standard_errors)]
    if "fmi" in frame:
        formatted["fmi"] = [f"{fraction:.2f}" for fraction in frame["fmi"]]
    if "status" in frame and (frame["status"] == "converged").all():
        del formatted["status"]
    return formatted
