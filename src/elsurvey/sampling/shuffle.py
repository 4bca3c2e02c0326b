"""Keyed permutations that are read at any place, with no sort.

A list is written row by row in a grid, whose last row may be short. Each round rotates every column, or every row, by
a keyed amount of its own. That is Feistel's network, on exactly the list's length.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, pytree
from elsurvey.sampling.noise import Noise

_ROUNDS = 6  # in a pass, which is one fused loop
# Passes are made until the relative error in a pair's chance is about this. Short lists need more.
_BIAS = 1e-7
# On up to 9 units, these passes bring the chance of every whole order within a millionth of even.
_FEW, _PASSES_ON_FEW = 9, 10
_WIDTHS_TRIED = 16


def grids(lengths: Ints) -> tuple[Ints, Ints]:
    """For lists of these lengths: the width of the grid that mixes fastest, and the passes that it needs."""
    distinct, which = np.unique(lengths, return_inverse=True)
    length = distinct[:, None]
    width = np.ceil(np.sqrt(length)).astype(int) + np.arange(_WIDTHS_TRIED)
    height = -(length // -width)
    spare = width * height - length
    # What a round leaves of a bias, from pairs that share a line, from the short row, and from 16-bit rotations.
    left = np.sqrt(1 / height**2 + spare / length + (width / 2**17) ** 2)
    # Rotating a line of odd length is an even permutation, and those reach only half of the orders.
    left[(spare == 0) & (length % 2 == 1)] = np.inf
    rounds = 1 + np.log(_BIAS) / np.log(np.minimum(left.min(axis=1), 0.7))
    passes = np.select([distinct > _FEW, distinct > 2], [np.ceil(rounds / _ROUNDS), _PASSES_ON_FEW], 1).astype(int)
    return np.where(distinct > 2, width[np.arange(len(width)), left.argmin(axis=1)], distinct)[which], passes[which]


def with_zeros(values: Floats) -> Floats:
    return np.pad(values, (0, len(values)))


def _rotated(place: jax.Array, line: jax.Array, length: jax.Array) -> jax.Array:
    """`line` is the line's number plus the round's key. The hash is Wellons's lowbias32."""
    word = (line ^ (line >> 16)) * np.uint32(0x7FEB352D)
    word = (word ^ (word >> 15)) * np.uint32(0x846CA68B)
    place = place + ((word >> 16) * length >> 16)
    return jnp.minimum(place, place - length)  # unsigned, so the difference is huge unless it is wanted


@pytree
class Shuffle:
    """Some places in some lists. The arrays broadcast together. Lists whose salts are a width apart are independent."""

    cell: Any  # the row in the upper half of the word, and the column in the lower
    width: Any
    full_rows: Any
    remainder: Any
    salt: Any
    offset: Any  # added to the positions
    # A number of passes that XLA cannot see keeps them in a loop. Fused into a lookup, they run ten times slower.
    passes: Any

    @classmethod
    def at(cls, place: Any, length: Any, width: Any, salt: Any, offset: Any, passes: Any) -> "Shuffle":
        place, length, width, salt, offset = (own.astype(np.uint32) for own in (place, length, width, salt, offset))
        return cls(place // width << 16 | place % width, width, length // width, length % width, salt, offset, passes)

    @classmethod
    def of(cls, lengths: Ints, which: Ints, place: Ints) -> "Shuffle":
        """For lists that lie end to end, and give positions in the whole."""
        widths, passes = grids(lengths)
        own = which if len(lengths) > 1 else np.zeros(1, int)
        start = (np.cumsum(lengths) - lengths)[own]
        return cls.at(place, lengths[own], widths[own], start, start, np.array(passes.max(), np.int32))

    @classmethod
    def of_columns(cls, lengths: Ints, which: Ints, place: Ints, real: Mask) -> "Shuffle":
        """The cells that are not `real` give positions beyond the whole, where `with_zeros` has its zeros."""
        own = cls.of(lengths, which, place)
        return dataclasses.replace(own, offset=(own.offset + lengths.sum() * ~real).astype(np.uint32))

    def __call__(self, noise: Noise) -> jax.Array:
        """The position of what the shuffle brings to each place."""

        def one_pass(number: jax.Array, cell: jax.Array) -> jax.Array:
            row, column = cell[0] >> 16, cell[0] & 0xFFFF
            keys = noise.words(number * _ROUNDS + jnp.arange(_ROUNDS, dtype=np.int32)).astype(np.uint32)
            for turn in range(0, _ROUNDS, 2):
                height = self.full_rows + (column < self.remainder).astype(np.uint32)
                row = _rotated(row, column + (self.salt + keys[turn]), height)
                width = jnp.where(row < self.full_rows, self.width, self.remainder)
                column = _rotated(column, row + (self.salt + keys[turn + 1]), width)
            last = number == self.passes - 1
            return (row * jnp.where(last, self.width, 1 << 16) + column + jnp.where(last, self.offset, 0))[None]

        # The extra axis stops XLA from working in place, which its older emitters do not vectorise.
        return jax.lax.fori_loop(np.int32(0), self.passes, one_pass, jnp.asarray(self.cell)[None])[0].astype(np.int32)
