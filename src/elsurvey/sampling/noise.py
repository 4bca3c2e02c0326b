"""Random numbers under a key: Steele, Lea and Flood's SplitMix, read at any counter.

XLA's own generator is a slow loop on a CPU, and its numbers depend on global flags. This one fuses with its users.
Changing it changes the samples of every key, and so the meaning of stored checkpoints.
"""

import math
from typing import NamedTuple

import numpy as np

from elsurvey.engine.arrays import Floats, Ints
from elsurvey.sampling.primitives import arange

# SplitMix's step from one counter to the next: 2⁶⁴ over the golden ratio.
_GOLDEN_STEP = np.uint64(0x9E3779B97F4A7C15)
_FLOAT_BITS = 53


def _mixed(word: Ints) -> Ints:
    """Apply SplitMix's hash to each 64-bit word."""
    word = word ^ (word >> 30)  # a new array, which NumPy may then change in place
    word *= np.uint64(0xBF58476D1CE4E5B9)
    word ^= word >> 27
    word *= np.uint64(0x94D049BB133111EB)
    word ^= word >> 31
    return word


class Noise(NamedTuple):
    """One stream of random numbers for each lane.

    Reading a stream twice gives the same numbers, so each use of it takes a `substream` of its own.
    """

    state: Ints  # a 64-bit word for each lane

    @classmethod
    def of(cls, key: Ints) -> "Noise":
        """Start a stream for each key, given as two 32-bit words on the last axis."""
        words = key.astype(np.uint64)
        return cls(_mixed((words[..., 0] << 32 | words[..., 1]) + _GOLDEN_STEP))

    def substream(self, number: int) -> "Noise":
        """Return another stream for each lane, which is unrelated to this one and to those of other numbers."""
        return Noise(_mixed(self.state ^ np.uint64(number)))

    def words(self, counters: Ints) -> Ints:
        """Read 64 bits at each counter. All lanes share the counters, and the result has shape (*lanes, *counters)."""
        state = self.state.reshape(self.state.shape + (1,) * counters.ndim)
        return _mixed(state + (counters.astype(np.uint64) + np.uint64(1)) * _GOLDEN_STEP)

    def uniform_at(self, counters: Ints) -> Floats:
        """Read a number in [0, 1), of 53 bits, at each counter."""
        bits = self.words(counters)
        bits >>= 64 - _FLOAT_BITS
        uniform = bits.view(np.int64).astype(np.float64)  # signed integers convert faster
        uniform *= 2.0**-_FLOAT_BITS
        return uniform

    def uniform(self, *shape: int) -> Floats:
        """Read the first numbers of each lane's stream, in [0, 1), as an array of shape (*lanes, *shape)."""
        return self.uniform_at(arange(math.prod(shape), like=self.state).reshape(shape))
