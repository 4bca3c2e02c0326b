"""Users' own designs: a function that draws a sample, or samples that were drawn elsewhere."""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, pytree, static
from elsurvey.engine.namespace import xp
from elsurvey.errors import ElsurveyError, checked_keywords
from elsurvey.runtime.compiled import call
from elsurvey.runtime.functions import Traced
from elsurvey.sampling.base import Sampler
from elsurvey.sampling.declaration import CheckedDeclaration
from elsurvey.sampling.plan import Picks, Plan, StratumNames
from elsurvey.sampling.primitives import take
from elsurvey.sampling.streams import Generators, replicate_key, words_of
from elsurvey.tables.row_functions import RowFunction
from elsurvey.tables.table import Table, is_name

_LEAST, _MOST = 1e-70, 1 + 1e-12
# A checkpoint knows a function by its samples for this many fixed keys, which outlast a new release of JAX's internals.
_PROBES = 64
_RULES = (
    "Each index must be a row of the population, counted from 0, and each probability must be in (0, 1]. A row may be "
    "drawn twice, or have a probability above 1, only with replace=True."
)


def _digest(*arrays: Any) -> str:
    return hashlib.sha256(
        b"".join(repr(own.shape).encode() + own.astype("<f8").tobytes() for own in arrays)
    ).hexdigest()


@pytree
class _OwnPlan(Plan):
    """Its samples come from the user. One that breaks the rules has NaN weights."""

    replace: bool = static()

    declares = CheckedDeclaration
    needs_key = True

    def draw(self, streams: Generators) -> Picks:
        raise ElsurveyError("This sampler draws only with a key as seed, such as jax.random.key(0).")

    def _picks(self, index: Ints, probability: Floats, is_good: Mask) -> Picks:
        picks = {"index": index, "weight": xp.where(is_good[..., None], 1 / probability, np.nan)}
        return picks if self.replace else picks | {"fpc": xp.where(is_good[..., None], probability, 0.5)}

    def real(self, picks: Picks) -> Picks:
        if np.isnan(picks["weight"]).any():
            raise ElsurveyError(f"The sampler's function gave a bad sample. {_RULES}")
        return picks


@pytree
class _Function:
    function: Traced  # of the key's two words and the columns
    columns: Floats


@pytree
class _CustomPlan(_OwnPlan):
    """`first` is a `_Function`, whose every sample is checked as it is drawn."""

    needs_compiling = True

    @property
    def numbers_per_draw(self) -> int:
        return max(self.population_size, self.rows)

    def _picks_with_key(self, key: Ints, replicate: Any) -> Picks:
        given, probability = self.first.function(key.astype(float), self.first.columns).reshape(2, -1)
        index = xp.clip(given.astype(np.int32), 0, self.population_size - 1)
        good = (index == given) & (probability > _LEAST) & (probability <= (1 / _LEAST if self.replace else _MOST))
        if not self.replace:
            row = jnp.arange(self.rows, dtype=np.int32)
            row_of_unit: Any = jnp.zeros(self.population_size, np.int32).at[index].set(row)
            good &= take(row_of_unit, index) == row
        return self._picks(index, probability, good.all())


@pytree
class _Listed:
    index: Ints
    probability: Floats


@pytree
class _GivenPlan(_OwnPlan):
    """`first` is a `_Listed`, whose samples have been checked already."""

    @property
    def numbers_per_draw(self) -> int:
        return self.rows

    def _picks_with_key(self, key: Ints, replicate: Any) -> Picks:
        index = xp.take(self.first.index, replicate, axis=0, mode="clip")
        probability = xp.take(self.first.probability, replicate, axis=0, mode="clip")
        return self._picks(index, probability, xp.asarray(replicate < len(self.first.index)))


class _OnWords:
    """A user's function, for arguments and results that are all floats."""

    def __init__(self, f: Callable[..., Any], what: str) -> None:
        self.f, self.what = f, what

    def __call__(self, words: jax.Array, population: Any) -> list[jax.Array]:
        found = self.f(jax.random.wrap_key_data(words.astype(np.uint32), impl="threefry2x32"), population)
        if not isinstance(found, tuple | list) or len(found) != 2:
            raise ElsurveyError(f"{self.what} must return a pair, (index, probability).")
        index, probability = map(jnp.asarray, found)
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


def _probe(plan: Plan, key: Ints) -> Picks:
    return jax.lax.map(lambda j: plan.draw_with_key(replicate_key(key, j, 0), j), jnp.arange(_PROBES))


def _check_replace(replace: Any) -> bool:
    if not isinstance(replace, bool | np.bool_):
        raise ElsurveyError(f"replace must be True or False, not {replace!r}.")
    return bool(replace)


