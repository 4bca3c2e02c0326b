"""A sequence whose entries are made only when they are asked for."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar, overload

from elsurvey.likelihoods.influence import Index

Entry = TypeVar("Entry")


class LazySequence(Sequence[Entry]):
    """Stands for `[fetch(key) for key in keys]`. It calls `fetch` at each access, and keeps no entry."""

    def __init__(self, fetch: Callable[[Index], Entry], keys: Sequence[Index]) -> None:
        self._fetch = fetch
        self._keys = keys

    def __len__(self) -> int:
        return len(self._keys)

    @overload
    def __getitem__(self, position: int) -> Entry: ...

    @overload
    def __getitem__(self, position: slice) -> Sequence[Entry]: ...

    def __getitem__(self, position: int | slice) -> Entry | Sequence[Entry]:
        if isinstance(position, slice):
            return LazySequence(self._fetch, self._keys[position])
        return self._fetch(self._keys[position])

    def __iter__(self) -> Iterator[Entry]:
        return (self._fetch(key) for key in self._keys)
