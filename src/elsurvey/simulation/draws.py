"""The rows of each replicate's sample: drawn on the device from a key, or by NumPy from a whole number."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from elsurvey.engine.arrays import Ints
from elsurvey.runtime.batching import Batch
from elsurvey.runtime.constants import Constant, for_kernel, is_uniform
from elsurvey.sampling.plan import Picks, Plan
from elsurvey.sampling.streams import generators, replicate_key


def drawn(data: tuple[Plan, Any], number: jax.Array) -> Picks:
    plan, key = data
    return plan.draw_with_key(replicate_key(key, number, 0), number)


class Unplaced:
    """A dataclass that is pickled without its caches, which may be on this process's devices."""

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Draws(Unplaced):
    plan: Plan
    seed: int | Ints  # a whole number, or the words of a key

    @property
    def on_device(self) -> bool:
        return not isinstance(self.seed, int)

    @functools.cached_property
    def shared(self) -> Picks:
        """What is the same in every sample."""
        picks = {} if self.plan.needs_key else self.plan.draw(generators(0, range(2)))
        return {name: own for name, own in picks.items() if len(own) == 1 and name != "index"}

    def for_kernel(self, *, all_constant: bool) -> Picks:
        """Strata, clusters and equal weights are compiled in, since they spare a kernel much work."""
        return {
            name: Constant.of(own) if all_constant or own.dtype.kind == "i" or is_uniform(own) else own
            for name, own in self.shared.items()
        }

    @functools.cached_property
    def widened(self) -> "Draws":
        """With room for the rare samples that these leave incomplete."""
        return Draws(self.plan.widened(), self.seed)

    @functools.cached_property
    def _sampler(self) -> Batch:
        return Batch(for_kernel((self.plan, self.seed)), 4 * self.plan.rows)

    def __call__(self, numbers: Ints) -> Picks:
        """These replicates' samples, on the host."""
        if isinstance(self.seed, int):
            picks = self.plan.draw(generators(self.seed, numbers))
        else:
            picks = self._sampler.run(drawn, np.zeros(len(numbers), int), numbers.astype(np.uint32), bulky=True)
        return picks | self.shared
