"""The simple random samples of `Generator.choice`, for many streams and all strata at once.

A call of `choice` holds the GIL for some ten microseconds, whatever it draws. It uses Floyd's algorithm: for each `top`
among a stratum's last n units, draw a unit up to `top`, and take `top` itself if that unit is taken already. Here the
same steps are made on the streams' raw bits.
"""

from typing import cast

import numpy as np

from elsurvey.engine.arrays import Ints, Mask
from elsurvey.engine.budgets import IN_CACHE, slices_within_budget
from elsurvey.sampling.runs import run_starts, runs_and_places
from elsurvey.sampling.streams import Generators

# `choice` shuffles instead when it takes over a twentieth of more than this many units.
_SHUFFLES_BEYOND_UNITS = 10_000
_SHUFFLES_BEYOND_ONE_IN = 20
# With units × draws below this, a unit and its step fit in one word, and few samples meet a rejected number.
_MOST_PAIRS = 1 << 30
# If a sample expects more repeats, they form long chains, each link of which costs a sort.
_MOST_REPEATS = 100


def simple_samples(streams: Generators, unit_counts: Ints, draw_counts: Ints) -> Ints:
    """Draw from each stream a stratified simple random sample, with `draw_counts[h]` of `unit_counts[h]` units.

    The result has a sorted row for each stream, in which the units are numbered stratum after stratum. The streams
    must be new.
    """
    if not _can_outrun_choice(unit_counts, draw_counts):
        return _samples_by_choice(streams, unit_counts, draw_counts)

    # These have an entry for each step of Floyd's algorithm, in all strata.
    stratum, step_in_stratum = runs_and_places(draw_counts)
    first_unit = run_starts(unit_counts)[stratum].astype(np.uint32)
    top = (unit_counts - draw_counts)[stratum] + step_in_stratum

    index = np.empty((len(streams), len(top)), np.int32)
    is_rejected = np.empty(len(streams), bool)
    for block in slices_within_budget(len(streams), len(top), IN_CACHE // 4):
        drawn, is_rejected[block] = _integers_below(streams[block], top + 1)
        index[block] = _without_repeats(first_unit + drawn, first_unit + top)

    # A rejected number shifts all the later ones, so such a stream is wound back and left to `choice`.
    words_read = (len(top) + 1) // 2
    for lane in np.flatnonzero(is_rejected).tolist():
        cast(np.random.PCG64, streams[lane].bit_generator).advance(-words_read)
        index[lane] = _samples_by_choice([streams[lane]], unit_counts, draw_counts)[0]
    return index


def _samples_by_choice(streams: Generators, unit_counts: Ints, draw_counts: Ints) -> Ints:
    """Draw as `simple_samples` does, with a call of `choice` for each stream and stratum."""
    by_stratum = []
    for first_unit, unit_count, n in zip(run_starts(unit_counts).tolist(), unit_counts.tolist(), draw_counts.tolist()):
        by_stratum.append(first_unit + _choices(streams, unit_count, n))
    index = np.concatenate(by_stratum, axis=1)
    index.sort(axis=1)
    return index


def _choices(streams: Generators, unit_count: int, n: int) -> Ints:
    return np.array([stream.choice(unit_count, n, replace=False, shuffle=False) for stream in streams], np.int32)


def _can_outrun_choice(unit_counts: Ints, draw_counts: Ints) -> bool:
    """Say whether `choice` would use Floyd's algorithm in every stratum, and the steps here would be quicker."""
    is_shuffled = (unit_counts > _SHUFFLES_BEYOND_UNITS) & (draw_counts > unit_counts // _SHUFFLES_BEYOND_ONE_IN)
    if is_shuffled.any():
        return False

    expected_repeats = (draw_counts / unit_counts / 2) @ draw_counts
    if (2 * draw_counts > unit_counts).any() or expected_repeats > _MOST_REPEATS:
        return False
    return int(unit_counts.sum()) * int(draw_counts.sum()) < _MOST_PAIRS


def _integers_below(streams: Generators, bounds: Ints) -> tuple[Ints, Mask]:
    """Draw from each stream a number below each bound, and say in which streams NumPy would have rejected one.

    This is Lemire's method: the number is the upper half of the product of the bound and 32 random bits. It is
    rejected if the lower half is below 2³² mod the bound. The shapes are (streams, bounds) and (streams,).
    """
    words = np.empty((len(streams), (len(bounds) + 1) // 2), "<u8")
    for stream, row in zip(streams, words):
        row[:] = stream.bit_generator.random_raw(len(row))
    half_words = words.view("<u4")[:, : len(bounds)]

    least_lower_half = ((1 << 32) % bounds.astype(np.int64)).astype(np.uint32)
    is_rejected = (half_words * bounds.astype(np.uint32) < least_lower_half).any(axis=1)
    return (half_words * bounds.astype(np.uint64) >> 32).astype(np.uint32), is_rejected


def _without_repeats(drawn: Ints, top: Ints) -> Ints:
    """Sort each sample, with the `top` of its step in place of each unit that an earlier step took.

    `drawn` has shape (samples, steps), and `top` has an entry for each step.
    """
    step_count = len(top)
    step_bits = (step_count - 1).bit_length()
    step_mask = (1 << step_bits) - 1
    step = np.arange(step_count, dtype=np.uint32)
    # With its step in the low bits, a unit's first draw sorts ahead of its repeats.
    replacement = top.astype(np.uint32) << step_bits | step
    entries = drawn << step_bits | step

    pending_samples = np.arange(len(entries))
    while len(pending_samples):
        ordered = entries[pending_samples]
        ordered.sort(axis=1)
        flat = ordered.ravel()
        # An entry repeats the unit before it if they differ only in the step's bits.
        repeats = 1 + np.flatnonzero((flat[1:] ^ flat[:-1]) <= step_mask)
        repeats = repeats[repeats % step_count > 0]  # a sample's first entry follows another sample
        flat[repeats] = replacement[flat[repeats] & step_mask]
        entries[pending_samples] = ordered

        # A replacement may in turn be what a later step drew.
        was_changed = np.bincount(repeats // step_count, minlength=len(pending_samples)) > 0
        pending_samples = pending_samples[was_changed]
    return entries >> step_bits
