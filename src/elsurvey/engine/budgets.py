"""How many numbers the host works on at once."""

from collections.abc import Iterator

IN_CACHE = 1 << 18  # for work that passes over its numbers several times
IN_MEMORY = 1 << 21  # for work that is cut up only so that its memory is bounded


def slices_within_budget(count: int, numbers_each: int, budget: int) -> Iterator[slice]:
    """Runs of items that keep within the budget, or single ones."""
    step = max(1, budget // max(numbers_each, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
