"""Random numbers on the device: Steele, Lea and Flood's SplitMix, read at any counter.

XLA's own generator is a slow loop on a CPU, and its numbers depend on global flags. This one fuses with its users.
Changing it changes the samples of every key, and so the meaning of stored checkpoints.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _mixed(word: jax.Array) -> jax.Array:
    word = (word ^ (word >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> 27)) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> 31)


class Noise(NamedTuple):
    """One stream. Reading it twice gives the same numbers, so each use takes a `part` of its own."""

    state: jax.Array

    @classmethod
    def of(cls, key: jax.Array) -> "Noise":
        words = key.astype(np.uint64)
        return cls(_mixed((words[0] << 32 | words[1]) + _GOLDEN))

    def part(self, number: int) -> "Noise":
        return Noise(_mixed(self.state ^ np.uint64(number)))

    def words(self, counters: Any) -> jax.Array:
        return _mixed(self.state + (jnp.asarray(counters, np.uint64) + np.uint64(1)) * _GOLDEN)

    def uniform_at(self, counters: Any) -> jax.Array:
        """Numbers in [0, 1), of 53 bits."""
        return (self.words(counters) >> 11).astype(np.int64).astype(np.float64) * 2.0**-53

    def uniform(self, *shape: int) -> jax.Array:
        return self.uniform_at(jnp.arange(math.prod(shape)).reshape(shape))
