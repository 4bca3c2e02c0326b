"""What every sampler shares: its arguments, its strata, and drawing one design."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from elsurvey.api.declaration import read_structure
from elsurvey.api.design import Design
from elsurvey.designs.modes import SmallSample
from elsurvey.designs.stratified import LONELY
from elsurvey.designs.structure import Checks, Structure
from elsurvey.engine.arrays import Floats, Ints
from elsurvey.errors import ElsurveyError, Immutable, check_choice, check_integer, checked_keywords, listing, unknown
from elsurvey.methods.base import fresh_seed
from elsurvey.runtime.compiled import call
from elsurvey.sampling.plan import FirstStage, Picks, Plan, Scheme, StratumNames
from elsurvey.sampling.streams import generators, read_seed, replicate_key, words_of
from elsurvey.tables.table import Table, describe


class Sampler(Immutable):
    """The base of all samplers.

    `size` is a column name or an array of positive sizes. With `strata`, `n` is the sample size of each stratum, or a
    dict from each stratum to its own. For a design of your own, use `Custom` or `Given`, not a subclass.
    """

    _with_replacement = False
    _can_be_first_stage = True
    _first_stage = FirstStage

    @checked_keywords
    def __init__(self, size: Any, n: int | Mapping[Any, int], *, strata: Any = None) -> None:
        if isinstance(n, Mapping) and strata is None:
            raise ElsurveyError("n is a dict of strata's sample sizes, so give strata= as well.")
        self._n = (
            {key: check_integer(f"n[{key!r}]", own) for key, own in n.items()}
            if isinstance(n, Mapping)
            else check_integer("n", n)
        )
        self._size, self._strata = size, strata

    def __repr__(self) -> str:
        shown = [f"{name}={value!r}" for name, value in self._arguments().items() if value is not None]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _arguments(self) -> dict[str, Any]:
        return {"size": self._size, "n": self._n, "strata": self._strata}

    def _fingerprint(self, table: Table) -> dict[str, str]:
        """What a checkpoint must record besides the arguments."""
        return {}

    def _require(self, replications: int) -> None:
        """Refuses more samples than it has."""

    @staticmethod
    def _selector(size: Floats, n: int) -> Any:
        """Prepare a draw of n of one stratum's units. Unless `_first_stage` is another, this is a `Selector`."""
        raise NotImplementedError

    @staticmethod
    def _scheme(selectors: list) -> Scheme:
        """What draws from all these strata under a key."""
        raise NotImplementedError

    def _sizes(self, table: Table) -> Floats:
        if self._size is None:
            return np.ones(table.rows)
        return Checks().positive(table.numbers(self._size, "size")[None], describe(self._size, "size"))[0]

    def _plan(self, table: Table) -> Plan:
        """For a study, whose replicates must be the samples that `draw` gives."""
        if type(self).draw is not Sampler.draw:
            raise ElsurveyError(
                f"{type(self).__name__} has a draw method of its own, which a study cannot use. Write the design as "
                "sampling.Custom(f), or draw the samples first and pass them as sampling.Given(index, probability)."
            )
        return self._matched(table)

    def _matched(self, table: Table) -> Plan:
        return self._plan_units(self._sizes(table), read_structure(table, self._strata, None), table.rows)

    def _allocation(self, structure: Structure) -> tuple[Ints, tuple[int, ...]]:
        """Each unit's stratum, and each stratum's sample size."""
        stratum = np.zeros(structure.count, int) if structure.stratum is None else structure.stratum[0]
        levels = structure.levels or [None]
        counts = self._n if isinstance(self._n, dict) else dict.fromkeys(levels, self._n)
        for label in counts:
            if label not in levels:
                raise ElsurveyError(unknown("stratum in n:", label, levels))
        if absent := [label for label in levels if label not in counts]:
            raise ElsurveyError(f"n gives no sample size for the strata {listing(absent)}.")
        for label, units in zip(levels, np.bincount(stratum)):
            if counts[label] > units and not self._with_replacement:
                place = "the population" if label is None else f"stratum {label!r}"
                raise ElsurveyError(f"n is {counts[label]:,}, but {place} has only {units:,} units.")
        return stratum, tuple(counts[label] for label in levels)

    def _plan_units(self, size: Floats, structure: Structure, population_size: int) -> Plan:
        stratum, counts = self._allocation(structure)
        kind: Any = type(self)
        first = _prepared(kind, size.tobytes(), stratum.astype(np.int32).tobytes(), counts)
        return Plan(first, StratumNames(structure.levels), counts, population_size)

    @checked_keywords
    def draw(
        self,
        population: Any,
        *,
        seed: int | jax.Array | None = None,
        replicate: int = 0,
        small_sample: SmallSample = True,
        fpc: bool = True,
        lonely: str = "error",
    ) -> Design:
        """One sample, as a `Design`. It is the one that `simulate` numbers `replicate` under the same seed.

        `seed` is a whole number, which draws from NumPy's generator, or `jax.random.key(k)`, which gives other
        samples. `design.data` holds the rows, indexed by their positions in the population. `fpc=False` declares
        the sample as if it had been drawn with replacement.
        """
        check_choice("lonely", lonely, LONELY)
        table, seed = Table(population), fresh_seed() if seed is None else read_seed(seed)
        self._require((replicate := check_integer("replicate", replicate, least=0)) + 1)
        plan = self._matched(table).widened()
        picks = plan.real(_one(plan, seed, replicate))
        sample = plan.declaration.sample(picks, small_sample=small_sample, fpc=fpc, lonely=lonely)
        return Design._of(Table(table.take(picks["index"][0].astype(int))), sample, f"drawn by {type(self).__name__}")


def _one(plan: Plan, seed: int | jax.Array, replicate: int) -> Picks:
    if isinstance(seed, int) and not plan.needs_key:
        return plan.draw(generators(seed, [replicate]))
    if replicate >= 1 << 32:
        raise ElsurveyError(f"With a key as seed, replicate must be below 2**32, not {replicate:,}.")
    if not plan.needs_compiling:
        return _draw_with_key(plan, words_of(seed), np.array([replicate], np.uint32))
    picks = call(_draw_with_key, plan, words_of(seed), np.uint32(replicate))
    return {name: np.array(array)[None] for name, array in picks.items()}


def _draw_with_key(plan: Plan, key: Ints, replicate: Ints) -> Picks:
    return plan.draw_with_key(replicate_key(key, replicate, 0), replicate)


@functools.lru_cache(maxsize=4)
def _prepared(kind: Any, size: bytes, stratum: bytes, counts: tuple[int, ...]) -> FirstStage:
    """Some designs take long to set up, and a loop over `draw` would do so each time."""
    sizes, codes = np.frombuffer(size), np.frombuffer(stratum, np.int32)
    members: list = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    selectors = [kind._selector(sizes[units], n) for units, n in zip(members, counts)]
    return kind._first_stage(members, selectors, kind._scheme)
