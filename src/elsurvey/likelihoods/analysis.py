"""An estimand on a batch of samples. A single fit is a batch of one."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from elsurvey.designs.replicate_weights import Replicates
from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Floats, Ints, Mask, PerParameter, divide, pad, pick
from elsurvey.engine.branches import needs_branch
from elsurvey.engine.lanes import any_on_host, any_or_traced
from elsurvey.engine.namespace import xp
from elsurvey.engine.status import Status
from elsurvey.estimands.base import Estimator, Problem, Rows
from elsurvey.estimands.linear import LinearEstimator
from elsurvey.estimands.value_range import Limits, ValueRange
from elsurvey.estimands.variables import Variables
from elsurvey.likelihoods.base import Index, Likelihood
from elsurvey.likelihoods.binomial import column_likelihood
from elsurvey.likelihoods.either import Either
from elsurvey.likelihoods.influence import Influence, ShareOf
from elsurvey.likelihoods.jackknife.columns import influence_of, scores_of
from elsurvey.likelihoods.jackknife.likelihood import ColumnLikelihood
from elsurvey.likelihoods.jackknife.range_rule import range_rule
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.likelihoods.profile.base import ProfileLikelihood
from elsurvey.likelihoods.profile.fixed_column import FixedColumnLikelihood, has_fixed_column
from elsurvey.likelihoods.profile.joint_quantiles import JointQuantileLikelihood
from elsurvey.likelihoods.profile.model import build_model
from elsurvey.likelihoods.profile.nonsmooth import NonSmoothLikelihood
from elsurvey.likelihoods.profile.quantile import PlainQuantileLikelihood, QuantileLikelihood
from elsurvey.likelihoods.profile.smooth import SmoothLikelihood
from elsurvey.likelihoods.sets import likelihood_of_set
from elsurvey.likelihoods.signed_roots import SignedRootLikelihood
from elsurvey.likelihoods.support import DomainSupport
from elsurvey.likelihoods.thresholds import Level

_DENOMINATOR_LEVEL = 0.999
# The joint search stays within the sample, so it cannot serve a quantile that is this likely to lie beyond it.
_FAR_QUANTILE = 5e-4
_RIGID = (
    "Some combination of the parameters shows no sampling variation, as when a term rests on a single row or cluster. "
    "Intervals that involve it are too narrow. Merge that category with another."
)


class Analysis(Parameters):
    _problem_of: Callable[[Index], Problem] | None = None

    def __init__(
        self, sample: Sample, estimator: Estimator, rows: Rows, finite: Mask, value_range: ValueRange | None = None
    ) -> None:
        super().__init__()
        self.value_range, self._variable = value_range, object()
        self.sample, self.estimator, self.rows, self.finite = sample, estimator, rows, finite
        self.names, self.separable = estimator.names, estimator.separable
        self._problems: dict[Index, Problem] = {}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_problems": {}, "_problem_of": None}

    @classmethod
    def of(cls, sample: Sample, variables: Variables, wanted: Mask | bool = True) -> "Analysis":
        rows, finite = variables.rows(sample)
        return cls(sample, variables.estimator, rows, finite & wanted, variables.value_range_in(sample))

    @classmethod
    def of_domains(cls, whole: Sample, variables: Variables, members: Sequence[Ints] | None) -> "Analysis":
        """`members` lists the rows that count in each domain. None leaves it to the table's `variables`."""
        sample = whole if members is None else whole.domain_layout.samples(members)
        if (origin := sample.origin) is not None:
            return cls.of(sample, variables.arranged(lambda array: array.take(origin.rows, axis=-1)))
        if members is not None:
            mask = np.bincount(members[0], minlength=whole.rows) > 0
            variables = dataclasses.replace(variables, counted=mask, inside=mask)
        return cls.of(sample, variables.arranged(lambda array: array[..., None, :]))

    def on(self, sample: Sample) -> "Analysis":
        weight = pad(sample.weight, sample.padded_rows)
        return Analysis(
            sample,
            self.estimator,
            self.rows._replace(weight=weight * (self.rows.weight != 0)),
            self.finite,
            self.value_range,
        )

    def reweighted(self, sample: int, weights: Floats) -> Floats:
        own = Rows(*(pick(array, sample)[None] for array in self.rows))
        return self.estimator.reweighted(own, weights * (own.weight != 0))

    @property
    def tests_zero(self) -> bool:  # type: ignore[override]
        return self.estimator.tests_zero

    @property
    def description(self) -> str:
        return self.estimator.description

    def used_rows(self) -> Iterator[Ints]:
        yield self.table_rows

    @functools.cached_property
    def support(self) -> DomainSupport:
        sample, inside = self.sample, self.rows.inside[:, : self.sample.rows]
        held, weighted = sample.units_with_rows(inside), self.rows.weight[:, : sample.rows] != 0
        reached = sample.units_with_rows(weighted) if any_or_traced(weighted != inside) else held
        return DomainSupport.of(sample, held, reached, self.finite, sample.footprints(inside))

    @property
    def table_rows(self) -> Ints:
        """The positions in the table of a single fit's rows."""
        inside, origin = np.flatnonzero(self.rows.inside[0]), self.sample.origin
        return inside if origin is None else origin.rows[0, inside]

    def _estimator(self, index: Index) -> Estimator:
        return self.estimator.select(index) if self.separable else self.estimator

    def _solve_problem(self, index: Index) -> Problem:
        if self._problem_of is None:
            self._problem_of = self.estimator.problems(self.rows)
        return self._problem_of(index)

    def problem(self, index: Index) -> Problem:
        if index not in self._problems:
            self._problems[index] = self._solve_problem(index)
        return self._problems[index]

    def solve(self) -> list[Problem]:
        """Solve the estimating equations on every sample. The solutions are kept, so a second call is free."""
        return [self.problem(key) for key in self.part_keys]

    def build_likelihoods(self) -> list[Likelihood]:
        """Turn the solutions into likelihoods, which by default means a jackknife column for each parameter."""
        return self.parts

    @property
    def reason(self) -> str:
        """Why the first sample has no estimate, if that is a fault in the request."""
        return max(self.problem(key).reason for key in self.part_keys)

    @property
    def notes(self) -> tuple[str, ...]:
        notes = [] if self.estimator.terms is None else list(self.estimator.terms.notes)
        first = self.parts[0]
        notes += [note for part in self.parts for note in part.notes]
        if not self.separable and len(first.status) == 1 and not first.status.any() and first.has_rigid_combination:
            notes.append(_RIGID)
        # Replicates refit the estimate, and so do not rest on its derivative.
        if (doubt := self.problem(self.part_keys[0]).linearisation_notes) and self.sample.knows_units:
            notes += doubt()
        if self.support.mode.has_sparse_data_rules:
            caution = self.estimator.caution(self.rows, self.support.units_with_rows.sum(axis=-1))
            if caution and (caution.samples & (self.support.status == Status.CONVERGED)).any():
                notes.append(caution.note)
        return tuple(dict.fromkeys(notes))

    @property
    def design_effect(self) -> PerParameter:
        effect, weight, count = super().design_effect, self.rows.weight, self.rows.inside.sum(axis=-1)
        for j in self.all_parameters if isinstance(self.estimator, LinearEstimator) else ():
            problem, total = self.problem((j,)), weight.sum(axis=-1)
            values, jacobian, _ = scores_of(problem, weight)
            centred = values[:, 0] - divide(xp.vecdot(values[:, 0], weight), total)[:, None]
            spread = xp.vecdot(centred**2, weight)
            # A constant's spread is rounding error.
            spread = spread * (spread > 1e-24 * xp.vecdot(values[:, 0] ** 2, weight))
            simple = divide(spread * total * problem.to_parameters[:, 0, 0] ** 2, (count - 1) * jacobian[:, 0, 0] ** 2)
            effect[:, j] = self.parts[j].se[:, 0] ** 2 / xp.where(simple > 0, simple, np.nan)
        return effect

    def _searched(self, problem: Problem) -> ProfileLikelihood:
        """The likelihood of the equations themselves."""
        kind: type[ProfileLikelihood] = NonSmoothLikelihood if problem.nonsmooth else SmoothLikelihood
        if len(problem.quantiles) == 1:
            kind = PlainQuantileLikelihood if problem.size == 1 else QuantileLikelihood
        elif len(problem.quantiles) == problem.size:
            kind = JointQuantileLikelihood
        model = build_model(self.support, self.rows.weight, problem)
        if problem.limits is not None and has_fixed_column(model):
            kind = FixedColumnLikelihood
        return kind(model, problem, self.support, self.rows.weight)

    def _refit(self, index: Index, replicates: Replicates) -> Floats:
        """The change in the parameters under each replicate."""
        problem = self.problem(index)
        if problem.refit is not None:
            return problem.refit(replicates) @ problem.to_parameters.mT
        estimates = [
            self._estimator(index).reweighted(self.rows, pad(weights, self.sample.padded_rows))
            for weights in replicates.few_at_a_time(self.rows.values.size)
        ]
        return (xp.concatenate(estimates) - problem.estimate)[None]

    def _has_weak_denominator(self, problem: Problem) -> Mask:
        """Where a ratio's denominator may total zero. No single column shows that, and the equation does."""
        if (x := problem.denominator) is None:
            return np.zeros(len(problem.estimate), bool)
        weight = self.rows.weight if problem.adjusted_weight is None else problem.adjusted_weight
        column = self.sample.totals(weight, x[:, None]).columns[:, 0]
        variance = xp.vecdot(self.support.pool.units.share * column, column)
        doubt = xp.vecdot(weight, x) ** 2 < Level(_DENOMINATOR_LEVEL).threshold(self.support.df) * variance
        return doubt & (x.min(axis=-1) < 0) & (x.max(axis=-1) > 0)

    def _together(self, index: Index) -> Likelihood:
        marginals = self.marginals(index)
        parts = [own for own, _ in marginals]
        if not any_or_traced(needed := functools.reduce(operator.or_, (part.uses_equations for part in parts))):
            return likelihood_of_set(self.influence(index), marginals)
        if any_or_traced(~needed):
            return Either(
                likelihood_of_set(self.influence(index), marginals), self._searched(self.problem(index)), needed
            )
        chances = [own for part in parts if (own := part.miss_chances) is not None]
        if not chances or not needs_branch(
            "far quantile", far := xp.concatenate(chances, axis=1).max(axis=1) > _FAR_QUANTILE
        ):
            return self._searched(self.problem(index))
        roots = SignedRootLikelihood(self.influence(index), marginals)
        if not needs_branch("no far quantile", ~far):
            return roots
        return Either(self._searched(self.problem(index)), roots, far)

    def _linear(self, index: Index) -> LinearEstimator | None:
        own = self._estimator(index).without_response
        return own if isinstance(own, LinearEstimator) else None

    def _jackknifed(self, index: Index) -> Influence:
        problem = self.problem(index)
        refit = None if problem.nonsmooth or self.estimator.resists_refitting else functools.partial(self._refit, index)
        value_range = self.value_range.limits(own) if self.value_range and (own := self._linear(index)) else Limits()
        return influence_of(problem, self.rows, self.support, refit, value_range)

    def _build(self, index: Index) -> Likelihood:
        if not self.support.mode.uses_columns:
            return self._searched(self.problem(index))
        if self.separable and len(index) > 1:
            return self._together(index)

        problem = self.problem(index)
        if problem.components > problem.size or (problem.nonsmooth and problem.binary is None):
            return self._searched(problem)
        influence = self._jackknifed(index)
        if (own := self._linear(index)) and own.categories and own.kind == "mean":
            influence = dataclasses.replace(influence, categories=(ShareOf(self._variable, index[0], len(self.names)),))
        if (in_range := range_rule(problem, self.sample.padded_rows)) is not None:
            return ColumnLikelihood(influence, in_range, problem.to_parameters)
        if any_on_host(weak := self._has_weak_denominator(problem)):
            return Either(ColumnLikelihood(influence), self._searched(problem), weak)
        return column_likelihood(influence.left_to_host(weak))
