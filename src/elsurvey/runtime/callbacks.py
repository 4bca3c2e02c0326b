"""Copies of the Python functions that a user's traced function calls back, out of the reach of later edits."""

import contextlib
import functools
import types
from typing import Any

import numpy as np


def snapshot(original: Any, copies: dict[int, types.FunctionType], home_globals: dict[str, Any] | None = None) -> Any:
    """Copy a Python function with the variables that it reads, and with the arrays and plain containers in those.

    Any other object is returned as it is. `copies` holds the functions that are copied so far, by `id`, so that
    functions may refer to each other. `home_globals` are the globals of the function whose variables are being copied.
    A function from another module is taken to be a library's, which keeps its own state and is not copied.
    """
    if id(original) in copies:
        return copies[id(original)]

    def copy_of(part: Any) -> Any:
        return snapshot(part, copies, home_globals)

    if isinstance(original, np.ndarray):
        return original.copy()
    if type(original) in (list, tuple):
        return type(original)(map(copy_of, original))
    if type(original) is dict:
        return {key: copy_of(part) for key, part in original.items()}
    if isinstance(original, functools.partial):
        return functools.partial(copy_of(original.func), *copy_of(original.args), **copy_of(original.keywords))
    if isinstance(original, types.FunctionType) and (home_globals is None or home_globals is original.__globals__):
        return _snapshot_function(original, copies)
    return original


def _snapshot_function(function: types.FunctionType, copies: dict[int, types.FunctionType]) -> types.FunctionType:
    """Return a function with the same code, and with snapshots of its defaults, its globals and its closure."""

    def copy_of(part: Any) -> Any:
        return snapshot(part, copies, home_globals=function.__globals__)

    original_cells = function.__closure__ or ()
    new_cells = tuple(types.CellType() for _ in original_cells)
    new_globals = dict(function.__globals__)
    copy = types.FunctionType(function.__code__, new_globals, function.__name__, None, new_cells)
    copies[id(function)] = copy  # before its variables, which may lead back to it

    copy.__defaults__ = copy_of(function.__defaults__)
    copy.__kwdefaults__ = copy_of(function.__kwdefaults__)
    globals_read = [name for name in function.__code__.co_names if name in new_globals]
    new_globals.update({name: copy_of(new_globals[name]) for name in globals_read})
    for new_cell, original_cell in zip(new_cells, original_cells):
        with contextlib.suppress(ValueError):  # a variable that has no value yet
            new_cell.cell_contents = copy_of(original_cell.cell_contents)
    return copy