class Custom(Sampler):
    """Your own design of fixed size: `f(key, population)` returns `(index, probability)` for one sample.

    Write `f` in `jax.numpy`. `population[name]` is a whole column, as floats, and `len(population)` the number of rows.
    `index` holds the drawn rows' positions, and `probability` their inclusion probabilities. Samples are declared as by
    `Design(data, prob=, fpc=)`, without strata. With `replace=True` a row may repeat, its probability is its expected
    number of draws, and there is no `fpc`.

    A sample that breaks these rules gives its replicate the status INVALID_INPUT. An integer seed is made into a key.
    """

    _can_be_first_stage = False

    @checked_keywords
    def __init__(self, f: Callable[[Any, Any], Any], *, replace: bool = False) -> None:
        if not callable(f):
            raise ElsurveyError(f"Custom takes a function f(key, population), not {f!r}.")
        self._f, self._name, self._replace = f, getattr(f, "__name__", type(f).__name__), _check_replace(replace)

    def __repr__(self) -> str:
        return f"Custom({self._name}{', replace=True' * self._replace})"

    def _arguments(self) -> dict[str, Any]:
        return {"replace": int(self._replace)}

    def _fingerprint(self, table: Table) -> dict[str, str]:
        picks = call(_probe, self._matched(table), words_of(0))
        # Single precision hides the last digits, which differ between devices.
        return {"samples": _digest(np.asarray(picks["index"]), np.nan_to_num(np.asarray(picks["weight"], np.float32)))}

    def _matched(self, table: Table) -> Plan:
        what = f"The sampler's function {self._name}"
        function = RowFunction(_OnWords(self._f, what), table, what, (2,), whole=True)
        first = _Function(function.traced(), function.values())
        return _CustomPlan(first, StratumNames(), (function.size // 2,), table.rows, self._replace)


class Given(Sampler):
    """Samples that were drawn elsewhere. Row j of `index` holds replicate j's positions in the population, from 0.

    `probability` is an array of the same shape, one number, or a column of the population, by name or as an array. The
    samples are declared as those of `Custom` are, and `replace` has the same meaning. They do not depend on the seed.
    """

    _can_be_first_stage = False

    @checked_keywords
    def __init__(self, index: Any, probability: Any, *, replace: bool = False) -> None:
        self._index, self._replace = self._numbers(index, "index"), _check_replace(replace)
        if self._index.ndim != 2 or not self._index.size:
            raise ElsurveyError(f"index must have one sample in each row. Its shape is {self._index.shape}.")
        self._probability = probability if isinstance(probability, str) else self._numbers(probability, "probability")

    @staticmethod
    def _numbers(values: Any, what: str) -> Floats:
        try:
            array = np.asarray(values)
            if array.dtype.kind in "iufO":
                return array.astype(float)
        except (TypeError, ValueError):
            pass
        raise ElsurveyError(f"{what} must be an array of numbers, with samples of one size.")

    def __repr__(self) -> str:
        return "Given({:,} samples of {:,} rows{})".format(*self._index.shape, ", replace=True" * self._replace)

    def _arguments(self) -> dict[str, Any]:
        return {"replace": int(self._replace)}

    def _fingerprint(self, table: Table) -> dict[str, str]:
        return {"samples": _digest(self._index, self._matched(table).first.probability)}

    def _require(self, replications: int) -> None:
        if replications > len(self._index):
            raise ElsurveyError(
                f"Given holds {len(self._index):,} samples, so there is no replicate {replications - 1:,}. Ask for at "
                f"most replications={len(self._index)}."
            )

    def _matched(self, table: Table) -> Plan:
        given, probability = self._index, self._probability

        def require(good: Any, fault: str) -> None:
            if len(bad := np.flatnonzero(~good.all(axis=1))):
                raise ElsurveyError(
                    f"{len(bad):,} of the given samples {fault}, the first being number {bad[0]}. {_RULES}"
                )

        require((given >= 0) & (given < table.rows) & (given == np.floor(given)), "have a position that is not a row")
        index = given.astype(np.int32)
        if is_name(probability) or np.shape(probability) == (table.rows,):
            probability = table.numbers(probability, "probability")[index]
        if np.shape(probability) not in ((), index.shape):
            raise ElsurveyError(
                f"probability must have the shape of index, {index.shape}, or one entry for each of the population's "
                f"{table.rows:,} rows. Its shape is {np.shape(probability)}."
            )
        chances = np.full(index.shape, probability, float)
        require((chances > _LEAST) & (chances <= (1 / _LEAST if self._replace else _MOST)), "have a bad probability")
        if not self._replace:
            require(np.diff(np.sort(index, axis=1), axis=1) > 0, "repeat a row")
        return _GivenPlan(_Listed(index, chances), StratumNames(), index.shape[1:], table.rows, self._replace)
