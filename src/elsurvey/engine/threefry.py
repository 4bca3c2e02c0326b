"""The hash behind `jax.random`: Salmon and others' Threefry-2x32, for NumPy and under a trace alike.

A key is an array of `uint32` whose last axis holds its two words. Any axes before that run over keys.
"""

import numpy as np

from elsurvey.engine.arrays import Ints
from elsurvey.engine.namespace import xp

# The constants of the cipher. Its 20 rounds come in groups of four, which take these two sets of rotations by turns.
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_GROUPS_OF_ROUNDS = 5


def _rotate_left(word: Ints, bits: int) -> Ints:
    return (word << bits) | (word >> (32 - bits))


@np.errstate(over="ignore")
def _hash(first_key: Ints, second_key: Ints, counter: Ints | int) -> tuple[Ints, Ints]:
    """The two words that a key gives for a counter below 2³². The arguments broadcast together."""
    key_schedule = (first_key, second_key, first_key ^ second_key ^ _PARITY)
    left = first_key
    right = second_key + xp.asarray(counter, np.uint32)
    for group in range(1, _GROUPS_OF_ROUNDS + 1):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = _rotate_left(right, rotation) ^ left
        # After each group of rounds the key is added again.
        left = left + key_schedule[group % 3]
        right = right + (key_schedule[(group + 1) % 3] + np.uint32(group))
    return left, right


def fold_in(key: Ints, number: Ints | int) -> Ints:
    """The keys that `jax.random.fold_in` makes. The numbers broadcast against the keys' leading axes."""
    return xp.stack(_hash(key[..., 0], key[..., 1], number), axis=-1)


def random_bits(key: Ints, count: int) -> Ints:
    """For each key, the `count` words that `jax.random.bits` gives under `jax_threefry_partitionable`."""
    left, right = _hash(key[..., :1], key[..., 1:], np.arange(count, dtype=np.uint32))
    return left ^ right
