"""Random numbers under a key: Steele, Lea and Flood's SplitMix, read at any counter.

XLA's own generator is a slow loop on a CPU, and its numbers depend on global flags. This one fuses with its users.
Changing it changes the samples of every key, and so the meaning of stored checkpoints.
"""

import math
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints
from elsurvey.sampling.primitives import arange

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _mixed(word: Ints) -> Ints:
    word = word ^ (word >> 30)  # a new array, which NumPy may then change in place
    word *= np.uint64(0xBF58476D1CE4E5B9)
    word ^= word >> 27
    word *= np.uint64(0x94D049BB133111EB)
    word ^= word >> 31
    return word


class Noise(NamedTuple):
    """One stream for each lane. Reading it twice gives the same numbers, so each use takes a `part` of its own."""

    state: Ints

    @classmethod
    def of(cls, key: Ints) -> "Noise":
        words = key.astype(np.uint64)
        return cls(_mixed((words[..., 0] << 32 | words[..., 1]) + _GOLDEN))

    def part(self, number: int) -> "Noise":
        return Noise(_mixed(self.state ^ np.uint64(number)))

    def words(self, counters: Ints) -> Ints:
        """Read 64 bits at each counter. All lanes share the counters, whose axes come after theirs."""
        state = self.state.reshape(self.state.shape + (1,) * counters.ndim)
        return _mixed(state + (counters.astype(np.uint64) + np.uint64(1)) * _GOLDEN)

    def uniform_at(self, counters: Ints) -> Floats:
        """Read a number in [0, 1), of 53 bits, at each counter."""
        bits = self.words(counters)
        bits >>= 11
        uniform = bits.view(np.int64).astype(np.float64)  # signed integers convert faster
        uniform *= 2.0**-53
        return uniform

    def uniform(self, *shape: int) -> Floats:
        return self.uniform_at(arange(math.prod(shape), like=self.state).reshape(shape))
