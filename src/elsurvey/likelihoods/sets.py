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
    """Choose the likelihood of the influence's parameters together, by "Several parameters together" in docs/method.md.

    `marginals` are the parameters' own likelihoods, by default those of their columns. `correlations` serve the signed
    roots, and by default are the columns' too.
    """
    parameter_count = influence.estimate.shape[1]
    if parameter_count == 1 or not influence.support.mode.has_sparse_data_rules:
        return column_likelihood(influence)

    if not marginals:
        marginals = [(column_likelihood(influence.select((j,))), 0) for j in range(parameter_count)]
    if are_shares(influence):
        return SharesLikelihood(influence, [likelihood for likelihood, _ in marginals])

    has_discrete = functools.reduce(operator.or_, (likelihood.is_discrete for likelihood, _ in marginals))
    if not any_or_traced(has_discrete):
        return column_likelihood(influence)
    signed_roots = SignedRootLikelihood(influence, marginals, correlations)
    if any_or_traced(~has_discrete):
        return Either(column_likelihood(influence), signed_roots, has_discrete)
    return signed_roots
