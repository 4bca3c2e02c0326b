"""Users' own designs: a function that draws a sample, or samples that were drawn elsewhere.

A *plan* is a sampler that has been matched to a population. *Picks* are the drawn rows, as a dict of arrays such as
"index" and "weight".
"""

import hashlib
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from elsurvey.engine.arrays import Floats, Ints, Mask, Numbers, pytree, static
from elsurvey.engine.namespace import xp
from elsurvey.errors import ElsurveyError, checked_keywords
from elsurvey.runtime.compiled import call_compiled
from elsurvey.runtime.functions import TracedFunction
from elsurvey.sampling.base import Sampler
from elsurvey.sampling.declaration import CheckedDeclaration, Picks, StratumNames
from elsurvey.sampling.plan import Plan
from elsurvey.sampling.primitives import take
from elsurvey.sampling.streams import SAMPLING_STREAM, Generators, key_from_words, key_words, replicate_key
from elsurvey.tables.row_functions import RowFunction
from elsurvey.tables.table import Table, is_name

_LEAST_PROBABILITY = 1e-70
_MOST_PROBABILITY = 1 + 1e-12
_HARMLESS_FPC = 0.5  # for a sample that breaks the rules
# A checkpoint knows a function by its samples for this many fixed keys, which outlast a new release of JAX's internals.
_PROBE_SAMPLES = 64
_RULES = (
    "Each index must be a row of the population, counted from 0, and each probability must be in (0, 1]. A row may be "
    "drawn twice, or have a probability above 1, only with replace=True."
)


def _digest(*arrays: Numbers) -> str:
    """Return a SHA-256 of the arrays' shapes, and of their entries as float64."""
    parts = (repr(array.shape).encode() + array.astype("<f8").tobytes() for array in arrays)
    return hashlib.sha256(b"".join(parts)).hexdigest()


def _largest_probability(replace: bool) -> float:
    """Return the bound on a probability. With replacement it is an expected number of draws, which may pass 1."""
    return 1 / _LEAST_PROBABILITY if replace else _MOST_PROBABILITY


def _check_replace(replace: Any) -> bool:
    if not isinstance(replace, bool | np.bool_):
        raise ElsurveyError(f"replace must be True or False, not {replace!r}.")
    return bool(replace)


@pytree
class _UserPlan(Plan):
    """A plan whose samples come from the user. A sample that breaks the rules has NaN weights."""

    replace: bool = static()

    declaration_type = CheckedDeclaration
    needs_key = True

    def draw(self, streams: Generators) -> Picks:
        raise ElsurveyError("This sampler draws only with a key as seed, such as jax.random.key(0).")

    def without_padding(self, picks: Picks) -> Picks:
        """Return one sample, which has no padding, or refuse it if it breaks the rules."""
        if np.isnan(picks["weight"]).any():
            raise ElsurveyError(f"The sampler's function gave a bad sample. {_RULES}")
        return picks

    def _picks(self, index: Ints, probability: Floats, obeys_rules: Mask) -> Picks:
        """Return the picks of these rows. `obeys_rules` has one flag for each sample."""
        picks: Picks = {"index": index, "weight": xp.where(obeys_rules[..., None], 1 / probability, np.nan)}
        if not self.replace:
            picks["fpc"] = xp.where(obeys_rules[..., None], probability, _HARMLESS_FPC)
        return picks


@pytree
class _CustomPlan(_UserPlan):
    """Calls a user's function for each sample, and checks the sample as it is drawn."""

    # Of the key's two words and `columns`. It gives the index and then the probabilities, as floats.
    function: TracedFunction
    columns: Floats  # those that the function reads, in shape (columns, population's rows)

    needs_compiling = True

    @property
    def numbers_per_draw(self) -> int:
        return max(self.population_size, self.rows)

    def _picks_with_key(self, key: Ints, replicate: Ints) -> Picks:
        """Draw one sample, which can only be done under a trace, and check it against the rules."""
        given_index, probability = cast(Floats, self.function(key.astype(float), self.columns)).reshape(2, -1)
        index = xp.clip(given_index.astype(np.int32), 0, self.population_size - 1)
        is_valid = index == given_index
        is_valid &= probability > _LEAST_PROBABILITY
        is_valid &= probability <= _largest_probability(self.replace)

        if not self.replace:
            # Each row writes its number at its unit. If two rows share a unit, one of them reads back the other's.
            row = jnp.arange(self.rows, dtype=np.int32)
            row_of_unit = jnp.zeros(self.population_size, np.int32).at[index].set(row)
            is_valid &= take(cast(Ints, row_of_unit), index) == row
        return self._picks(index, probability, is_valid.all())


