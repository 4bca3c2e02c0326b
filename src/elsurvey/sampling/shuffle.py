"""Keyed permutations that are read at any place, with no sort.

A list is written row by row in a grid, whose last row may be short. Each round rotates every column, or every row, by
a keyed amount of its own. That is Feistel's network, on exactly the list's length. A pass is six rounds.
The bias is the relative error in the chance that two given members come to two given places.
"""

import dataclasses

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, pytree, static
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.primitives import for_loop

_ROUNDS_IN_A_PASS = 6  # which is one fused loop
# Passes are made until the bias is about this. Short lists need more.
_TOLERATED_BIAS = 1e-7
# A round is taken to leave at most this share of a bias.
_MOST_BIAS_LEFT = 0.7
# On up to 9 units, these passes bring the chance of every whole order within a millionth of even.
_SHORT_LIST = 9
_PASSES_ON_A_SHORT_LIST = 10
_WIDTHS_TRIED = 16


def widths_and_passes(lengths: Ints) -> tuple[Ints, Ints]:
    """Return, for a list of each of these lengths, the width of the grid that mixes fastest and the passes it needs."""
    distinct_lengths, which_length = np.unique(lengths, return_inverse=True)

    # These have a row for each distinct length, and a column for each width that is tried.
    length = distinct_lengths[:, None]
    width = np.ceil(np.sqrt(length)).astype(int) + np.arange(_WIDTHS_TRIED)
    height = -(length // -width)
    empty_cells = width * height - length
    # What a round leaves of a bias, from pairs that share a line, from the short row, and from 16-bit rotations.
    bias_left = np.sqrt(1 / height**2 + empty_cells / length + (width / 2**17) ** 2)
    # Rotating a line of odd length is an even permutation, and those reach only half of the orders.
    bias_left[(empty_cells == 0) & (length % 2 == 1)] = np.inf

    best_width = width[np.arange(len(width)), bias_left.argmin(axis=1)]
    rounds = 1 + np.log(_TOLERATED_BIAS) / np.log(np.minimum(bias_left.min(axis=1), _MOST_BIAS_LEFT))
    passes = np.where(distinct_lengths > _SHORT_LIST, np.ceil(rounds / _ROUNDS_IN_A_PASS), _PASSES_ON_A_SHORT_LIST)

    # A list of one or two is a single row, which one rotation shuffles.
    is_one_row = distinct_lengths <= 2
    best_width = np.where(is_one_row, distinct_lengths, best_width)
    passes = np.where(is_one_row, 1, passes).astype(int)
    return best_width[which_length], passes[which_length]


def with_zeros(values: Floats) -> Floats:
    """Append as many zeros as there are values. The empty cells of `Shuffle.of_columns` look up those."""
    return np.pad(values, (0, len(values)))


def _rotated(place: Ints, salted_line: Ints, length: Ints) -> Ints:
    """Move each place along its row or column, of this `length`, by an amount that a hash of `salted_line` gives.

    `salted_line` is the number of the row or column plus the round's key. It is overwritten.
    """
    # The hash is Wellons's lowbias32.
    word = salted_line
    word ^= word >> 16
    word *= np.uint32(0x7FEB352D)
    word ^= word >> 15
    word *= np.uint32(0x846CA68B)

    # Its upper half, as a share of the length, is the rotation.
    word >>= 16
    word *= length
    word >>= 16

    word += place
    # This wraps around. The words are unsigned, so the difference is huge unless it is wanted.
    return xp.minimum(word, word - length)


@pytree
class Shuffle:
    """Tells which member of a list a random permutation brings to each of some places, for several lists at once.

    The arrays have an entry for each place, and broadcast together.
    """

    cell: Ints  # the place in its grid: the row in the upper half of the word, and the column in the lower
    width: Ints  # of that grid
    full_rows: Ints
    short_row_length: Ints  # zero if every row is full
    salt: Ints  # is added to the keys. Lists whose salts are a width apart are shuffled independently
    offset: Ints  # is added to the result
    # One number. XLA cannot see it, which keeps the passes in a loop. Fused into a lookup, they run ten times slower.
    passes: Ints
    axes: int = static()  # of one sample's places

    @classmethod
    def at(
        cls, place: Ints, *, length: Ints, width: Ints, salt: Ints, offset: Ints, passes: Ints, axes: int = 1
    ) -> "Shuffle":
        """Set up the shuffle at these places, given for each the `length` of its list and the `width` of its grid."""
        place, length, width, salt, offset = (array.astype(np.uint32) for array in (place, length, width, salt, offset))
        return cls(
            cell=place // width << 16 | place % width,
            width=width,
            full_rows=length // width,
            short_row_length=length % width,
            salt=salt,
            offset=offset,
            passes=passes,
            axes=axes,
        )

    @classmethod
    def of(cls, lengths: Ints, which_list: Ints, place: Ints) -> "Shuffle":
        """Set up the shuffle at these places of lists that lie end to end. It gives positions in the whole."""
        widths, passes = widths_and_passes(lengths)
        if len(lengths) == 1:
            which_list = np.zeros(1, int)  # one entry then serves all places
        list_start = (np.cumsum(lengths) - lengths)[which_list]
        return cls.at(
            place,
            length=lengths[which_list],
            width=widths[which_list],
            salt=list_start,
            offset=list_start,
            passes=np.array(passes.max(), np.int32),
            axes=place.ndim,
        )

    @classmethod
    def of_columns(cls, lengths: Ints, which_list: Ints, place: Ints, is_filled: Mask) -> "Shuffle":
        """Set up the shuffle as `of` does, for a grid of places in which some cells are empty.

        An empty cell gives a position beyond the whole, where `with_zeros` has its zeros.
        """
        shuffle = cls.of(lengths, which_list, place)
        offset = shuffle.offset + lengths.sum() * ~is_filled
        return dataclasses.replace(shuffle, offset=offset.astype(np.uint32))

    def __call__(self, noise: Noise) -> Ints:
        """Give the position of what the shuffle brings to each place, in shape (*lanes, *places)."""
        key_shape = noise.state.shape + (1,) * self.axes
        missing_from_last_row = self.width - self.short_row_length

        def one_pass(pass_number: int, cell: Ints) -> Ints:
            """Rotate the columns and then the rows, three times over, and return each place's new cell."""
            row = cell[0] >> 16
            column = cell[0] & 0xFFFF
            keys = noise.words(pass_number * _ROUNDS_IN_A_PASS + np.arange(_ROUNDS_IN_A_PASS, dtype=np.int32))
            keys = keys.astype(np.uint32)
            salts = [self.salt + keys[..., turn].reshape(key_shape) for turn in range(_ROUNDS_IN_A_PASS)]

            for column_salt, row_salt in zip(salts[::2], salts[1::2]):
                column_length = self.full_rows + (column < self.short_row_length)
                row = _rotated(row, column + column_salt, column_length)
                row_length = self.width - missing_from_last_row * (row >= self.full_rows)
                column = _rotated(column, row + row_salt, row_length)

            # The last pass gives the position, row × width + column + offset. The others pack the cell again.
            is_last = pass_number == self.passes - 1
            return (row * xp.where(is_last, self.width, 1 << 16) + column + xp.where(is_last, self.offset, 0))[None]

        # The extra axis stops XLA from working in place, which its older emitters do not vectorise.
        position = for_loop(self.passes, one_pass, self.cell[None], compiled=is_traced(noise.state))[0]
        return position.view(np.int32)
