"""What every sampler shares: its arguments, its strata, and drawing one design.

A sampler holds only its arguments. Matched to a population it gives a `Plan`, which draws the rows of samples, and the
plan's `Declaration` turns those rows into a design. docs/extending/sampler.md shows how to add a sampler.

*Picks* are the drawn rows, as a dict of arrays such as "index" and "weight".
"""

import functools
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd

from elsurvey.api.declaration import read_structure
from elsurvey.api.design import Design
from elsurvey.designs.modes import SmallSample
from elsurvey.designs.stratified import LONELY
from elsurvey.designs.structure import Checks, Structure
from elsurvey.engine.arrays import Floats, Ints
from elsurvey.errors import (
    ElsurveyError,
    Immutable,
    check_choice,
    check_integer,
    checked_keywords,
    list_for_message,
    unknown_name_message,
)
from elsurvey.methods.base import fresh_seed
from elsurvey.runtime.compiled import call_compiled
from elsurvey.sampling.declaration import Picks, StratumNames
from elsurvey.sampling.first_stage import (
    DrawWithKey,
    FirstStage,
    StratumByStratum,
    StratumDraw,
    overrides_only_numpy_draw,
)
from elsurvey.sampling.plan import FirstStagePlan, Plan
from elsurvey.sampling.streams import SAMPLING_STREAM, generators, key_words, read_seed, replicate_key
from elsurvey.tables.table import Table, describe_argument