class _FunctionOnWords:
    """Wraps a user's `f(key, population)` to take the key's words as floats, and checks the form of its result."""

    def __init__(self, f: Callable[[Any, Any], Any], what: str) -> None:
        self.f = f
        self.what = what  # names the function in a refusal

    def __call__(self, words: jax.Array, population: Any) -> list[jax.Array]:
        """Return the drawn rows' positions, and a probability for each."""
        returned = self.f(key_from_words(words.astype(np.uint32)), population)
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise ElsurveyError(f"{self.what} must return a pair, (index, probability).")

        index, probability = map(jnp.asarray, returned)
        if index.ndim != 1 or not index.size or index.dtype.kind not in "iu":
            raise ElsurveyError(
                f"{self.what} must return as its index a vector of whole numbers, the positions of the drawn rows. It "
                f"has shape {index.shape} and type {index.dtype}."
            )
        if probability.shape not in ((), index.shape):
            raise ElsurveyError(
                f"{self.what} must return one probability for each of the {len(index):,} drawn rows, as in "
                f"probability[index], or one for all. Their shape is {probability.shape}."
            )
        return [index, jnp.broadcast_to(probability, index.shape)]


def _probe(plan: Plan, seed_words: Ints) -> Picks:
    """Draw the first few replicates under a trace, with a leading axis over them."""

    def draw_replicate(j: Ints) -> Picks:
        return plan.draw_with_key(replicate_key(seed_words, j, SAMPLING_STREAM), j)

    return jax.lax.map(draw_replicate, jnp.arange(_PROBE_SAMPLES))


class Custom(Sampler):
    """Your own design of fixed size, written as a function that draws one sample.

    Samples are declared as by `Design(data, prob=, fpc=)`, without strata. A sample that breaks the rules below gives
    its replicate the status INVALID_INPUT in a study, and `draw` refuses it. An integer seed is made into a key.

    Parameters
    ----------
    f : callable
        `f(key, population)` returns `(index, probability)` for one sample. Write it in `jax.numpy`.
        `population[name]` is a whole column, as floats, and `len(population)` the number of rows. `index` holds the
        drawn rows' positions, counted from 0, and `probability` their inclusion probabilities, or one for all.
    replace : bool, default False
        With True a row may repeat, its probability is its expected number of draws, and there is no `fpc`.

    Examples
    --------
    >>> import elsurvey as els
    >>> import jax
    >>> def every_fifth(key, population):
    ...     start = jax.random.randint(key, (), 0, 5)
    ...     return start + 5 * jax.numpy.arange(len(population) // 5), 1 / 5
    >>> design = els.sampling.Custom(every_fifth).draw({"y": range(20)}, seed=0)
    >>> design.weights
    array([5., 5., 5., 5.])
    """

    _can_be_first_stage = False

    @checked_keywords
    def __init__(self, f: Callable[[Any, Any], Any], *, replace: bool = False) -> None:
        if not callable(f):
            raise ElsurveyError(f"Custom takes a function f(key, population), not {f!r}.")
        self._f = f
        self._name = getattr(f, "__name__", type(f).__name__)  # not every callable has a name
        self._replace = _check_replace(replace)

    def __repr__(self) -> str:
        option = ", replace=True" if self._replace else ""
        return f"Custom({self._name}{option})"

    def _arguments(self) -> dict[str, Any]:
        return {"replace": int(self._replace)}

    def _fingerprint(self, table: Table) -> dict[str, Any]:
        """Describe the function by a digest of the samples that it draws under a fixed seed."""
        picks = call_compiled(_probe, self._plan_for(table), key_words(0))
        # Single precision hides the last digits, which differ between devices.
        weight = np.nan_to_num(np.asarray(picks["weight"], np.float32))
        return {"samples": _digest(np.asarray(picks["index"]), weight)}

    def _plan_for(self, table: Table) -> Plan:
        """Trace the function on the population, which shows the columns that it reads and its sample size."""
        what = f"The sampler's function {self._name}"
        key_shape = (2,)
        function = RowFunction(_FunctionOnWords(self._f, what), table, what, key_shape, whole=True)
        sample_size = function.size // 2  # each row has a position and a probability
        return _CustomPlan(
            stratum_names=StratumNames(),
            counts=(sample_size,),
            population_size=table.rows,
            replace=self._replace,
            function=function.traced(),
            columns=function.values(),
        )


