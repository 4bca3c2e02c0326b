"""A Python function as text, for the entry "code" by which release 0.3.0 knew a user's `on_host` method.

A function is described by its bytecode and by the values that it reads from outside. Checkpoints store a digest of
these texts, so they must not change. A folder that also has the entry "structure" is judged by `python_structure`
instead. See "Format, version 3" in docs/scale.md.
"""

import dataclasses
import dis
import functools
import hashlib
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from elsurvey.runtime.freezing import fits_in_numpy

# The methods by which a list, a dict or a set is edited in place.
_EDITING_METHODS = {"append", "extend", "add", "update", "insert", "pop", "setdefault", "clear"}


def array_text(values: Any) -> str:
    """Describe an array, a frame or a JAX key by its type, its shape and a digest of its content."""
    if isinstance(values, jax.Array) and not fits_in_numpy(values):
        values = jax.random.key_data(values)
    array = np.asarray(values)
    # The bytes of an array of objects are their addresses, which differ from run to run.
    holds_objects = array.dtype == object
    content = repr(array.tolist()).encode() if holds_objects else array.tobytes()
    return f"{array.dtype}{array.shape}{hashlib.sha256(content).hexdigest()}"


def _code_objects(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yield a function's code, and then that of each function or comprehension nested in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _code_objects(constant)


def instructions_of(function: types.FunctionType) -> list[dis.Instruction]:
    """Return a function's bytecode instructions, and then those of the code nested in it."""
    return [instruction for code in _code_objects(function.__code__) for instruction in dis.get_instructions(code)]


def _is_library_function(value: object) -> bool:
    """Say whether the value is a function of elsurvey, of the standard library or of a package in site-packages."""
    if not isinstance(value, types.FunctionType):
        return False
    package = str(value.__module__).partition(".")[0]
    return package in ("elsurvey", *sys.stdlib_module_names) or "site-packages" in value.__code__.co_filename


def instruction_text(instruction: dis.Instruction) -> str:
    """Describe one bytecode instruction by its operation and its argument."""
    if instruction.opcode not in dis.hasconst and instruction.opcode not in dis.hasname:
        return f"{instruction.opname} {instruction.arg}"
    argument = instruction.argval
    if isinstance(argument, types.CodeType):  # nested code is described by its own instructions
        return f"{instruction.opname} "
    if isinstance(argument, frozenset):  # whose order differs from run to run
        argument = sorted(map(repr, argument))
    return f"{instruction.opname} {argument!r}"


def _is_edit(instruction: dis.Instruction) -> bool:
    """Say whether the instruction stores an item, or looks up a method such as `append`."""
    if instruction.opname == "STORE_SUBSCR":
        return True
    return instruction.opcode in dis.hasname and instruction.argval in _EDITING_METHODS


def _source_start(instruction: dis.Instruction) -> tuple[int | None, int | None] | None:
    """Return the line and column at which the instruction's expression starts in the source."""
    if instruction.positions is None:
        return None
    return instruction.positions.lineno, instruction.positions.col_offset


def edited_names(instructions: list[dis.Instruction]) -> set[str]:
    """Return the outside names that are edited in place, as `log` is by `log.append(x)` or `log[k] = x`.

    Such an edit starts in the source where the name of its container does.
    """
    edit_starts = {_source_start(instruction) for instruction in instructions if _is_edit(instruction)}
    return {
        instruction.argval
        for instruction in instructions
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_DEREF") and _source_start(instruction) in edit_starts
    }


def outside_values(function: types.FunctionType, instructions: list[dis.Instruction]) -> dict[str, object]:
    """Return the globals and the closed-over variables that a function reads, and its defaults under the name ""."""
    values: dict[str, object] = {}
    for instruction in instructions:
        if instruction.opname == "LOAD_GLOBAL":
            values[instruction.argval] = function.__globals__.get(instruction.argval)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        is_empty = cell == types.CellType()
        values[name] = None if is_empty else cell.cell_contents
    values[""] = (function.__defaults__, function.__kwdefaults__)
    return values


def _function_texts(function: types.FunctionType, enclosing: set[int]) -> Iterator[str]:
    """Describe a function's instructions, and the values that it reads from outside.

    A value that it may write to, such as a counter or a log, is left out, because running the study changes it.
    """
    instructions = instructions_of(function)
    yield from map(instruction_text, instructions)

    assignments = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
    assigned = {instruction.argval for instruction in instructions if instruction.opname in assignments}
    edited = edited_names(instructions)
    for name, value in outside_values(function, instructions).items():
        if name in assigned or (name in edited and isinstance(value, list | dict | set)):
            continue
        if _is_library_function(value):
            yield name  # it is known by its name alone, so that a study outlasts an upgrade
        else:
            yield from texts_of(value, enclosing)


def texts_of(value: object, enclosing: set[int]) -> Iterator[str]:
    """Describe any Python value, and all that it holds, by texts that are the same in every run.

    `enclosing` has the ids of the objects that are being described around this one, which ends any circle.
    """
    is_new = id(value) not in enclosing
    with_value = enclosing | {id(value)}

    if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
        yield repr(value)
    elif isinstance(value, np.ndarray | jax.Array | pd.Series | pd.DataFrame):
        yield array_text(value)
    elif isinstance(value, tuple | list | Mapping):
        if is_new:
            entries = value.items() if isinstance(value, Mapping) else value
            for entry in entries:
                yield from texts_of(entry, with_value)
    elif isinstance(value, set | frozenset):
        yield from sorted("".join(texts_of(member, enclosing)) for member in value)
    elif is_new and isinstance(value, types.SimpleNamespace):
        yield from texts_of(vars(value), with_value)
    elif isinstance(value, functools.partial):
        yield from texts_of((value.func, value.args, value.keywords), enclosing)
    elif isinstance(value, types.MethodType):
        attributes = getattr(value.__self__, "__dict__", None)
        yield from texts_of((value.__func__, attributes), enclosing)
    elif isinstance(value, types.FunctionType):
        if is_new:
            yield from _function_texts(value, with_value)
    elif is_new and dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value) if field.compare}
        yield from texts_of((type(value).__name__, fields), with_value)
    else:
        call_method = getattr(value, "__call__", None) if is_new else None  # noqa: B004
        if isinstance(call_method, types.MethodType):  # an object whose class defines __call__ in Python
            yield from texts_of(call_method, with_value)
        else:
            yield getattr(value, "__name__", type(value).__name__)
