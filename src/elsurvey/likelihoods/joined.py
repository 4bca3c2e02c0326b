"""Several fits on one design as one set of parameters."""

import functools
from collections.abc import Sequence

import numpy as np

from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Floats, Ints, Matrices, Numbers, PerParameter, pad
from elsurvey.likelihoods.base import Likelihood
from elsurvey.likelihoods.influence import Index, Influence, side_by_side
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.likelihoods.sets import likelihood_of_set


class ColumnParameters(Parameters):
    """Parameters that have no equations in common, so that only their columns relate them."""

    separable = True

    @functools.cached_property
    def df(self) -> Ints:
        return self.joint_df(self.all_parameters)

    def joint_df(self, index: Index) -> Ints:
        return self.influence(index).df


class Joined(ColumnParameters):
    """Parameters of one member keep that member's likelihood.

    `uncorrelated` leaves the members' covariances out of `se`. The likelihood counts them all the same.
    """

    def __init__(self, members: Sequence[Parameters], names: Sequence[str], *, uncorrelated: bool = False) -> None:
        super().__init__()
        self._uncorrelated = uncorrelated
        self.members, self.names = members, tuple(names)
        self.sample = max(members, key=lambda member: len(member.imputations)).sample.whole
        self.tests_zero = all(member.tests_zero for member in members)
        self._owners = [(member, j) for member in members for j in member.all_parameters]

    @property
    def sources(self) -> Sequence[Parameters]:
        return self.members

    @property
    def imputations(self) -> tuple[Sample, ...]:
        return max((member.imputations for member in self.members), key=len)

    def on(self, sample: Sample) -> "Joined":
        return Joined([member.on(sample) for member in self.members], self.names, uncorrelated=self._uncorrelated)

    def reweighted(self, sample: int, weights: Floats) -> Floats:
        def own(member: Parameters) -> Floats:
            origin = member.sample.origin
            return weights if origin is None else pad(weights[:, origin.rows[0]], member.sample.padded_rows)

        return np.concatenate([member.reweighted(sample, own(member)) for member in self.members], axis=1)

    @property
    def part_keys(self) -> list[Index]:
        starts = np.cumsum([0] + [len(member.names) for member in self.members]).tolist()
        return [
            tuple(start + j for j in key) for start, member in zip(starts, self.members) for key in member.part_keys
        ]

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for member in self.members for note in member.notes))

    @property
    def design_effect(self) -> PerParameter:
        return np.concatenate([member.design_effect for member in self.members], axis=1)

    def rests_on_quantiles(self, index: Index) -> bool:
        return any(member.rests_on_quantiles((own,)) for member, own in (self._owners[j] for j in index))

    def _one_owner(self, index: Index) -> tuple[Parameters, Index] | None:
        members, positions = zip(*(self._owners[j] for j in index))
        return (members[0], positions) if len(set(members)) == 1 else None

    def likelihood(self, index: Index) -> tuple[Likelihood, Index]:
        owner = self._one_owner(index)
        return super().likelihood(index) if owner is None else owner[0].likelihood(owner[1])

    def influence(self, index: Index) -> Influence:
        if (owner := self._one_owner(index)) is not None:
            return owner[0].influence(owner[1])
        return side_by_side([member.influence((own,)) for member, own in (self._owners[j] for j in index)])

    def covariance(self, index: Index) -> Matrices:
        whole = self.influence(index).covariance
        covariance = np.zeros(whole.shape) if self._uncorrelated else whole.copy()
        for member in self.members:
            if places := [place for place, j in enumerate(index) if self._owners[j][0] is member]:
                block, own = np.ix_([0], places, places), tuple(self._owners[index[place]][1] for place in places)
                covariance[block] = member.covariance(own) if isinstance(member, ColumnParameters) else whole[block]
        return covariance

    def gather(self, attribute: str) -> Numbers:
        return np.concatenate([member.gather(attribute) for member in self.members], axis=1)

    def _build(self, index: Index) -> Likelihood:
        return likelihood_of_set(self.influence(index), self.marginals(index))
