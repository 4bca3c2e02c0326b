"""Pickling for objects that hold a user's function, which is often a lambda."""

import functools
import pickle
from collections.abc import Callable
from typing import Any

from elsurvey.errors import ElsurveyError


class ByValue:
    """Stands for a function in a pickle, and loads as that function.

    Plain pickle stores only a function's name, which a lambda lacks. This stores its code and what it refers to.
    """

    def __init__(self, function: Callable[..., object]) -> None:
        self._function = function

    def __reduce__(self) -> tuple[object, ...]:
        import cloudpickle

        try:
            return pickle.loads, (cloudpickle.dumps(self._function),)
        except (TypeError, AttributeError, pickle.PicklingError) as error:
            raise ElsurveyError(
                f"A function that was given to elsurvey cannot be pickled, because of what it refers to: {error}. "
                "Store to_frame() instead."
            ) from error


def without_caches(instance: object) -> dict[str, Any]:
    """Return an object's attributes, less those that a `cached_property` would work out again."""

    def is_cached(name: str) -> bool:
        return isinstance(getattr(type(instance), name, None), functools.cached_property)

    return {name: attribute for name, attribute in vars(instance).items() if not is_cached(name)}


class HoldsFunctions:
    """A base for classes with users' functions among their attributes. Those are pickled by value."""

    def __getstate__(self) -> dict[str, Any]:
        state = {}
        for name, attribute in vars(self).items():
            state[name] = ByValue(attribute) if callable(attribute) else attribute
        return state
