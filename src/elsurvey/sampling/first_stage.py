"""Drawing the first-stage units of every stratum, under an integer seed or under a key.

A sampler has two draws with the same chances. Under an integer seed, each sample reads a NumPy generator of its own.
Under a key, the draw is written against `xp`, so that it runs in NumPy or in a kernel. A sampler may lack the second.

*Picks* are the drawn rows, as a dict of arrays such as "index" and "weight".
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import jax
import numpy as np

from elsurvey.engine.arrays import Ints
from elsurvey.errors import ElsurveyError, unknown_name_message
from elsurvey.runtime.threads import map_over_cores
from elsurvey.sampling.declaration import Picks
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.primitives import take
from elsurvey.sampling.streams import Generators

# It draws a sample of one stratum from each generator. Its "index" numbers the stratum's units from zero.
StratumDraw: TypeAlias = Callable[[Generators], Picks]
# Some draws hold a number for each sample and each unit of the population, so they get this many at a time.
DRAWN_AT_ONCE = 1 << 25
# What a sampler's draw may return. The last three are an RHC design's, in place of "weight" and "fpc".
_FIRST_STAGE_PICKS = ("index", "weight", "fpc", "size", "group_total", "group_count")


class DrawWithKey(Protocol):
    """A pytree that draws from all strata under a key. Its "index" numbers the units stratum after stratum."""

    @property
    def numbers_per_draw(self) -> int:
        """About how many numbers the largest array holds while one sample is drawn."""

    def __call__(self, noise: Noise) -> Picks: ...


@dataclass(frozen=True, eq=False)
class StratumByStratum:
    """Draws a sample from each generator by visiting the strata in turn, and lays their rows end to end."""

    members: list[Ints]  # each stratum's units
    strata: list[StratumDraw]

    def __call__(self, streams: Generators) -> Picks:
        by_stratum = [_draw_in_parts(draw, len(units), streams) for draw, units in zip(self.strata, self.members)]
        if len(by_stratum) == 1:
            (picks,) = by_stratum
            return picks | {"index": picks["index"].astype(np.int32)}

        for picks, units in zip(by_stratum, self.members):
            picks["index"] = units.astype(np.int32).take(picks["index"])
        return {name: np.concatenate([picks[name] for picks in by_stratum], axis=1) for name in by_stratum[0]}


def _check_pick_names(picks: Picks) -> None:
    """Refuse a draw with an unknown entry, such as a misspelt "fpc", or without one that every design needs."""
    for name in picks:
        if name not in _FIRST_STAGE_PICKS:
            raise ElsurveyError(unknown_name_message("entry in a sampler's draw:", name, _FIRST_STAGE_PICKS))
    if "index" not in picks or ("weight" not in picks and "group_total" not in picks):
        raise ElsurveyError(f"A sampler's draw must return the entries 'index' and 'weight', but has {list(picks)}.")


def _draw_in_parts(draw: StratumDraw, unit_count: int, streams: Generators) -> Picks:
    """Return `draw(streams)`, but give it few enough streams at a time to bound its memory."""
    # With two samples or more in the first part, an array of length one there is one that all samples share.
    part_size = max(2, DRAWN_AT_ONCE // unit_count)
    parts = [streams[start : start + part_size] for start in range(0, len(streams), part_size)]
    first_picks, *later_picks = map_over_cores(draw, parts, threaded=len(parts) > 1)
    _check_pick_names(first_picks)

    joined = dict(first_picks)
    for name, array in first_picks.items():
        if later_picks and len(array) > 1:
            joined[name] = np.concatenate([array, *(picks[name] for picks in later_picks)])
    return joined


def overrides_only_numpy_draw(kind: type, *, numpy_method: str, key_method: str) -> bool:
    """Say whether a class defines its NumPy draw further down its ancestry than its draw under a key.

    The draw under a key that it inherits is then that of another design, and must not be used.
    """
    for ancestor in kind.__mro__:
        if key_method in vars(ancestor):
            return False
        if numpy_method in vars(ancestor):
            return True
    return False


class _KeyedStage(NamedTuple):
    """The part of a `FirstStage` that goes into a kernel."""

    draw: DrawWithKey
    units: Ints | None  # the population's units, stratum after stratum. None if there is one stratum


@jax.tree_util.register_pytree_node_class
class FirstStage:
    """Draws the units of every stratum. As a pytree it is only the draw under a key, which is set up on first use.

    `members` lists each stratum's units, and `draw` takes a sample from each of NumPy's generators.
    `prepare_with_key()` sets up the draw under a key, or returns None if the sampler has none.
    """

    def __init__(
        self,
        members: list[Ints],
        *,
        draw: Callable[[Generators], Picks],
        prepare_with_key: Callable[[], DrawWithKey | None],
        sampler_name: str,
    ) -> None:
        self.members = members
        self.draw = draw
        self._prepare_with_key = prepare_with_key
        self._sampler_name = sampler_name

    @functools.cached_property
    def _keyed(self) -> _KeyedStage | None:
        """The draw under a key, or None if the sampler has none."""
        draw = self._prepare_with_key()
        if draw is None:
            return None
        if len(self.members) == 1:
            return _KeyedStage(draw, units=None)
        return _KeyedStage(draw, units=np.concatenate(self.members).astype(np.int32))

    @property
    def takes_key(self) -> bool:
        """Whether the sampler can draw under a key."""
        return self._keyed is not None

    def require_keyed(self) -> _KeyedStage:
        """Return the draw under a key, or refuse if the sampler has none."""
        if self._keyed is None:
            raise ElsurveyError(
                f"{self._sampler_name} draws only from NumPy's generators, so it cannot draw under a JAX key. Give a "
                "whole number as the seed, such as seed=0, or write the design in jax.numpy as sampling.Custom(f)."
            )
        return self._keyed

    def tree_flatten(self) -> tuple[_KeyedStage, None]:
        return self.require_keyed(), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[DrawWithKey, Ints | None]) -> "FirstStage":
        stage = object.__new__(cls)
        stage._keyed = _KeyedStage(*children)
        return stage

    @property
    def numbers_per_draw(self) -> int:
        return self.require_keyed().draw.numbers_per_draw

    def draw_with_key(self, noise: Noise) -> Picks:
        """Draw a sample for each lane of `noise`. Its "index" numbers the units as the population does."""
        keyed = self.require_keyed()
        picks = keyed.draw(noise)
        _check_pick_names(picks)
        if keyed.units is None:
            return picks
        return picks | {"index": take(keyed.units, picks["index"])}