class Sampler(Immutable):
    """The base of all samplers.

    A sampler describes a sampling design. Its `draw` takes one sample from a population, and `simulate` takes many.

    In most samplers `size` is a column name or an array of positive sizes. With `strata`, `n` is the sample size of
    each stratum, or a dict from each stratum to its own. For a design of your own, use `Custom` or `Given`: the methods
    that a subclass fills in are private, and may change.

    Examples
    --------
    >>> import elsurvey as els
    >>> sampler = els.sampling.Systematic("persons", 20, strata="region")
    >>> isinstance(sampler, els.sampling.Sampler)
    True
    >>> sampler
    Systematic(size='persons', n=20, strata='region')
    """

    _with_replacement: ClassVar[bool] = False
    _can_be_first_stage: ClassVar[bool] = True  # of a `TwoStage`

    @checked_keywords
    def __init__(self, size: Any, n: int | Mapping[Any, int], *, strata: Any = None) -> None:
        self._n: int | dict[Any, int]
        if isinstance(n, Mapping):
            if strata is None:
                raise ElsurveyError("n is a dict of strata's sample sizes, so give strata= as well.")
            self._n = {label: check_integer(f"n[{label!r}]", count) for label, count in n.items()}
        else:
            self._n = check_integer("n", n)
        self._size = size
        self._strata = strata

    def __repr__(self) -> str:
        arguments = self._arguments() | self._settings()
        shown = [f"{name}={argument!r}" for name, argument in arguments.items() if argument is not None]
        return f"{type(self).__name__}({', '.join(shown)})"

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
        """Draw one sample from a population, and declare its design.

        It is the sample that `simulate` numbers `replicate` under the same seed.

        Parameters
        ----------
        population : table
            The population, in any form that `Design` takes. Only `simulate` takes a function that generates one.
        seed : int, JAX key or None, default None
            A whole number draws from NumPy's generator. A key, such as `jax.random.key(0)`, gives other samples. None
            takes a fresh seed.
        replicate : int, default 0
            Which of the seed's samples to draw. With a key it must be below 2³².
        small_sample : True, "profile" or False, default True
            The design's statistic, as in `Design`: the jackknife likelihood, the profile likelihood with rules for
            small strata, or the papers' statistic.
        fpc : bool, default True
            False declares the sample as if it had been drawn with replacement.
        lonely : str, default "error"
            The rule for a stratum with one drawn unit, as in `Design`: "error", "certainty", "collapse", "adjust",
            "average" or "remove".

        Returns
        -------
        Design
            Its `data` holds the drawn rows, indexed by their positions in the population.

        Examples
        --------
        >>> import elsurvey as els
        >>> population = {"y": range(100, 120)}
        >>> design = els.sampling.Simple(4).draw(population, seed=0)
        >>> design.data["y"].to_dict()
        {0: 100, 10: 110, 17: 117, 18: 118}
        >>> design.weights
        array([5., 5., 5., 5.])
        """
        check_choice("lonely", lonely, LONELY)
        if callable(population):
            raise ElsurveyError(
                "draw takes a table, and not a function that generates one. To see the samples of a generated "
                "population, give simulate a method on_host(f), whose f gets each replicate's Design."
            )
        table = Table(population)
        seed = fresh_seed() if seed is None else read_seed(seed)
        replicate = check_integer("replicate", replicate, least=0)
        self._check_replications(replicate + 1)

        plan = self._plan_for(table).widened()
        picks = plan.without_padding(_draw_one(plan, seed, replicate))

        sample = plan.declaration.sample(picks, small_sample=small_sample, fpc=fpc, lonely=lonely)
        drawn_rows = table.take(picks["index"][0].astype(int))
        return Design._from_sample(Table(drawn_rows), sample, f"drawn by {type(self).__name__}")

    # What a new sampler fills in.

    def _prepare_stratum(self, size: Floats, n: int) -> StratumDraw:
        """Return the function that draws n of one stratum's units under an integer seed, given the units' sizes."""
        raise ElsurveyError(
            f"{type(self).__name__} does not say how to draw a sample. Use a sampler such as sampling.Simple(100), or "
            "write the design as sampling.Custom(f). A subclass of Sampler must define _prepare_stratum."
        )

    @classmethod
    def _prepare_with_key(cls, strata: Sequence[Any]) -> DrawWithKey | None:
        """Return the draw from all strata under a key, or None if the sampler draws only under an integer seed.

        `strata` holds what `_prepare_stratum` returned for each stratum. A subclass that overrides that method does not
        inherit this one: it refuses a key, unless it overrides both.
        """
        return None

    # What a checkpoint records.

    def _arguments(self) -> dict[str, Any]:
        """Return the standard arguments by name. Each is None, a whole number, a column, a dict or a sampler."""
        return {"size": self._size, "n": self._n, "strata": self._strata}

    def _settings(self) -> dict[str, Any]:
        """Return whatever a subclass has stored on the sampler besides its `_arguments`, by name."""
        arguments = self._arguments()
        attributes = {name.removeprefix("_"): attribute for name, attribute in vars(self).items()}
        return {name: attribute for name, attribute in attributes.items() if name not in arguments}

    def _fingerprint(self, table: Table) -> dict[str, Any]:
        """Return the entries that a checkpoint records besides the `_arguments`. By default these are the settings."""
        settings = self._settings()
        if not settings:
            return {}
        owner = type(self).__name__
        return {"settings": {name: _as_text(setting, f"{owner}'s {name}") for name, setting in settings.items()}}

    # From a population to a plan.

    def _check_replications(self, replications: int) -> None:
        """Refuse if the sampler cannot give this many samples. Only one with a fixed stock of them ever does."""

    def _plan_for_study(self, table: Table) -> Plan:
        """Return the plan for a study, whose replicates must be the samples that `draw` gives."""
        if type(self).draw is not Sampler.draw:
            raise ElsurveyError(
                f"{type(self).__name__} has a draw method of its own, which a study cannot use. Write the design as "
                "sampling.Custom(f), or draw the samples first and pass them as sampling.Given(index, probability)."
            )
        return self._plan_for(table)

    def _plan_for(self, table: Table) -> Plan:
        """Read the sampler's columns from the population, and return the plan that draws from it."""
        size = self._read_sizes(table)
        structure = read_structure(table, self._strata, None)
        return self._plan_first_stage(size, structure, table.rows)

    def _read_sizes(self, table: Table) -> Floats:
        """Return each row's size, which must be positive. Without a size column, every size is 1."""
        if self._size is None:
            return np.ones(table.rows)
        size = table.numbers(self._size, "size")
        return Checks().positive(size[None], describe_argument(self._size, "size"))[0]

    def _allocation(self, structure: Structure) -> tuple[Ints, tuple[int, ...]]:
        """Return each unit's stratum and each stratum's sample size, after checking that `n` suits the strata."""
        stratum: Ints = np.zeros(structure.count, int)
        if structure.stratum is not None:
            stratum = structure.stratum[0]
        labels = structure.levels or [None]
        counts = self._n
        if not isinstance(counts, dict):
            counts = dict.fromkeys(labels, counts)

        for label in counts:
            if label not in labels:
                raise ElsurveyError(unknown_name_message("stratum in n:", label, labels))
        if absent := [label for label in labels if label not in counts]:
            raise ElsurveyError(f"n gives no sample size for the strata {list_for_message(absent)}.")
        for label, unit_count in zip(labels, np.bincount(stratum)):
            if counts[label] > unit_count and not self._with_replacement:
                place = "the population" if label is None else f"stratum {label!r}"
                raise ElsurveyError(f"n is {counts[label]:,}, but {place} has only {unit_count:,} units.")

        return stratum, tuple(counts[label] for label in labels)

    def _plan_first_stage(self, size: Floats, structure: Structure, population_size: int) -> FirstStagePlan:
        """Return the plan that draws the structure's units, which are rows or clusters. `size` has one entry a unit."""
        stratum, counts = self._allocation(structure)
        request = _FirstStageRequest(type(self), size.tobytes(), stratum.astype(np.int32).tobytes(), counts, self)
        # Settings may be anything, so a cache could not tell whether two samplers have the same.
        first_stage = request.prepare() if self._settings() else _prepare_cached(request)
        return FirstStagePlan(
            stratum_names=StratumNames(structure.levels),
            counts=counts,
            population_size=population_size,
            first_stage=first_stage,
        )

    def _prepare_first_stage(self, members: list[Ints], size: Floats, counts: tuple[int, ...]) -> FirstStage:
        """Set up the draw from every stratum. Stratum h has the units `members[h]`, of which `counts[h]` are drawn."""
        strata = [self._prepare_stratum(size[units], n) for units, n in zip(members, counts)]

        prepare_with_key = self._prepare_with_key
        if overrides_only_numpy_draw(type(self), numpy_method="_prepare_stratum", key_method="_prepare_with_key"):
            prepare_with_key = Sampler._prepare_with_key  # which says that there is no such draw

        return FirstStage(
            members,
            draw=StratumByStratum(members, strata),
            prepare_with_key=functools.partial(prepare_with_key, strata),
            sampler_name=type(self).__name__,
        )


