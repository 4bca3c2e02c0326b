"""A digest of a traced function's operations and constants, which is the same in every process."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

# It stands for a part that is known only by its identity, such as a callback.
_UNDESCRIBED = "?"


class Structure(NamedTuple):
    """What a function is made of. Two functions compute the same if their structures are equal and whole."""

    digest: str
    is_whole: bool  # False if the digest leaves out a part that cannot be described


def digest_of(texts: Iterable[str]) -> str:
    """Return a SHA-256 of some texts."""
    return hashlib.sha256("\0".join(texts).encode(errors="backslashreplace")).hexdigest()


def _texts_of_key(key: object) -> Iterator[str]:
    """Describe a key such as `runtime.freezing` makes, without the addresses and orders that differ between runs."""
    if type(key).__name__ == "PRNGImpl":  # a tuple of JAX's own functions
        yield getattr(key, "name", _UNDESCRIBED)
    elif isinstance(key, tuple | list):
        yield "("
        for part in key:
            yield from _texts_of_key(part)
        yield ")"
    elif isinstance(key, frozenset):
        yield from _texts_of_key(sorted(key, key=repr))
    else:
        text = repr(key)
        yield _UNDESCRIBED if " at 0x" in text else text


def structure_of(key: object) -> Structure:
    """Return the structure of the function that has this key."""
    texts = list(_texts_of_key(key))
    return Structure(digest_of(texts), is_whole=_UNDESCRIBED not in texts)
