"""Timing, memory and reporting for the benchmarks."""

import resource
import statistics
import sys
import time
from typing import Any, NamedTuple

import numpy as np


class Timing(NamedTuple):
    first: float  # includes compiling
    warm: float  # the median of the later calls
    result: Any


def race(*functions, rounds=7):
    """Time the functions turn about, so that a change in the machine's load falls on all alike."""
    seconds, results = [[] for _ in functions], [None] * len(functions)
    for _ in range(1 + rounds):
        for j, function in enumerate(functions):
            start = time.perf_counter()
            results[j] = function()
            seconds[j].append(time.perf_counter() - start)
    return [Timing(times[0], statistics.median(times[1:] or times), result) for times, result in zip(seconds, results)]


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def agree(what, ours, theirs, tolerance):
    """Stop unless the answers match: a fast wrong answer is no result."""
    gap = np.max(np.abs(np.asarray(ours, float) - np.asarray(theirs, float)))
    if not gap <= tolerance:
        sys.exit(f"  WRONG: {what} differ by {gap:.3g}, more than {tolerance:g}")
    print(f"  checked: {what} agree to {gap:.1e}")


def duration(seconds):
    unit, size = next((unit, size) for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 0)) if seconds >= size)
    return f"{seconds / (size or 1e-6):.3g} {unit}"


def report(what, value, *, at_least=None, at_most=None, detail=""):
    met = value >= at_least if at_most is None else value <= at_most
    target = f"at least {at_least:g}" if at_most is None else f"at most {at_most:g}"
    print(f"  {what}: {value:.3g} (target {target}: {'met' if met else 'MISSED'}){detail and '; ' + detail}")


def compare(what, ours, peer, *, per=(1, 1), faster=None, at_most=None):
    """Report two timings as a speed-up or as a share of the peer's time. `per` is how many items each one did."""
    our_seconds, theirs = ours.warm / per[0], peer.warm / per[1]
    detail = f"{duration(our_seconds)} against {duration(theirs)}; first call {duration(ours.first)}"
    report(
        what,
        our_seconds / theirs if faster is None else theirs / our_seconds,
        at_least=faster,
        at_most=at_most,
        detail=detail,
    )
