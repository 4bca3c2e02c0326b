"""What a user's `on_host` function is made of: its instructions, its helpers, and the values that they read.

A library's code is known by its name alone, so that a study outlasts an upgrade.
"""

import dataclasses
import dis
import enum
import functools
import types
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from elsurvey.runtime.libraries import is_from_library
from elsurvey.runtime.structure import digest_of
from elsurvey.simulation.python_texts import array_text, edited_names, instruction_text, instructions_of, outside_values

# What a class holds besides its behaviour. The work of `__init__` shows in the attributes of its objects.
_IGNORED_IN_A_CLASS = {"__dict__", "__doc__", "__firstlineno__", "__init__", "__module__", "__slotnames__"}


def _library_name(code: Any) -> str:
    """Return the package and the name of a library's function or class. Its module may move in an upgrade."""
    package = str(getattr(code, "__module__", "")).partition(".")[0]
    return f"{package}.{code.__name__}"


class _Describer:
    """Turns a Python value, and all that it holds, into texts that are the same in every run."""

    def __init__(self, *, opens_objects: bool, enclosing: Iterable[int] = ()) -> None:
        self._opens_objects = opens_objects  # whether to describe the attributes of objects, classes and modules
        self._enclosing = set(enclosing)  # the ids of the containers around the value in hand
        # Each object that has been described, and its number, by its id. Keeping it stops that id being used again.
        self._seen: dict[int, tuple[object, int]] = {}
        self._mentioned: set[str] = set()  # the names in the instructions so far

    def texts(self, value: object) -> Iterator[str]:
        """Describe any value."""
        if value is None or isinstance(value, int | float | complex | str | bytes | np.generic | enum.Enum | range):
            yield repr(value)
        elif isinstance(value, np.ndarray | jax.Array | pd.Index):
            yield array_text(value)
        elif isinstance(value, pd.Series | pd.DataFrame):
            yield from map(array_text, [value, *value.axes])
        elif isinstance(value, tuple | list | set | frozenset | Mapping):
            yield from self._container_texts(value)
        elif id(value) in self._seen:
            _, number = self._seen[id(value)]
            yield f"object {number}"
        else:
            self._seen[id(value)] = value, len(self._seen)
            yield from self._object_texts(value)

    def _container_texts(self, container: Iterable[object]) -> Iterator[str]:
        """Describe the entries of a tuple, a list, a set or a mapping, unless it lies within itself."""
        if id(container) in self._enclosing:
            return
        self._enclosing.add(id(container))
        yield "("
        if isinstance(container, set | frozenset):  # whose order differs from run to run
            yield from sorted(map(self._separate_digest, container))
        else:
            for entry in list(container.items() if isinstance(container, Mapping) else container):
                yield from self.texts(entry)
        yield ")"
        self._enclosing.remove(id(container))

    def _separate_digest(self, value: object) -> str:
        """Return a digest of a value that does not depend on what came before it, and that opens no object."""
        return digest_of(_Describer(opens_objects=False, enclosing=self._enclosing).texts(value))

    def _object_texts(self, value: object) -> Iterator[str]:
        """Describe a value that is neither plain data nor a container."""
        if isinstance(value, functools.partial):
            yield from self.texts((value.func, value.args, value.keywords))
        elif isinstance(value, types.MethodType):
            yield from self.texts((value.__func__, value.__self__))
            if not is_from_library(type(value.__self__)):
                yield from self.texts(getattr(value.__self__, "__dict__", None))
        elif isinstance(value, types.FunctionType) and not is_from_library(value):
            yield from self._function_texts(value)
        elif isinstance(value, types.ModuleType | type):
            yield from self._namespace_texts(value)
        elif callable(value) and hasattr(value, "__name__"):  # a library's function, which may wrap a user's
            yield _library_name(value)
            yield from self._wrapped_texts(value)
        else:
            yield from self._instance_texts(value)

    def _function_texts(self, function: types.FunctionType) -> Iterator[str]:
        """Describe a user's function. A counter or a log is left out, because running the study changes it."""
        instructions = instructions_of(function)
        yield from map(instruction_text, instructions)
        self._mentioned.update(step.argval for step in instructions if step.opcode in dis.hasname)

        assigned = {step.argval for step in instructions if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
        edited = edited_names(instructions)
        for name, value in outside_values(function, instructions).items():
            is_log = name in edited and isinstance(value, list | dict | set)
            if name not in assigned and not is_log:
                yield from self.texts(value)

    def _wrapped_texts(self, wrapper: object) -> Iterator[str]:
        """Describe the user's function inside a library's wrapper, such as `jax.jit` or `functools.cache` makes."""
        wrapped = getattr(wrapper, "__wrapped__", None)
        if isinstance(wrapped, types.FunctionType) and not is_from_library(wrapped):
            yield from self.texts(wrapped)
        elif wrapped is not None:
            yield from self._wrapped_texts(wrapped)

    def _namespace_texts(self, namespace: types.ModuleType | type) -> Iterator[str]:
        """Describe a user's class by all that it holds, and a user's module by the parts that the code mentions."""
        yield namespace.__name__
        if not self._opens_objects or is_from_library(namespace):
            return
        if isinstance(namespace, types.ModuleType):
            yield from self.texts({name: part for name, part in vars(namespace).items() if name in self._mentioned})
            return
        yield from self.texts(namespace.__bases__)
        for name, part in list(vars(namespace).items()):
            if isinstance(part, property):
                yield from self.texts((name, part.fget))
            elif isinstance(part, classmethod):
                yield from self.texts((name, part.__func__))
            elif name not in _IGNORED_IN_A_CLASS:
                yield from self.texts((name, part))

    def _instance_texts(self, instance: object) -> Iterator[str]:
        """Describe an object by its class, and by those attributes that say what it is."""
        kind = type(instance)
        attributes = getattr(instance, "__dict__", {})
        yield from self.texts(kind)
        if callable(instance) and not is_from_library(kind):
            yield from self.texts((kind.__call__, attributes))
        elif isinstance(instance, types.SimpleNamespace):
            yield from self.texts(attributes)
        elif dataclasses.is_dataclass(instance):
            compared = [field.name for field in dataclasses.fields(instance) if field.compare]
            yield from self.texts({name: getattr(instance, name, None) for name in compared})
        elif self._opens_objects:
            yield from self._attribute_texts(instance, attributes)

    def _attribute_texts(self, instance: object, attributes: dict[str, object]) -> Iterator[str]:
        """Describe an ordinary object, whose attributes may hold its passing state as well as its settings."""
        kind = type(instance)
        if not is_from_library(kind):
            slots = {name: getattr(instance, name, None) for name in getattr(kind, "__slots__", ())}
            yield from self.texts(attributes | slots)
        elif attributes:
            # A library's object has its settings in public, and they are not followed into further objects.
            public = {name: part for name, part in attributes.items() if not name.startswith("_")}
            yield self._separate_digest(public)
        elif " at 0x" not in (text := repr(instance)):  # such as a date or a path
            yield text


def code_digest(function: object) -> str:
    """Return a digest of a function's instructions and helpers, and of the plain data that they read."""
    return digest_of(_Describer(opens_objects=False).texts(function))


def objects_digest(function: object) -> str:
    """Return a digest that also covers the objects, classes and modules that a function uses.

    These may change while the study stays the same, as a timer or a model that is fitted in place does.
    """
    return digest_of(_Describer(opens_objects=True).texts(function))
