"""Refusals and warnings."""

import difflib
import functools
import inspect
import numbers
import os
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


class ElsurveyError(ValueError):
    """The base of every refusal. The message names the cause and what to do."""


class ElsurveyWarning(UserWarning):
    """The base of every warning."""


class UnknownKeywordError(ElsurveyError, TypeError):
    """A misspelt keyword: a refusal, and the `TypeError` that Python would raise."""


def warn(message: str) -> None:
    """Warn from the first frame outside the package, so that the warning shows the user's own line."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ElsurveyWarning, stacklevel=level)


def listing(items: Iterable[Any], most: int = 5) -> str:
    """The first few items, for a message."""
    shown = [repr(item.item() if hasattr(item, "item") else item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def unknown(kind: str, name: Any, known: Iterable[Any]) -> str:
    """The message for a name that is not among `known`, with the nearest one."""
    choices = list(known)
    folded = {str(choice).lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), folded, n=1, cutoff=0.5)
    hint = f"Did you mean {folded[nearest[0]]!r}?" if nearest else f"The choices are {listing(choices, 12)}."
    return f"Unknown {kind} {name!r}. {hint}"


def check_choice(kind: str, value: Any, choices: Iterable[str]) -> None:
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        raise ElsurveyError(unknown(kind, value, known))


def check_fraction(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ElsurveyError(f"{name} must be a number strictly between 0 and 1, not {value!r}.")
    return float(value)


def check_positive(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < float("inf"):
        raise ElsurveyError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def check_integer(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ElsurveyError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def checked_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Refuse a misspelt keyword with the nearest name."""
    known = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in kwargs:
            if name not in known:
                raise UnknownKeywordError(unknown("keyword", name, known))
        return function(*args, **kwargs)

    return checked


class Immutable:
    """Refuses assignment to public attributes. Private ones hold the state and caches."""

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"{type(self).__name__} objects are immutable; make a new one.")
        super().__setattr__(name, value)
