"""Which likelihood serves parameters that only their columns relate."""

import functools
import operator
from collections.abc import Sequence

from elsurvey.engine.arrays import Matrices
from elsurvey.engine.lanes import any_or_traced
from elsurvey.likelihoods.base import Likelihood, Marginal
from elsurvey.likelihoods.binomial import column_likelihood
from elsurvey.likelihoods.either import Either
from elsurvey.likelihoods.influence import Influence
from elsurvey.likelihoods.shares import SharesLikelihood, are_shares
from elsurvey.likelihoods.signed_roots import SignedRootLikelihood


def likelihood_of_set(
    influence: Influence, marginals: Sequence[Marginal] | None = None, correlations: Matrices | None = None
) -> Likelihood:
    """`marginals` are the parameters' own likelihoods, by default those of their columns."""
    size = influence.estimate.shape[1]
    if size == 1 or not influence.support.mode.has_sparse_data_rules:
        return column_likelihood(influence)
    marginals = marginals or [(column_likelihood(influence.select((j,))), 0) for j in range(size)]
    if are_shares(influence):
        return SharesLikelihood(influence, [own for own, _ in marginals])
    discrete = functools.reduce(operator.or_, (own.is_discrete for own, _ in marginals))
    if not any_or_traced(discrete):
        return column_likelihood(influence)
    roots = SignedRootLikelihood(influence, marginals, correlations)
    return Either(column_likelihood(influence), roots, discrete) if any_or_traced(~discrete) else roots
