"""The package's exceptions and warnings, and the checks of arguments that raise them."""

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

# How alike a known name must be, from 0 to 1, to be suggested for a misspelt one.
_LEAST_LIKENESS = 0.5
_MOST_CHOICES_LISTED = 12


class ElsurveyError(ValueError):
    """The error that elsurvey raises whenever it refuses a request.

    Its message names the cause and says what to do. It is a `ValueError`.

    Examples
    --------
    >>> import elsurvey as els
    >>> try:
    ...     els.cox("~ age", time="years", event="moved", ties="effron")
    ... except els.ElsurveyError as error:
    ...     print(error)
    Unknown ties 'effron'. Did you mean 'efron'?
    """


class ElsurveyWarning(UserWarning):
    """The category of every warning that elsurvey gives.

    Use it in a filter of the `warnings` module, to silence those warnings or to turn them into errors.

    Examples
    --------
    A variable that does not vary has no interval.

    >>> import elsurvey as els
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", els.ElsurveyWarning)
    ...     ends = els.Design({"y": [2.0, 2.0, 2.0, 2.0]}).fit(els.mean("y")).confint()
    >>> caught[0].category.__name__
    'ElsurveyWarning'
    """


class UnknownKeywordError(ElsurveyError, TypeError):
    """A misspelt keyword. It is both a refusal and the `TypeError` that Python would raise."""


def warn(message: str) -> None:
    """Warn from the first frame outside the package, so that the warning shows the user's own line."""
    package_folder = os.path.dirname(__file__) + os.sep
    frame = sys._getframe()
    stack_level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(package_folder):
        frame = frame.f_back
        stack_level += 1
    warnings.warn(message, ElsurveyWarning, stacklevel=stack_level)


def _plain_repr(entry: Any) -> str:
    """The `repr` of a value. An array's scalar shows as Python's would, as 2.0 and not as np.float64(2.0)."""
    return repr(entry.item() if hasattr(entry, "item") else entry)


def list_for_message(items: Iterable[Any], most: int = 5) -> str:
    """List the first few items for a message, as in "'a', 'b' and 3 more"."""
    texts = [_plain_repr(entry) for entry in items]
    listed = ", ".join(texts[:most])
    if len(texts) > most:
        return f"{listed} and {len(texts) - most} more"
    return listed


def unknown_name_message(kind: str, name: Any, known: Iterable[Any]) -> str:
    """The message for a name that is not among the `known` ones. It suggests the nearest, or else lists them."""
    choices = list(known)
    choice_by_lower_case = {str(choice).lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), choice_by_lower_case, n=1, cutoff=_LEAST_LIKENESS)
    if nearest:
        hint = f"Did you mean {choice_by_lower_case[nearest[0]]!r}?"
    else:
        hint = f"The choices are {list_for_message(choices, _MOST_CHOICES_LISTED)}."
    return f"Unknown {kind} {name!r}. {hint}"


def check_choice(kind: str, value: Any, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of the choices. `kind` is what the message calls it."""
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        raise ElsurveyError(unknown_name_message(kind, value, known))


def check_fraction(name: str, value: Any) -> float:
    """Return the argument called `name` as a float, or refuse it unless it is strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ElsurveyError(f"{name} must be a number strictly between 0 and 1, not {value!r}.")
    return float(value)


def check_positive(name: str, value: Any) -> float:
    """Return the argument called `name` as a float, or refuse it unless it is positive and finite."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < float("inf"):
        raise ElsurveyError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def check_integer(name: str, value: Any, least: int = 1) -> int:
    """Return the argument called `name` as an int, or refuse it unless it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ElsurveyError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def checked_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function so that it refuses a misspelt keyword, and suggests the nearest of its parameters."""
    parameter_names = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        """Refuse a keyword that the function does not take, and otherwise call it."""
        for keyword in kwargs:
            if not parameter_names:
                raise UnknownKeywordError(f"Unknown keyword {keyword!r}. {function.__name__} takes no arguments.")
            if keyword not in parameter_names:
                raise UnknownKeywordError(unknown_name_message("keyword", keyword, parameter_names))
        return function(*args, **kwargs)

    return checked


class Immutable:
    """A base class that refuses assignment to public attributes. Private ones hold the state and caches."""

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"{type(self).__name__} objects are immutable; make a new one.")
        super().__setattr__(name, value)