@pytree
class _GivenPlan(_UserPlan):
    """Looks up each replicate's sample in a list, which has been checked already."""

    index: Ints  # in shape (samples, rows)
    probability: Floats

    @property
    def numbers_per_draw(self) -> int:
        return self.rows

    def _picks_with_key(self, key: Ints, replicate: Ints) -> Picks:
        index = xp.take(self.index, replicate, axis=0, mode="clip")
        probability = xp.take(self.probability, replicate, axis=0, mode="clip")
        return self._picks(index, probability, obeys_rules=xp.asarray(replicate < len(self.index)))


def _as_floats(values: Any, what: str) -> Floats:
    """Convert the argument of `Given` that is called `what` to an array of floats, or refuse it."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "iufO":
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise ElsurveyError(f"{what} must be an array of numbers, with samples of one size.")


def _refuse_faulty_samples(is_valid: Mask, fault: str) -> None:
    """Refuse unless every entry of `is_valid`, which has a row for each sample, is true. `fault` says what is wrong."""
    faulty = np.flatnonzero(~is_valid.all(axis=1))
    if len(faulty):
        raise ElsurveyError(
            f"{len(faulty):,} of the given samples {fault}, the first being number {faulty[0]}. {_RULES}"
        )


class Given(Sampler):
    """Samples that were drawn elsewhere.

    They are declared as those of `Custom` are, and do not depend on the seed.

    Parameters
    ----------
    index : array of shape (samples, n)
        Row j holds the positions in the population of replicate j's units, counted from 0.
    probability : float, str or array
        The inclusion probabilities: an array of the same shape as `index`, one number, or a column of the population,
        by name or as an array.
    replace : bool, default False
        With True a row may repeat, its probability is its expected number of draws, and there is no `fpc`.

    Examples
    --------
    >>> import elsurvey as els
    >>> population = {"y": [10, 20, 30, 40, 50, 60]}
    >>> sampler = els.sampling.Given([[0, 2, 4], [1, 3, 5]], 0.5)
    >>> sampler.draw(population, replicate=1).data["y"].tolist()
    [20, 40, 60]
    """

    _can_be_first_stage = False

    @checked_keywords
    def __init__(self, index: ArrayLike, probability: ArrayLike, *, replace: bool = False) -> None:
        self._index = _as_floats(index, "index")
        self._replace = _check_replace(replace)
        if self._index.ndim != 2 or not self._index.size:
            raise ElsurveyError(f"index must have one sample in each row. Its shape is {self._index.shape}.")

        self._probability: str | Floats
        if isinstance(probability, str):
            self._probability = probability
        else:
            self._probability = _as_floats(probability, "probability")

    def __repr__(self) -> str:
        sample_count, row_count = self._index.shape
        option = ", replace=True" if self._replace else ""
        return f"Given({sample_count:,} samples of {row_count:,} rows{option})"

    def _arguments(self) -> dict[str, Any]:
        return {"replace": int(self._replace)}

    def _fingerprint(self, table: Table) -> dict[str, Any]:
        return {"samples": _digest(self._index, self._plan_for(table).probability)}

    def _check_replications(self, replications: int) -> None:
        """Refuse more replications than there are given samples."""
        if replications > len(self._index):
            raise ElsurveyError(
                f"Given holds {len(self._index):,} samples, so there is no replicate {replications - 1:,}. Ask for at "
                f"most replications={len(self._index)}."
            )

    def _plan_for(self, table: Table) -> _GivenPlan:
        """Check all the samples against the population and the rules, and return the plan that looks them up."""
        is_row = (self._index >= 0) & (self._index < table.rows) & (self._index == np.floor(self._index))
        _refuse_faulty_samples(is_row, "have a position that is not a row")
        index = self._index.astype(np.int32)

        probability = self._read_probabilities(table, index)
        is_probability = (probability > _LEAST_PROBABILITY) & (probability <= _largest_probability(self._replace))
        _refuse_faulty_samples(is_probability, "have a bad probability")
        if not self._replace:
            _refuse_faulty_samples(np.diff(np.sort(index, axis=1), axis=1) > 0, "repeat a row")

        return _GivenPlan(
            stratum_names=StratumNames(),
            counts=index.shape[1:],
            population_size=table.rows,
            replace=self._replace,
            index=index,
            probability=probability,
        )

    def _read_probabilities(self, table: Table, index: Ints) -> Floats:
        """Return a probability for each entry of `index`, in whichever form they were given."""
        probability = self._probability
        is_column = is_name(probability) or np.shape(probability) == (table.rows,)
        if is_column:
            probability = table.numbers(probability, "probability")[index]
        if np.shape(probability) not in ((), index.shape):
            raise ElsurveyError(
                f"probability must have the shape of index, {index.shape}, or one entry for each of the population's "
                f"{table.rows:,} rows. Its shape is {np.shape(probability)}."
            )
        return np.full(index.shape, probability, float)
