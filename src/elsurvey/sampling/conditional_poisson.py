"""Conditional Poisson (maximum entropy) sampling: Poisson sampling, given that it takes exactly n units."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from elsurvey.engine.arrays import Floats, Ints, Mask
from elsurvey.errors import ElsurveyError
from elsurvey.sampling.list_sequential import Leaps, draw_unit_by_unit, running_hazards, size_table
from elsurvey.sampling.proportional import Proportional, UncertainStratum
from elsurvey.sampling.streams import Generators

_MOST_ITERATIONS = 200
_TOLERANCE = 1e-10  # in each inclusion probability
_DAMPING = 0.8


class _ConditionalPoissonStratum(UncertainStratum):
    """Finds the Poisson design that has the wanted probabilities once it is conditioned on n, and draws from it.

    Conditioning shifts the probabilities, so those of the Poisson design, the working ones, are solved for. Each
    iteration moves their logits by most of the gap between the logits that are wanted and those that are reached.
    """

    def __init__(self, probability: Floats, n: int) -> None:
        super().__init__(probability, n)
        wanted_logit = special.logit(probability)
        working_logit = wanted_logit
        for _ in range(_MOST_ITERATIONS):
            self.working_probability: Floats = special.expit(working_logit)
            self.taking_chance = _taking_chances(self.working_probability, n)
            reached = _inclusion_probabilities_of(self.taking_chance, n)
            if np.abs(reached - probability).max() < _TOLERANCE:
                return
            reached_logit = special.logit(np.clip(reached, 1e-300, 1 - 1e-16))  # clipped to keep it finite
            working_logit = working_logit + _DAMPING * (wanted_logit - reached_logit)

        raise ElsurveyError(
            "No conditional Poisson design was found for these sizes. Use Sampford, which is very like it."
        )

    def __call__(self, streams: Generators) -> Ints:
        def takes_unit(k: int, draws_left: Ints, uniform: Floats) -> Mask:
            return uniform < self.taking_chance[k, draws_left]

        return draw_unit_by_unit(streams, len(self.probability), self.n, takes_unit)

    @classmethod
    def prepare_with_key(cls, strata: Sequence["_ConditionalPoissonStratum"]) -> Leaps:
        """Set up the leaps, by the hazards of each stratum's working probabilities."""
        hazards = []
        for stratum in strata:
            working = stratum.working_probability
            hazards.append(running_hazards(working, size_table(working, stratum.n)))
        return Leaps.of(strata, hazards)


def _taking_chances(working_probability: Floats, n: int) -> Floats:
    """Tabulate the chance of taking unit k when m draws are left, as entry (k, m) in shape (units, n + 1).

    It is pₖ × P(m − 1 of the units after k) / P(m of the units from k on), under Poisson sampling with the working p.
    """
    table = size_table(working_probability, n)
    one_fewer_after = table[1:, :-1]
    all_from_here = table[:-1, 1:]
    return np.divide(
        working_probability[:, None] * one_fewer_after,
        all_from_here,
        out=np.zeros_like(all_from_here),
        where=all_from_here > 0,
    )


def _inclusion_probabilities_of(taking_chance: Floats, n: int) -> Floats:
    """Return each unit's inclusion probability in a walk down the list with these `_taking_chances`."""
    # Entry m is the chance of coming to the next unit with m draws left.
    state_chance = np.zeros(n + 1)
    state_chance[n] = 1

    probability = np.empty(len(taking_chance))
    for k, chance_in_state in enumerate(taking_chance):
        taken = state_chance * chance_in_state
        probability[k] = taken.sum()
        state_chance = state_chance - taken
        state_chance[:-1] += taken[1:]
    return probability


class ConditionalPoisson(Proportional):
    """The design of greatest entropy among those of size `n` with probabilities in proportion to `size`.

    It is drawn without rejection, from a table of units × n entries for each stratum, and refuses more than 50 million.

    Parameters
    ----------
    size : str, array or None
        Each row's size, as a column name or an array. All must be positive. None gives all units the same size.
    n : int or dict
        The sample size. With `strata` it is that of each stratum, or a dict from each stratum to its own.
    strata : str, array, list of those, or None, default None
        Each row's stratum. Several columns are crossed. The strata are sampled independently.

    Notes
    -----
    A sample's chance is in proportion to the product of pᵢ / (1 − pᵢ) over its units. The working probabilities pᵢ are
    solved for, so that the design's own are within 10⁻¹⁰ of `inclusion_probabilities`.

    References
    ----------
    Hájek, J. (1964). Asymptotic theory of rejective sampling with varying probabilities from a finite population. The
    Annals of Mathematical Statistics, 35, 1491–1523.

    Examples
    --------
    >>> import elsurvey as els
    >>> population = {"staff": [2, 3, 4, 5, 6, 8, 10, 12]}
    >>> design = els.sampling.ConditionalPoisson("staff", 3).draw(population, seed=0)
    >>> design.data["staff"].tolist()
    [8, 10, 12]
    >>> design.weights.round(2)
    array([2.08, 1.67, 1.39])
    """

    _uncertain_stratum = _ConditionalPoissonStratum
