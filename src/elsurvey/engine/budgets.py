"""How many numbers the host works on at once."""

from collections.abc import Iterator

IN_CACHE = 1 << 18  # for work that passes over its numbers several times
IN_MEMORY = 1 << 21  # for work that is cut up only so that its memory is bounded


def slices_within_budget(count: int, numbers_each: int, budget: int) -> Iterator[slice]:
    """Cut `count` items of `numbers_each` numbers into slices of at most `budget` numbers, and at least one item."""
    items_per_slice = max(1, budget // max(numbers_each, 1))
    starts = range(0, count, items_per_slice)
    return (slice(start, min(start + items_per_slice, count)) for start in starts)
