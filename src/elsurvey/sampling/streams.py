"""The random streams, which depend on the seed and the replicate's number alone.

Under an integer seed, replicate j's stream is NumPy's `default_rng(SeedSequence(seed, spawn_key=(j, 0)))`. Under a JAX
key, it is `replicate_key(key, j, 0)`. Inside the package a key travels as its words: two unsigned 32-bit integers.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import numpy as np
from numpy.random.bit_generator import ISeedSequence
from numpy.typing import DTypeLike

from elsurvey.engine.arrays import Floats, Ints, Numbers
from elsurvey.engine.settings import kernel_settings
from elsurvey.engine.threefry import fold_in
from elsurvey.errors import ElsurveyError, check_integer

Generators: TypeAlias = Sequence[np.random.Generator]  # one for each sample

# The `stream` of `replicate_key` that draws the sample.
SAMPLING_STREAM = 0
_WORD = 1 << 32  # the number of values that a word can take
# Fewer generators than this are seeded by NumPy, one at a time.
_FEWEST_SEEDED_TOGETHER = 8


class _Hash(NamedTuple):
    """The constants of a hash whose multiplier at turn t is initial × factorᵗ, modulo 2³²."""

    initial: int
    factor: int


# The constants of SeedSequence's hash, which NumPy keeps fixed.
_POOL_SIZE = 4
_ENTROPY_HASH = _Hash(initial=0x43B0D7E5, factor=0x931E8875)
_STATE_HASH = _Hash(initial=0x8B51F9DD, factor=0x58F38DED)
_MIX_LEFT = np.uint32(0xCA01F9DD)
_MIX_RIGHT = np.uint32(0x4973F715)


def key_from_words(words: Ints | jax.Array) -> jax.Array:
    """Return the JAX key, or the array of keys, whose two words are on the last axis of `words`."""
    with kernel_settings():
        return jax.random.wrap_key_data(cast(jax.Array, words), impl="threefry2x32")


def read_seed(seed: Any) -> int | jax.Array:
    """Check a user's seed, and return it as a whole number or as one Threefry key.

    A key of another kind, or one given as raw words, becomes the Threefry key of its first two words.
    """
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        if not seed.shape and jax.random.key_impl(seed) == "threefry2x32":
            return seed
        with kernel_settings():
            seed = jax.random.key_data(seed)

    # The seed may be anything, so it need not have a dtype.
    holds_words = getattr(seed, "dtype", None) == np.uint32 and seed.shape[-1:] in ((2,), (4,))
    if not holds_words:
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
    return key_from_words(np.asarray(seed)[:2])


def as_key(seed: int | jax.Array) -> jax.Array:
    """Return a seed that `read_seed` gave as a JAX key."""
    return key_from_words(key_words(seed))


def key_words(seed: int | jax.Array) -> Ints:
    """Return the words of the key for a seed that `read_seed` gave. Below 2³², that key is `jax.random.key(seed)`."""
    if not isinstance(seed, int):
        with kernel_settings():
            return np.asarray(jax.random.key_data(seed))
    if seed >= _WORD**2:  # too long for two words, so it is hashed
        return np.array(np.random.SeedSequence(seed).generate_state(2), np.uint32)
    return np.array(divmod(seed, _WORD), np.uint32)


def replicate_key(key: Ints, replicate: Ints | int, stream: Ints | int) -> Ints:
    """Return the words of each replicate's key for one purpose, given the words of the seed's `key`.

    Stream 0 draws the sample, stream 1 resamples it, and the rest serve users' functions.
    """
    return fold_in(fold_in(key, stream), replicate)


def generators(seed: int, replicates: Iterable[int]) -> Generators:
    """Return a new generator for each replicate j: `default_rng(SeedSequence(seed, spawn_key=(j, 0)))`."""
    numbers = [int(j) for j in replicates]
    if len(numbers) < _FEWEST_SEEDED_TOGETHER or max(numbers) >= _WORD:
        return [np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(j, 0))) for j in numbers]

    states = _initial_states(seed, np.array(numbers))
    # PCG64 takes any ISeedSequence, though NumPy's annotations name only SeedSequence.
    return [np.random.Generator(np.random.PCG64(_KnownState(state))) for state in states]  # type: ignore[arg-type]


def uniforms(streams: Generators, count: int) -> Floats:
    """Draw `count` numbers in [0, 1) from each generator, as an array of shape (streams, count)."""
    numbers = np.empty((len(streams), count))
    for stream, row in zip(streams, numbers):
        stream.random(out=row)
    return numbers


class _KnownState(ISeedSequence):
    """Stands for a SeedSequence whose output has been worked out already."""

    def __init__(self, state: Ints) -> None:
        self.state = state

    def generate_state(self, n_words: int, dtype: DTypeLike = np.uint32) -> Numbers:
        return self.state


def _initial_states(seed: int, replicates: Ints) -> Ints:
    """Return the four 64-bit words that each replicate's SeedSequence gives PCG64, in shape (replicates, 4).

    This repeats SeedSequence's steps for all replicates at once. Made one at a time, they cost more than many a draw.
    """
    pool: Numbers = np.random.SeedSequence(seed).pool[None]
    words_in_seed = -(seed.bit_length() // -32)
    turn = _POOL_SIZE * max(_POOL_SIZE, words_in_seed)  # the hashes that NumPy has made to fill that pool

    # Each word of the spawn key (j, 0) is mixed into every word of the pool.
    for spawn_word in (replicates, np.zeros_like(replicates)):
        words = np.repeat(spawn_word.astype(np.uint32)[:, None], _POOL_SIZE, axis=1)
        pool = _MIX_LEFT * pool - _MIX_RIGHT * _hashed(words, _ENTROPY_HASH, turn)
        pool = pool ^ (pool >> 16)
        turn += _POOL_SIZE

    halves = _hashed(np.tile(pool, 2), _STATE_HASH, first_turn=0)
    return halves.astype("<u4").view("<u8").astype(np.uint64)


def _hashed(words: Ints, constants: _Hash, first_turn: int) -> Ints:
    """Apply SeedSequence's hash to a matrix of words. Column j is hashed at turn `first_turn` + j."""
    turns = range(first_turn, first_turn + words.shape[1] + 1)
    multipliers = np.array([constants.initial * pow(constants.factor, t, _WORD) % _WORD for t in turns], np.uint32)
    words = (words ^ multipliers[:-1]) * multipliers[1:]
    return words ^ (words >> 16)
