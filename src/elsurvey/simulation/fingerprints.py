"""How a checkpoint knows users' functions again. It is a stored format, which docs/scale.md describes."""

import dataclasses
import dis
import functools
import hashlib
import re
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from elsurvey.engine.arrays import Floats
from elsurvey.runtime.freezing import is_plain
from elsurvey.simulation.draws import Draws
from elsurvey.simulation.own import OwnFunction
from elsurvey.simulation.own_methods import OnHost
from elsurvey.simulation.source import PILOT
from elsurvey.simulation.study import Study

_ADDRESS = re.compile(r" at 0x\w+")
_MUTATORS = {"append", "extend", "add", "update", "insert", "pop", "setdefault", "clear"}


def _digest(parts: Any) -> str:
    return hashlib.sha256("\0".join(parts).encode(errors="backslashreplace")).hexdigest()


def _array_text(array: Any) -> str:
    array = np.asarray(array if not isinstance(array, jax.Array) or is_plain(array) else jax.random.key_data(array))
    content = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
    return f"{array.dtype}{array.shape}{hashlib.sha256(content).hexdigest()}"


def _behaviour(values: Floats) -> list[str]:
    """Sums, to fewer digits than devices agree on."""
    finite = np.nan_to_num(values.ravel(), posinf=0, neginf=0)
    weights = 1.5 + np.sin(np.arange(finite.size))
    parts = np.maximum(finite, 0), np.minimum(finite, 0), ~np.isfinite(values.ravel())
    return [f"{weights @ own:.8g}" for own in parts]


def _steps(function: OwnFunction) -> list[str]:
    closed = function.jaxpr()
    return [_ADDRESS.sub("", str(closed)), *map(_array_text, closed.consts)]


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        yield from _codes(constant) if isinstance(constant, types.CodeType) else ()


def _is_a_librarys(value: Any) -> bool:
    """A library's function is known by its name, so that a study outlasts an upgrade."""
    if not isinstance(value, types.FunctionType):
        return False
    package = str(value.__module__).partition(".")[0]
    return package in ("elsurvey", *sys.stdlib_module_names) or "site-packages" in value.__code__.co_filename


def _is_edit(step: dis.Instruction) -> bool:
    return step.opname == "STORE_SUBSCR" or (step.opcode in dis.hasname and step.argval in _MUTATORS)


def _start(step: dis.Instruction) -> Any:
    """An edit such as `log.append(x)` or `log[k] = x` starts in the source where the name of its container does."""
    return step.positions and (step.positions.lineno, step.positions.col_offset)


def _function_texts(f: types.FunctionType, seen: set[int]) -> Iterator[str]:
    """Its instructions, and the values that it reads from outside, less those that it may write to."""
    steps = [step for code in _codes(f.__code__) for step in dis.get_instructions(code)]
    for step in steps:
        if step.opcode in dis.hasconst or step.opcode in dis.hasname:
            value = sorted(map(repr, step.argval)) if isinstance(step.argval, frozenset) else step.argval
            yield f"{step.opname} {'' if isinstance(value, types.CodeType) else repr(value)}"
        else:
            yield f"{step.opname} {step.arg}"
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")}
    edits = {_start(step) for step in steps if _is_edit(step)}
    edited = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF") and _start(step) in edits}
    outside = {step.argval: f.__globals__.get(step.argval) for step in steps if step.opname == "LOAD_GLOBAL"}
    for name, cell in zip(f.__code__.co_freevars, f.__closure__ or ()):
        outside[name] = None if cell == types.CellType() else cell.cell_contents
    for name, value in {**outside, "": (f.__defaults__, f.__kwdefaults__)}.items():
        if name not in written and not (name in edited and isinstance(value, list | dict | set)):
            yield from [name] if _is_a_librarys(value) else _texts(value, seen)


def _texts(value: Any, seen: set[int]) -> Iterator[str]:
    if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
        yield repr(value)
    elif isinstance(value, np.ndarray | jax.Array | pd.Series | pd.DataFrame):
        yield _array_text(value)
    elif isinstance(value, tuple | list | Mapping):
        if id(value) not in seen:
            for part in value.items() if isinstance(value, Mapping) else value:
                yield from _texts(part, seen | {id(value)})
    elif isinstance(value, set | frozenset):
        yield from sorted("".join(_texts(part, seen)) for part in value)
    elif id(value) not in seen and isinstance(value, types.SimpleNamespace):
        yield from _texts(vars(value), seen | {id(value)})
    elif isinstance(value, functools.partial):
        yield from _texts((value.func, value.args, value.keywords), seen)
    elif isinstance(value, types.MethodType):
        yield from _texts((value.__func__, getattr(value.__self__, "__dict__", None)), seen)
    elif isinstance(value, types.FunctionType):
        yield from () if id(value) in seen else _function_texts(value, seen | {id(value)})
    elif id(value) not in seen and dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {own.name: getattr(value, own.name, None) for own in dataclasses.fields(value) if own.compare}
        yield from _texts((type(value).__name__, fields), seen | {id(value)})
    elif id(value) not in seen and isinstance(method := getattr(value, "__call__", None), types.MethodType):  # noqa: B004
        yield from _texts(method, seen | {id(value)})
    else:
        yield getattr(value, "__name__", type(value).__name__)


def fingerprints(study: Study) -> tuple[dict[str, list[str]], dict[str, str]]:
    """What each traced function gives on fixed replicates, and digests of code for this Python and this JAX."""
    source, code = study.recipe.source, {}
    writers = {"population": source.model, "alter": source.alteration}
    traced = {role: own.function for role, own in writers.items() if own is not None}
    traced |= {f"method {label}": own for label, own in study.methods.items() if isinstance(own, OwnFunction)}
    if hosted := [own.f for own in study.methods.values() if isinstance(own, OnHost)]:
        code["python {}.{}".format(*sys.version_info)] = _digest(_texts(hosted, set()))
    if not traced:
        return {}, code
    code[f"jax {jax.__version__}"] = _digest(text for own in traced.values() for text in _steps(own))
    population = source.population(PILOT)
    drawn = source.sample(population, Draws(study.draws.plan, PILOT.key)(PILOT.numbers), PILOT)  # type: ignore[arg-type]

    def values(role: str) -> Floats:
        if (writer := writers.get(role)) is None:
            return traced[role].for_rows(study.draws.plan.rows)(PILOT, drawn.design, drawn.columns)
        return np.array([(drawn if role == "alter" else population).columns[own] for own in writer.outputs])

    return {role: _behaviour(values(role)) for role in traced}, code
