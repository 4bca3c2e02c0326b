"""An estimand on a batch of samples: its solutions, and the choice of a likelihood. A single fit is a batch of one."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from elsurvey.designs.replicate_weights import Replicates
from elsurvey.designs.sample import Refit, Sample
from elsurvey.engine.arrays import Floats, Ints, Mask, PerParameter, PerSample, divide, pad, pick_lanes
from elsurvey.engine.branches import needs_branch
from elsurvey.engine.lanes import any_on_host, any_or_traced
from elsurvey.engine.namespace import xp
from elsurvey.engine.status import Status
from elsurvey.estimands.base import Caution, Estimator, Problem, Rows
from elsurvey.estimands.linear import LinearEstimator
from elsurvey.estimands.value_range import Limits, ValueRange
from elsurvey.estimands.variables import Variables
from elsurvey.likelihoods.base import Index, Likelihood, Marginal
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

# A ratio's denominator may total zero if its Wald interval at this level holds zero.
_DENOMINATOR_LEVEL = 0.999
# The joint search stays within the sample, so it cannot serve a quantile that is this likely to lie beyond it.
_FAR_QUANTILE_CHANCE = 5e-4
# A centred sum of squares below this share of the uncentred one is the rounding error of a constant.
_CONSTANT_SQUARES = 1e-24
_RIGID_COMBINATION_NOTE = (
    "Some combination of the parameters shows no sampling variation, as when a term rests on a single row or cluster. "
    "Intervals that involve it are too narrow. Merge that category with another."
)


class Analysis(Parameters):
    """The parameters of one estimator on the rows of a batch of samples.

    The work has two steps, `solve` and `build_likelihoods`. Each keeps its results, and a figure that is asked for
    earlier takes the steps that it needs. `finite` marks the samples whose data can be used, and `value_range` tells
    what the variables' values outside the domain say of their range.
    """

    # The estimator's function from an index to its problem. It is kept since the problems may share work through it.
    _problem_solver: Callable[[Index], Problem] | None = None

    def __init__(
        self, sample: Sample, estimator: Estimator, rows: Rows, finite: Mask, value_range: ValueRange | None = None
    ) -> None:
        super().__init__()
        self.sample = sample
        self.estimator = estimator
        self.rows = rows
        self.finite = finite
        self.value_range = value_range
        self.names = estimator.names
        self.separable = estimator.separable
        self._problems: dict[Index, Problem] = {}
        # Shares that carry this token are categories of the same variable in the same domain.
        self._variable_token = object()

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_problems": {}, "_problem_solver": None}

    @classmethod
    def of(cls, sample: Sample, variables: Variables, wanted: Mask | bool = True) -> "Analysis":
        """Set up the analysis of the `variables` on each sample. One that is not `wanted` counts as invalid."""
        rows, finite = variables.rows(sample)
        return cls(sample, variables.estimator, rows, finite & wanted, variables.value_range_in(sample))

    @classmethod
    def of_domains(cls, whole: Sample, variables: Variables, members: Sequence[Ints] | None) -> "Analysis":
        """Set up the analysis of some domains of one sample, as a batch with a sample for each domain.

        `members` lists the rows that count in each domain. None stands for the one domain that `variables` marks.
        """
        sample = whole if members is None else whole.domain_layout.samples(members)
        origin = sample.origin
        if origin is not None:
            # Each domain keeps its own rows only.
            return cls.of(sample, variables.arranged(lambda array: array.take(origin.rows, axis=-1)))
        if members is not None:
            # A single domain keeps every row of the sample, so its rows are marked instead.
            inside = np.bincount(members[0], minlength=whole.rows) > 0
            variables = dataclasses.replace(variables, counted=inside, inside=inside)
        return cls.of(sample, variables.arranged(lambda array: array[..., None, :]))

    @functools.cached_property
    def support(self) -> DomainSupport:
        """The units that the domain occupies in each sample, with its df and its status."""
        sample = self.sample
        inside = self.rows.inside[:, : sample.rows]
        units_with_rows = sample.units_with_rows(inside)

        # An estimand that needs the whole population gives weight to rows outside the domain too.
        has_weight = self.rows.weight[:, : sample.rows] != 0
        reached_units = units_with_rows
        if any_or_traced(has_weight != inside):
            reached_units = sample.units_with_rows(has_weight)
        return DomainSupport.of(sample, units_with_rows, reached_units, self.finite, sample.footprints(inside))

    # The first step: solve the estimating equations.

    def solve(self) -> Sequence[Problem]:
        """Solve the estimating equations on every sample. The solutions are kept, so a second call is free."""
        return [self.problem(key) for key in self.part_keys]

    def problem(self, index: Index) -> Problem:
        """Return the solved problem of these parameters."""
        if index not in self._problems:
            self._problems[index] = self._solve_problem(index)
        return self._problems[index]

    def _solve_problem(self, index: Index) -> Problem:
        if self._problem_solver is None:
            self._problem_solver = self.estimator.problems(self.rows)
        return self._problem_solver(index)

    # The second step: turn each solution into a likelihood.

    def build_likelihoods(self) -> Sequence[Likelihood]:
        """Turn the solutions into likelihoods, which by default means a jackknife column for each parameter.

        They are kept as `parts`, which calls `_build` for each.
        """
        return self.parts

    def _build(self, index: Index) -> Likelihood:
        """Choose between the likelihood of the jackknife's columns and that of the equations themselves."""
        if not self.support.mode.uses_columns:
            return self._likelihood_of_equations(self.problem(index))
        if self.separable and len(index) > 1:
            return self._likelihood_of_several(index)

        # See rule 7 of "The default" in docs/method.md. A poverty rate is not smooth, but has a proportion's rule.
        problem = self.problem(index)
        has_spare_equations = problem.components > problem.size
        if has_spare_equations or (problem.nonsmooth and problem.binary is None):
            return self._likelihood_of_equations(problem)
        return self._likelihood_of_columns(index, problem)

    def _likelihood_of_columns(self, index: Index, problem: Problem) -> Likelihood:
        """Build the default likelihood, on one jackknife column for each parameter."""
        influence = self._jackknife_influence(index)
        linear_estimator = self._linear_estimator(index)
        if linear_estimator and linear_estimator.categories and linear_estimator.kind == "mean":
            share_of = ShareOf(self._variable_token, position=index[0], category_count=len(self.names))
            influence = dataclasses.replace(influence, categories=(share_of,))

        # A model's range is no box, so its likelihood has to test each point.
        in_range = range_rule(problem, self.sample.padded_rows)
        if in_range is not None:
            return ColumnLikelihood(influence, in_range, problem.to_parameters)

        may_divide_by_zero = self._denominator_may_be_zero(problem)
        if any_on_host(may_divide_by_zero):
            return Either(ColumnLikelihood(influence), self._likelihood_of_equations(problem), may_divide_by_zero)

        # Means, totals, proportions and nearly all ratios end here.
        return column_likelihood(influence.left_to_host(may_divide_by_zero))

    def _jackknife_influence(self, index: Index) -> Influence:
        """Make the linearised and the jackknife's columns of these parameters."""
        problem = self.problem(index)

        refit: Refit | None = None
        if not (problem.nonsmooth or self.estimator.resists_refitting):
            refit = functools.partial(self._replicate_changes, index)

        variable_limits = Limits()
        if self.value_range is not None:
            linear_estimator = self._linear_estimator(index)
            if linear_estimator is not None:
                variable_limits = self.value_range.limits(linear_estimator)
        return influence_of(problem, self.rows, self.support, refit, variable_limits)

    def _estimator_of(self, index: Index) -> Estimator:
        return self.estimator.select(index) if self.separable else self.estimator

    def _linear_estimator(self, index: Index) -> LinearEstimator | None:
        """Return the estimator of these parameters, less any response model, if they are means, totals or ratios."""
        estimator = self._estimator_of(index).without_response
        return estimator if isinstance(estimator, LinearEstimator) else None

    def _replicate_changes(self, index: Index, replicates: Replicates) -> Floats:
        """Refit these parameters under each replicate, and return their changes as (samples, replicates, p)."""
        problem = self.problem(index)
        if problem.refit is not None:
            return problem.refit(replicates) @ problem.to_parameters.mT
        estimates = [
            self._estimator_of(index).reweighted(self.rows, pad(weights, self.sample.padded_rows))
            for weights in replicates.few_at_a_time(self.rows.values.size)
        ]
        return (xp.concatenate(estimates) - problem.estimate)[None]

    def _denominator_may_be_zero(self, problem: Problem) -> Mask:
        """Find the samples in which a ratio's denominator takes both signs and does not differ clearly from zero.

        The ratio's interval may then be infinite. No single column shows that, and the equation does.
        """
        x = problem.denominator
        if x is None:
            return np.zeros(len(problem.estimate), bool)
        weight = self.rows.weight if problem.adjusted_weight is None else problem.adjusted_weight
        column = self.sample.totals(weight, x[:, None]).columns[:, 0]
        variance = xp.vecdot(self.support.pool.units.share * column, column)
        total = xp.vecdot(weight, x)
        is_near_zero = total**2 < Level(_DENOMINATOR_LEVEL).threshold(self.support.df) * variance
        return is_near_zero & (x.min(axis=-1) < 0) & (x.max(axis=-1) > 0)

    def _likelihood_of_equations(self, problem: Problem) -> ProfileLikelihood:
        """Build the profile likelihood of the estimating equations, in the class that suits their form."""
        model = build_model(self.support, self.rows.weight, problem)
        likelihood_class: type[ProfileLikelihood]
        if problem.limits is not None and has_fixed_column(model):
            likelihood_class = FixedColumnLikelihood
        elif len(problem.quantiles) == 1 and problem.size == 1:
            likelihood_class = PlainQuantileLikelihood
        elif len(problem.quantiles) == 1:
            likelihood_class = QuantileLikelihood
        elif len(problem.quantiles) == problem.size:
            likelihood_class = JointQuantileLikelihood
        elif problem.nonsmooth:
            likelihood_class = NonSmoothLikelihood
        else:
            likelihood_class = SmoothLikelihood
        return likelihood_class(model, problem, self.support, self.rows.weight)

    def _likelihood_of_several(self, index: Index) -> Likelihood:
        """Build the default likelihood of several separable parameters together.

        It rests on their columns, except in the samples in which one of them needs its equation. See "Several
        parameters together" in docs/method.md.
        """
        marginals = self.marginals(index)
        needs_equations = functools.reduce(operator.or_, (likelihood.uses_equations for likelihood, _ in marginals))
        if not any_or_traced(needs_equations):
            return likelihood_of_set(self.influence(index), marginals)
        if any_or_traced(~needs_equations):
            of_columns = likelihood_of_set(self.influence(index), marginals)
            return Either(of_columns, self._likelihood_of_equations(self.problem(index)), needs_equations)
        return self._joint_search_unless_far(index, marginals)

    def _joint_search_unless_far(self, index: Index, marginals: Sequence[Marginal]) -> Likelihood:
        """Build the joint equations' likelihood, or the signed roots' where a quantile may lie beyond the sample."""
        chances = [likelihood.miss_chances for likelihood, _ in marginals if likelihood.miss_chances is not None]
        if not chances:
            return self._likelihood_of_equations(self.problem(index))
        is_far = xp.concatenate(chances, axis=1).max(axis=1) > _FAR_QUANTILE_CHANCE
        if not needs_branch("far quantile", is_far):
            return self._likelihood_of_equations(self.problem(index))

        signed_roots = SignedRootLikelihood(self.influence(index), marginals)
        if not needs_branch("no far quantile", ~is_far):
            return signed_roots
        return Either(self._likelihood_of_equations(self.problem(index)), signed_roots, is_far)

    # What a fit reports.

    @property
    def tests_zero(self) -> bool:  # type: ignore[override]
        return self.estimator.tests_zero

    @property
    def description(self) -> str:
        return self.estimator.description

    @property
    def table_rows(self) -> Ints:
        """The positions in the table of a single fit's rows."""
        domain_rows = np.flatnonzero(self.rows.inside[0])
        origin = self.sample.origin
        return domain_rows if origin is None else origin.rows[0, domain_rows]

    def used_rows(self) -> Iterator[Ints]:
        yield self.table_rows

    @property
    def reason(self) -> str:
        """Why the first sample has no estimate, if that is a fault in the request, and else an empty string."""
        return max(self.problem(key).reason for key in self.part_keys)

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings of the formula, the likelihoods and the estimator, each once."""
        notes = [] if self.estimator.terms is None else list(self.estimator.terms.notes)
        notes += [note for part in self.parts for note in part.notes]

        likelihood = self.parts[0]
        is_one_sound_model = not self.separable and len(likelihood.status) == 1 and not likelihood.status.any()
        if is_one_sound_model and likelihood.has_rigid_combination:
            notes.append(_RIGID_COMBINATION_NOTE)

        # Replicates refit the estimate, and so do not rest on its derivative.
        linearisation_notes = self.problem(self.part_keys[0]).linearisation_notes
        if linearisation_notes and self.sample.knows_units:
            notes += linearisation_notes()

        notes += [caution.note for caution in self.cautions if caution.samples.any()]
        return tuple(dict.fromkeys(notes))

    @property
    def cautions(self) -> list[Caution]:
        """The estimator's warnings that need no solution, each with the samples to which it applies."""
        if not self.support.mode.has_sparse_data_rules:
            return []
        caution = self.estimator.caution(self.rows, self.support.units_with_rows.sum(axis=-1))
        if caution is None:
            return []
        return [Caution(caution.samples & (self.support.status == Status.CONVERGED), caution.note)]

    @property
    def design_effect(self) -> PerParameter:
        """The variance over that of a simple random sample with replacement. Only means, totals and ratios have one."""
        effect = super().design_effect
        if isinstance(self.estimator, LinearEstimator):
            row_count = self.rows.inside.sum(axis=-1)
            for j in self.all_parameters:
                simple_variance = self._simple_random_variance(self.problem((j,)), row_count)
                effect[:, j] = self.parts[j].se[:, 0] ** 2 / xp.where(simple_variance > 0, simple_variance, np.nan)
        return effect

    def _simple_random_variance(self, problem: Problem, row_count: Ints) -> PerSample:
        """Estimate one parameter's variance under simple random sampling, with replacement, of n = `row_count` rows.

        It is Σ w × Σ w (g − ḡ)² / (n − 1), over the squared derivative of Ĝ in the parameter.
        """
        weight = self.rows.weight
        total_weight = weight.sum(axis=-1)
        scores = scores_of(problem, weight)
        g = scores.values[:, 0]

        centred = g - divide(xp.vecdot(g, weight), total_weight)[:, None]
        squares = xp.vecdot(centred**2, weight)
        squares = squares * (squares > _CONSTANT_SQUARES * xp.vecdot(g**2, weight))
        return divide(
            squares * total_weight * problem.to_parameters[:, 0, 0] ** 2,
            (row_count - 1) * scores.jacobian[:, 0, 0] ** 2,
        )

    # The same estimator under other weights.

    def on_sample(self, sample: Sample) -> "Analysis":
        weight = pad(sample.weight, sample.padded_rows) * (self.rows.weight != 0)
        return Analysis(sample, self.estimator, self.rows._replace(weight=weight), self.finite, self.value_range)

    def reweighted(self, sample: int, weights: Floats) -> Floats:
        sample_rows = Rows(*(pick_lanes(array, sample)[None] for array in self.rows))
        return self.estimator.reweighted(sample_rows, weights * (sample_rows.weight != 0))
