"""A sampler matched to a population: what draws its samples, under an integer seed or under a key.

*Picks* are the drawn rows, as a dict of arrays such as "index" and "weight".
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from elsurvey.engine.arrays import Ints, pytree, static
from elsurvey.engine.namespace import is_traced
from elsurvey.sampling.declaration import Declaration, Picks, StratumNames
from elsurvey.sampling.first_stage import FirstStage
from elsurvey.sampling.noise import Noise
from elsurvey.sampling.runs import runs_and_places
from elsurvey.sampling.streams import Generators


@pytree
class Plan:
    """All that can be worked out before drawing. Every sample has `rows` rows, stratum after stratum.

    A subclass supplies `draw`, `_picks_with_key` and `numbers_per_draw`.
    """

    stratum_names: StratumNames
    counts: tuple[int, ...] = static()  # of first-stage draws, in each stratum
    population_size: int = static()

    declaration_type: ClassVar[type[Declaration]] = Declaration
    needs_key: ClassVar[bool] = False  # whether it cannot draw from NumPy's generators
    needs_compiling: ClassVar[bool] = False  # whether it draws only under a trace

    @property
    def takes_key(self) -> bool:
        """Whether it can draw under a key."""
        return True

    def check_takes_key(self) -> None:
        """Refuse, naming the sampler, if it cannot draw under a key."""

    @property
    def rows(self) -> int:
        """The number of rows in each sample, padding included."""
        return sum(self.counts)

    @property
    def rows_per_draw(self) -> int | None:
        """The rows of each drawn cluster in a sample of two stages, or 0 if they vary. None for one stage."""
        return None

    @property
    def numbers_per_draw(self) -> int:
        """About how many numbers the largest array holds while one sample is drawn under a key."""
        raise NotImplementedError

    @property
    def declaration(self) -> Declaration:
        """What turns this plan's picks into a design."""
        return self.declaration_type(
            stratum_names=self.stratum_names,
            stratum_count=len(self.counts),
            unit_count=sum(self.counts),
            population_size=self.population_size,
        )

    def widened(self) -> "Plan":
        """Return a plan that makes the same draws, with enough rows for even the rare longest samples."""
        return self

    def without_padding(self, picks: Picks) -> Picks:
        """Return one sample on the host without its rows of padding."""
        return picks

    def draw(self, streams: Generators) -> Picks:
        """Draw a sample from each of NumPy's generators."""
        raise NotImplementedError

    def draw_with_key(self, key: Ints, replicate: Ints) -> Picks:
        """Draw a sample for each key. Only samples that were drawn elsewhere depend on `replicate`.

        Under a trace, which must have 64-bit types, there is one key of shape (2,), and no array has a leading axis.
        NumPy takes keys of shape (lanes, 2) and a replicate for each. Every array then has a leading axis over the
        lanes, which has length one if they all share the array, though never for "index".
        """
        picks = self._picks_with_key(key, replicate)
        if is_traced(key, replicate):
            return {name: jnp.asarray(array) for name, array in picks.items()}

        if picks["index"].ndim == 1:  # no draw is left to chance
            picks["index"] = np.tile(picks["index"], (len(key), 1))
        # What is shared is copied, since it may be the plan's own array.
        shared = {name: array[None].copy() for name, array in picks.items() if array.ndim == 1 and name != "complete"}
        return picks | shared

    def _picks_with_key(self, key: Ints, replicate: Ints) -> Picks:
        """Draw as `draw_with_key` does, but with no leading axis on what all lanes share."""
        raise NotImplementedError


@pytree
class FirstStagePlan(Plan):
    """Draws a fixed number of units from each stratum, and gives each draw one row."""

    first_stage: FirstStage

    @property
    def takes_key(self) -> bool:
        return self.first_stage.takes_key

    def check_takes_key(self) -> None:
        self.first_stage.require_keyed()

    @property
    def numbers_per_draw(self) -> int:
        return self.first_stage.numbers_per_draw

    def draw(self, streams: Generators) -> Picks:
        picks = self.first_stage.draw(streams)
        return picks | {name: array[None] for name, array in self._strata_picks().items()}

    def _picks_with_key(self, key: Ints, replicate: Ints) -> Picks:
        return self.first_stage.draw_with_key(Noise.of(key)) | self._strata_picks()

    def _strata_picks(self) -> Picks:
        """Return each draw's stratum as the entry "strata", or no entry if there is one stratum."""
        if len(self.counts) == 1:
            return {}
        stratum, _ = runs_and_places(self.counts)
        return {"strata": stratum}
