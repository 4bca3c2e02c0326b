"""Keyed permutations that are read at any place, with no sort.

A list is written row by row in a grid, whose last row may be short. Each round rotates every column, or every row, by
a keyed amount of its own. That is Feistel's network, on exactly the list's length.
"""

import dataclasses
from typing import Any

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, pytree, static
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.primitives import for_loop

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


def _rotated(place: Ints, line: Ints, length: Ints) -> Ints:
    """Move each place along its line. `line` is the line's number plus the round's key, and is overwritten."""
    # The hash is Wellons's lowbias32.
    word = line
    word ^= word >> 16
    word *= np.uint32(0x7FEB352D)
    word ^= word >> 15
    word *= np.uint32(0x846CA68B)
    # Its upper half, as a share of the length, is the rotation.
    word >>= 16
    word *= length
    word >>= 16
    word += place
    return xp.minimum(word, word - length)  # unsigned, so the difference is huge unless it is wanted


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
    axes: int = static()  # of one sample's places

    @classmethod
    def at(
        cls, place: Ints, length: Ints, width: Ints, salt: Ints, offset: Ints, passes: Ints, axes: int = 1
    ) -> "Shuffle":
        place, length, width, salt, offset = (array.astype(np.uint32) for array in (place, length, width, salt, offset))
        cell = place // width << 16 | place % width
        return cls(cell, width, length // width, length % width, salt, offset, passes, axes)

    @classmethod
    def of(cls, lengths: Ints, which: Ints, place: Ints) -> "Shuffle":
        """Shuffle lists that lie end to end, so that the positions are in the whole."""
        widths, passes = grids(lengths)
        if len(lengths) == 1:
            which = np.zeros(1, int)
        start = (np.cumsum(lengths) - lengths)[which]
        return cls.at(place, lengths[which], widths[which], start, start, np.array(passes.max(), np.int32), place.ndim)

    @classmethod
    def of_columns(cls, lengths: Ints, which: Ints, place: Ints, real: Mask) -> "Shuffle":
        """The cells that are not `real` give positions beyond the whole, where `with_zeros` has its zeros."""
        shuffle = cls.of(lengths, which, place)
        return dataclasses.replace(shuffle, offset=(shuffle.offset + lengths.sum() * ~real).astype(np.uint32))

    def __call__(self, noise: Noise) -> Ints:
        """Give the position of what the shuffle brings to each place."""
        key_shape = noise.state.shape + (1,) * self.axes
        missing_from_last_row = self.width - self.remainder

        def one_pass(number: Any, cell: Ints) -> Ints:
            row = cell[0] >> 16
            column = cell[0] & 0xFFFF
            keys = noise.words(number * _ROUNDS + np.arange(_ROUNDS, dtype=np.int32)).astype(np.uint32)
            salts = [self.salt + keys[..., turn].reshape(key_shape) for turn in range(_ROUNDS)]
            for column_salt, row_salt in zip(salts[::2], salts[1::2]):
                height = self.full_rows + (column < self.remainder)
                row = _rotated(row, column + column_salt, height)
                width = self.width - missing_from_last_row * (row >= self.full_rows)
                column = _rotated(column, row + row_salt, width)
            is_last = number == self.passes - 1
            return (row * xp.where(is_last, self.width, 1 << 16) + column + xp.where(is_last, self.offset, 0))[None]

        # The extra axis stops XLA from working in place, which its older emitters do not vectorise.
        return for_loop(self.passes, one_pass, self.cell[None], compiled=is_traced(noise.state))[0].view(np.int32)
