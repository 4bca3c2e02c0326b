"""Several fits on one design as one set of parameters."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Floats, Ints, Matrices, PerParameter, pad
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


class _Selection(NamedTuple):
    """Some parameters of one member of a join, by their positions in that member."""

    member: Parameters
    positions: Index


class Joined(ColumnParameters):
    """The parameters of several members in turn. A set that lies within one member keeps that member's likelihood.

    `uncorrelated` leaves the covariances between the members out of `covariance`, and so out of the `se` of a function
    of them. The likelihood counts them all the same.
    """

    def __init__(self, members: Sequence[Parameters], names: Sequence[str], *, uncorrelated: bool = False) -> None:
        super().__init__()
        self.members = members
        self.names = tuple(names)
        self._uncorrelated = uncorrelated
        # A pooled member's sample has the default rules, which then apply to the whole join.
        self.sample = max(members, key=lambda member: len(member.imputations)).sample.whole
        self.tests_zero = all(member.tests_zero for member in members)
        # For each joined parameter, its member and its position there.
        self._owners = [member for member in members for _ in member.all_parameters]
        self._positions = [j for member in members for j in member.all_parameters]

    @property
    def sources(self) -> Sequence[Parameters]:
        return self.members

    @property
    def imputations(self) -> tuple[Sample, ...]:
        return max((member.imputations for member in self.members), key=len)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for member in self.members for note in member.notes))

    # The figures come from the members and not from their likelihoods, since a member may have its own rule for one.

    @property
    def estimate(self) -> PerParameter:
        return np.concatenate([member.estimate for member in self.members], axis=1)

    @property
    def se(self) -> PerParameter:
        return np.concatenate([member.se for member in self.members], axis=1)

    @property
    def status(self) -> Ints:
        return np.concatenate([member.status for member in self.members], axis=1)

    @property
    def linear_status(self) -> Ints:
        return np.concatenate([member.linear_status for member in self.members], axis=1)

    @property
    def marginal_df(self) -> PerParameter:
        return np.concatenate([member.marginal_df for member in self.members], axis=1)

    @property
    def design_effect(self) -> PerParameter:
        return np.concatenate([member.design_effect for member in self.members], axis=1)

    @property
    def part_keys(self) -> list[Index]:
        """The keys of the members' parts, shifted to their places in the join."""
        keys = []
        start = 0
        for member in self.members:
            keys += [tuple(start + j for j in key) for key in member.part_keys]
            start += len(member.names)
        return keys

    def _within_one_member(self, index: Index) -> _Selection | None:
        """Locate these parameters in the member that holds them all. Return None if they span several members."""
        if len({self._owners[j] for j in index}) != 1:
            return None
        return _Selection(self._owners[index[0]], tuple(self._positions[j] for j in index))

    def likelihood(self, index: Index) -> tuple[Likelihood, Index]:
        """Return the member's likelihood if one holds all these parameters, and else that of their joined columns."""
        selection = self._within_one_member(index)
        if selection is None:
            return super().likelihood(index)
        return selection.member.likelihood(selection.positions)

    def _build(self, index: Index) -> Likelihood:
        return likelihood_of_set(self.influence(index), self.marginals(index))

    def influence(self, index: Index) -> Influence:
        """Return the member's influence if one holds all these parameters, and else their columns side by side."""
        selection = self._within_one_member(index)
        if selection is None:
            return side_by_side([self._owners[j].influence((self._positions[j],)) for j in index])
        return selection.member.influence(selection.positions)

    def covariance(self, index: Index) -> Matrices:
        """Return the covariance of the joined columns, with its own block for a joined, pooled or derived member."""
        of_columns = self.influence(index).covariance
        covariance = np.zeros(of_columns.shape) if self._uncorrelated else of_columns.copy()
        for member in self.members:
            places = [place for place, j in enumerate(index) if self._owners[j] is member]
            if not places:
                continue
            block = np.ix_([0], places, places)
            if isinstance(member, ColumnParameters):
                covariance[block] = member.covariance(tuple(self._positions[index[place]] for place in places))
            else:
                covariance[block] = of_columns[block]
        return covariance

    def rests_on_quantiles(self, index: Index) -> bool:
        return any(self._owners[j].rests_on_quantiles((self._positions[j],)) for j in index)

    def on_sample(self, sample: Sample) -> "Joined":
        return Joined(
            [member.on_sample(sample) for member in self.members], self.names, uncorrelated=self._uncorrelated
        )

    def reweighted(self, sample: int, weights: Floats) -> Floats:
        estimates = [member.reweighted(sample, _weights_in(member.sample, weights)) for member in self.members]
        return np.concatenate(estimates, axis=1)


def _weights_in(sample: Sample, whole_weights: Floats) -> Floats:
    """Cut weightings of the whole sample down to the padded rows of `sample`, which may keep one domain's rows only."""
    if sample.origin is None:
        return whole_weights
    return pad(whole_weights[:, sample.origin.rows[0]], sample.padded_rows)
