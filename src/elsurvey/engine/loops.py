"""The one loop driver of the solvers."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from elsurvey.engine.arrays import Array

State = TypeVar("State")


def advance(point: Any, step: Any, length: Array) -> Any:
    return jax.tree.map(lambda start, change: start + length * change, point, step)


def choose(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda left, right: jnp.where(condition, left, right), chosen, otherwise)


def iterate(
    running: Callable[[State], Array], turn: Callable[[State], tuple[Array, State, State]], state: State
) -> State:
    """While `running`, take the first state that `turn` gives if it accepts its trial point, and else the second.

    The state is carried as one float vector. XLA compiles a kernel for each carried array, and vmap traces the body
    again for each one that turns out to be batched.
    """
    leaves, structure = jax.tree.flatten(state)
    shapes = [(jnp.shape(leaf), jnp.result_type(leaf), jnp.size(leaf)) for leaf in leaves]

    def pack(own: State) -> Array:
        return lax.concatenate([lax.convert_element_type(leaf, float).reshape(-1) for leaf in jax.tree.leaves(own)], 0)

    def unpack(vector: Array) -> State:
        parts = lax.split(vector, [size for _, _, size in shapes])
        return jax.tree.unflatten(
            structure, [part.reshape(shape).astype(dtype) for part, (shape, dtype, _) in zip(parts, shapes)]
        )

    def body(vector: Array) -> Array:
        accepted, moved, stayed = turn(unpack(vector))
        # Without the barrier, each entry of the vector would compute its own copy of the step.
        return pack(lax.optimization_barrier(choose(accepted, moved, stayed)))

    return unpack(lax.while_loop(lambda vector: running(unpack(vector)), body, pack(state)))
