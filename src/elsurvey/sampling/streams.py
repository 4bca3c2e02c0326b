"""The random streams, which depend on the seed and the replicate's number alone.

Under an integer seed, replicate j's is NumPy's `default_rng(SeedSequence(seed, spawn_key=(j, 0)))`. Under a JAX key,
it is `replicate_key(key, j, 0)`.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.random.bit_generator import ISeedSequence

from elsurvey.engine.arrays import Floats, Ints
from elsurvey.engine.threefry import fold_in
from elsurvey.errors import ElsurveyError, check_integer

Generators = Sequence[np.random.Generator]

# The constants of SeedSequence's hash, which NumPy keeps fixed.
_POOL, _WORD = 4, 1 << 32
_ENTROPY_HASH, _STATE_HASH = (0x43B0D7E5, 0x931E8875), (0x8B51F9DD, 0x58F38DED)
_MIX = np.uint32(0xCA01F9DD), np.uint32(0x4973F715)


def key_of(words: Any) -> jax.Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def read_seed(seed: Any) -> int | jax.Array:
    """A user's seed, as a whole number or as one Threefry key."""
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        if not seed.shape and jax.random.key_impl(seed) == "threefry2x32":
            return seed
        seed = jax.random.key_data(seed)
    if getattr(seed, "dtype", None) != np.uint32 or seed.shape[-1:] not in ((2,), (4,)):
        if isinstance(seed, int | np.integer):
            return check_integer("seed", seed, least=0)
        raise ElsurveyError(
            f"seed must be a whole number of at least 0, or a key such as jax.random.key(0), not {seed!r}."
        )
    if seed.ndim > 1:
        raise ElsurveyError(
            f"seed is an array of keys, of shape {seed.shape[:-1]}. Give one key: each replicate's is made from it."
        )
    # Some other generators give different numbers under vmap.
    return key_of(np.asarray(seed)[:2])


def as_key(seed: int | jax.Array) -> jax.Array:
    """A seed that `read_seed` gave, as a JAX key."""
    return key_of(words_of(seed))


def words_of(seed: int | jax.Array) -> Ints:
    """The two words of the key for a seed that `read_seed` gave. Below 2³², that key is `jax.random.key(seed)`."""
    if not isinstance(seed, int):
        return np.asarray(jax.random.key_data(seed))
    words = np.random.SeedSequence(seed).generate_state(2) if seed >= _WORD**2 else divmod(seed, _WORD)
    return np.array(words, np.uint32)


def replicate_key(key: Ints, replicate: Any, stream: Any) -> Ints:
    """The words of each replicate's key for one purpose. Stream 0 draws, 1 resamples, and the rest are users'."""
    return fold_in(fold_in(key, stream), replicate)


class _Seeded(ISeedSequence):
    def __init__(self, state: Ints) -> None:
        self.state = state

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        return self.state


def _hashed(words: Ints, constants: tuple[int, int], turn: int) -> Ints:
    """Each column is hashed at the next turn."""
    first, factor = constants
    keys = np.array([first * pow(factor, turn + j, _WORD) % _WORD for j in range(words.shape[1] + 1)], np.uint32)
    words = (words ^ keys[:-1]) * keys[1:]
    return words ^ (words >> 16)


def _states(seed: int, replicates: Ints) -> Ints:
    """What each replicate's SeedSequence gives PCG64. Made one at a time, they cost more than many a draw."""
    pool: Any = np.random.SeedSequence(seed).pool[None]
    turn = _POOL * max(_POOL, -(seed.bit_length() // -32))
    for key in (replicates, np.zeros_like(replicates)):
        words = np.repeat(key.astype(np.uint32)[:, None], _POOL, axis=1)
        pool = _MIX[0] * pool - _MIX[1] * _hashed(words, _ENTROPY_HASH, turn)
        pool, turn = pool ^ (pool >> 16), turn + _POOL
    return _hashed(np.tile(pool, 2), _STATE_HASH, 0).astype("<u4").view("<u8").astype(np.uint64)


def generators(seed: int, replicates: Iterable[int]) -> Generators:
    """Replicate j's stream depends on the seed and j alone."""
    numbers = [int(j) for j in replicates]
    if len(numbers) < 8 or max(numbers) >= _WORD:
        return [np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(j, 0))) for j in numbers]
    seeds: list[Any] = [_Seeded(state) for state in _states(seed, np.array(numbers))]
    return [np.random.Generator(np.random.PCG64(own)) for own in seeds]


def uniforms(streams: Generators, count: int) -> Floats:
    values = np.empty((len(streams), count))
    for stream, row in zip(streams, values):
        stream.random(out=row)
    return values
