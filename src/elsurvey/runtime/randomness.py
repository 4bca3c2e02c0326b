"""Finds out whether a user's function draws from a random generator of NumPy or Python.

A trace keeps such numbers as constants, so every replicate of a study would get the same ones. The numbers themselves
need not show it, since a rare event is absent from nearly every draw. The generators' states always do.
"""

import contextlib
import contextvars
import gc
import pickle
import random
import threading
import types
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from elsurvey.errors import ElsurveyError
from elsurvey.runtime.libraries import is_from_library

T = TypeVar("T")

# A function must draw in this many calls running. One call may fill a cache, or coincide with another thread's draw.
_CALLS_THAT_MUST_DRAW = 3
# NumPy's `Generator` has no state but that of the bit generator in it.
_GENERATOR_TYPES = (np.random.BitGenerator, np.random.RandomState, np.random.SeedSequence, random.Random)

_draws_are_refused = contextvars.ContextVar("draws_are_refused", default=False)
_one_watch_at_a_time = threading.RLock()


@contextlib.contextmanager
def refusing_draws() -> Iterator[None]:
    """Refuse any user's function that is first traced in this context, if it draws from such a generator."""
    token = _draws_are_refused.set(True)
    try:
        yield
    finally:
        _draws_are_refused.reset(token)


def _names_in(code: types.CodeType) -> Iterator[str]:
    """Yield the global names and the attributes that some code mentions, with those of the code nested in it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


def _held_by(holder: object) -> Iterable[object]:
    """Return the objects that can be reached from this one in one step. A library's own variables are left out."""
    if isinstance(holder, types.FunctionType):
        held: list[object] = [holder.__closure__, holder.__defaults__, holder.__kwdefaults__, vars(holder)]
        if not is_from_library(holder):
            held += [holder.__globals__.get(name) for name in _names_in(holder.__code__)]
        return held
    if isinstance(holder, types.ModuleType | type):
        if is_from_library(holder):
            return ()
        attributes = [value for name, value in vars(holder).items() if name != "__builtins__"]
        return [*attributes, *getattr(holder, "__bases__", ())]
    return gc.get_referents(holder)


def _generators_within_reach(function: object) -> list[object]:
    """Return the generators that a function can reach through its variables, its helpers and their objects."""
    generators = []
    seen: dict[int, object] = {}  # it keeps the objects alive, so that no id is used again
    waiting = [function]
    while waiting:
        candidate = waiting.pop()
        if id(candidate) in seen:
            continue
        seen[id(candidate)] = candidate
        if issubclass(type(candidate), _GENERATOR_TYPES):
            generators.append(candidate)
        else:
            waiting.extend(filter(gc.is_tracked, _held_by(candidate)))  # numbers and text are not tracked
    return generators


def _state_of(generator: object) -> object:
    """Return a generator's state. One that takes its numbers from the system has none, so it always counts as new."""
    if isinstance(generator, random.SystemRandom):
        return object()
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.BitGenerator):
        return pickle.dumps((generator.state, getattr(generator.seed_seq, "n_children_spawned", None)))
    return pickle.dumps(generator)


def _states(generators: list[object]) -> list[object]:
    """Return the states of the global generators of NumPy and Python, and then of these."""
    return [pickle.dumps(np.random.get_state(legacy=False)), random.getstate(), *map(_state_of, generators)]


@contextlib.contextmanager
def _noting_fresh_seeds() -> Iterator[set[int]]:
    """Collect the ids of the threads that make a NumPy generator without a seed, as `default_rng()` does.

    Such a generator may be gone when the function returns. So NumPy's one source of fresh seeds is watched instead.
    """
    threads: set[int] = set()
    variables = vars(np.random.bit_generator)
    with _one_watch_at_a_time:
        fresh_bits = variables.get("randbits")
        if fresh_bits is None:
            yield threads
            return

        def noted_bits(count: int) -> int:
            threads.add(threading.get_ident())
            return fresh_bits(count)

        variables["randbits"] = noted_bits
        try:
            yield threads
        finally:
            variables["randbits"] = fresh_bits


def without_draws(trace: Callable[[], T], what: str) -> T:
    """Run `trace`, which calls the user's function `what`. Under `refusing_draws`, refuse that if it draws."""
    if not _draws_are_refused.get():
        return trace()

    for _ in range(_CALLS_THAT_MUST_DRAW):
        generators = _generators_within_reach(trace)
        states_before = _states(generators)
        with _noting_fresh_seeds() as seeding_threads:
            result = trace()
        if _states(generators) == states_before and threading.get_ident() not in seeding_threads:
            return result
    raise ElsurveyError(
        f"{what} draws from a random generator of NumPy or Python. A study traces it once, so every replicate would "
        "get the same numbers. Draw them with jax.random, from the key that a population, a sampler, an alteration "
        "or a method is given. If they are meant to be the same, draw them outside the function."
    )