@dataclass(frozen=True)
class _FirstStageRequest:
    """All that a sampler without settings needs to set up its first stage, in a form that can be a cache's key."""

    sampler_type: type[Sampler]
    size: bytes  # of each unit, as float64
    stratum: bytes  # of each unit, as int32
    counts: tuple[int, ...]  # of draws in each stratum
    sampler: Sampler = field(compare=False)

    def prepare(self) -> FirstStage:
        """List each stratum's units in the population's order, and have the sampler set up its draw from them."""
        stratum = np.frombuffer(self.stratum, np.int32)
        stratum_ends = np.cumsum(np.bincount(stratum))
        members: list[Ints] = list(np.split(np.argsort(stratum, kind="stable"), stratum_ends[:-1]))
        return self.sampler._prepare_first_stage(members, np.frombuffer(self.size), self.counts)


# Some designs take long to set up, and a loop over `draw` would do so each time.
_prepare_cached = functools.lru_cache(maxsize=4)(_FirstStageRequest.prepare)


def _draw_one(plan: Plan, seed: int | jax.Array, replicate: int) -> Picks:
    """Draw one replicate's sample, as NumPy arrays of shape (1, rows). Only a user's function is compiled for it."""
    if isinstance(seed, int) and not plan.needs_key:
        return plan.draw(generators(seed, [replicate]))

    if replicate >= 1 << 32:
        raise ElsurveyError(f"With a key as seed, replicate must be below 2**32, not {replicate:,}.")
    if not plan.needs_compiling:
        return _draw_with_key(plan, key_words(seed), np.array([replicate], np.uint32))
    picks = call_compiled(_draw_with_key, plan, key_words(seed), np.uint32(replicate))
    return {name: np.array(array)[None] for name, array in picks.items()}


def _draw_with_key(plan: Plan, seed_words: Ints, replicate: Ints) -> Picks:
    return plan.draw_with_key(replicate_key(seed_words, replicate, SAMPLING_STREAM), replicate)


def _as_text(setting: Any, what: str) -> str:
    """Describe a sampler's setting by a text that is the same in every process, and differs if the setting does.

    An array is described by its shape and a SHA-256 of its entries. `what` names the setting in a refusal.
    """
    if isinstance(setting, np.generic):
        return repr(setting.item())
    if setting is None or isinstance(setting, int | float | str):
        return repr(setting)
    if isinstance(setting, Mapping):
        return _as_text(list(setting.items()), what)
    if isinstance(setting, list | tuple | range):
        return "[" + ", ".join(_as_text(part, what) for part in setting) + "]"
    if isinstance(setting, np.ndarray | jax.Array | pd.Series | pd.DataFrame):
        array = np.asarray(setting)
        entries = _as_text(array.ravel().tolist(), what)
        return f"{array.shape} {hashlib.sha256(entries.encode()).hexdigest()}"
    raise ElsurveyError(
        f"A checkpoint cannot record {what}, which holds a {type(setting).__name__}. Store only numbers, text, "
        "arrays, and lists or dicts of those on a sampler, or give it a _fingerprint method that describes the rest."
    )
