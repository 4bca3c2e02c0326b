"""The simple random samples of `Generator.choice`, for many streams and all strata at once.

A call of `choice` holds the GIL for some ten microseconds, whatever it draws. It uses Floyd's algorithm: for each `top`
among a stratum's last n units, draw a unit up to `top`, and take `top` itself if that unit is taken already. Here the
same steps are made on the streams' raw bits.
"""

from typing import Any

import numpy as np

from elsurvey.engine.arrays import Ints, Mask
from elsurvey.engine.budgets import IN_CACHE, slices_within_budget
from elsurvey.sampling.runs import places, starts
from elsurvey.sampling.streams import Generators

# `choice` shuffles instead when it takes over a twentieth of more than this many units.
_FLOYD_UNITS, _FLOYD_SHARE = 10_000, 20
# With units × draws below this, a unit and its step fit in one word, and few samples meet a rejected number.
_MOST_PAIRS = 1 << 30
# If a sample expects more repeats, they form long chains, each link of which costs a sort.
_MOST_REPEATS = 100


def _by_choice(streams: Generators, units: Ints, counts: Ints) -> Ints:
    """Draw as `simple_samples` does, with a call for each stream and stratum."""
    strata = [
        start + np.array([stream.choice(size, n, replace=False, shuffle=False) for stream in streams], np.int32)
        for start, size, n in zip(starts(units).tolist(), units.tolist(), counts.tolist())
    ]
    index = np.concatenate(strata, axis=1)
    index.sort(axis=1)
    return index


def _pays(units: Ints, counts: Ints) -> bool:
    """Say whether the steps here are those of `choice`, and quicker."""
    is_shuffled = (units > _FLOYD_UNITS) & (counts > units // _FLOYD_SHARE)
    has_many_repeats = (2 * counts > units).any() or (counts / units / 2) @ counts > _MOST_REPEATS
    return not (is_shuffled.any() or has_many_repeats) and int(units.sum()) * int(counts.sum()) < _MOST_PAIRS


def _below(streams: Generators, bounds: Ints) -> tuple[Ints, Mask]:
    """Draw a number below each bound by Lemire's method, and say in which streams it would have rejected one."""
    words = np.empty((len(streams), (len(bounds) + 1) // 2), "<u8")
    for stream, row in zip(streams, words):
        row[:] = stream.bit_generator.random_raw(len(row))
    halves = words.view("<u4")[:, : len(bounds)]
    least_remainder = ((1 << 32) % bounds.astype(np.int64)).astype(np.uint32)
    is_rejected = (halves * bounds.astype(np.uint32) < least_remainder).any(axis=1)
    return (halves * bounds.astype(np.uint64) >> 32).astype(np.uint32), is_rejected


def _without_repeats(drawn: Ints, top: Ints) -> Ints:
    """Sort each sample, with the `top` of its step in place of each unit that an earlier step took."""
    step_bits = (len(top) - 1).bit_length()
    step = np.arange(len(top), dtype=np.uint32)
    replacement = top.astype(np.uint32) << step_bits | step
    # With its step in the low bits, a unit's first draw sorts ahead of its repeats.
    entries = drawn << step_bits | step
    pending = np.arange(len(entries))
    while len(pending):
        ordered = entries[pending]
        ordered.sort(axis=1)
        flat = ordered.ravel()
        repeats = 1 + np.flatnonzero((flat[1:] ^ flat[:-1]) < (1 << step_bits))
        repeats = repeats[repeats % len(top) > 0]  # a sample's first entry follows another sample
        flat[repeats] = replacement[flat[repeats] & ((1 << step_bits) - 1)]
        entries[pending] = ordered
        # A replacement may in turn be what a later step drew.
        pending = pending[np.bincount(repeats // len(top), minlength=len(pending)) > 0]
    return entries >> step_bits


def simple_samples(streams: Generators, units: Ints, counts: Ints) -> Ints:
    """Draw a sorted row from each stream, whose units are numbered stratum after stratum. The streams must be new."""
    if not _pays(units, counts):
        return _by_choice(streams, units, counts)
    stratum, number = places(counts)
    first_unit = starts(units)[stratum].astype(np.uint32)
    top = (units - counts)[stratum] + number
    index = np.empty((len(streams), len(top)), np.int32)
    is_rejected = np.empty(len(streams), bool)
    for block in slices_within_budget(len(streams), len(top), IN_CACHE // 4):
        drawn, is_rejected[block] = _below(streams[block], top + 1)
        index[block] = _without_repeats(first_unit + drawn, first_unit + top)
    # A rejected number shifts all the later ones, so such a stream is wound back and left to `choice`.
    for lane in np.flatnonzero(is_rejected).tolist():
        bits: Any = streams[lane].bit_generator
        bits.advance(-((len(top) + 1) // 2))
        index[lane] = _by_choice([streams[lane]], units, counts)[0]
    return index
