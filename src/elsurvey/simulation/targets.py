"""One estimand in one domain: what each method finds for it on a replicate. It is traceable."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from elsurvey.designs.stratified import stratified_sample
from elsurvey.designs.structure import Checks, Structure
from elsurvey.engine.arrays import Floats, Mask, PerParameter, pytree, static
from elsurvey.engine.lanes import any_on_host, tree_where
from elsurvey.engine.namespace import is_traced, xp
from elsurvey.engine.status import Status
from elsurvey.estimands.variables import Variables
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.likelihoods.hypotheses import Tests, likelihood_tests, marginal_tests, wald_tests
from elsurvey.methods import intervals
from elsurvey.methods.base import Intervals, Request
from elsurvey.simulation.replicate import Replications

JOINT_METHODS = ("el", "wald")


class Result(NamedTuple):
    """Of one method, on each sample."""

    intervals: Intervals
    se: PerParameter
    joint: Tests | None = None  # of the whole truth
    null: Tests | None = None


class Findings(NamedTuple):
    results: list[Result]
    truth: PerParameter | None  # if each replicate has its own

    @property
    def is_unfinished(self) -> Mask:
        parts = [own for result in self.results for own in (result.intervals, result.joint, result.null)]
        masks = [own.is_unfinished for own in parts if own is not None]
        masks += [] if self.truth is None else [xp.any(xp.isnan(self.truth), axis=1)]
        return xp.any(xp.stack(masks), axis=0)


def census(variables: Variables) -> Analysis:
    """Of whole populations, for arranged variables."""
    sample = stratified_sample(Structure(variables.values.shape[-1], None, None, Checks()), None, None)
    return Analysis.of(dataclasses.replace(sample, is_padded=not is_traced(variables.values)), variables)


def value_of(analysis: Analysis) -> PerParameter:
    """NaN where there is none. The problem has it, unless it is over-identified or has failed."""
    problems = [analysis.problem(key) for key in analysis.part_keys]
    if any(own.components > own.size for own in problems):
        return analysis.estimate
    failed = (analysis.support.status >= Status.NOT_CONVERGED) | (sum(own.status for own in problems) > 0)
    if any_on_host(failed):
        return analysis.estimate
    return xp.where(failed[:, None], np.nan, xp.concatenate([own.estimate for own in problems], axis=1))


@pytree
class Target:
    reading: Any  # of the sample: `PopulationReading`, `ReplicateReading` or `ReadOnHost`
    census: Any  # one of the population, if each replicate has its own truth
    truth: Floats  # NaN where it is each replicate's own
    null: Floats | None  # a row of values for each parameter that is tested
    tested: tuple[int, ...] = static()

    @property
    def is_long(self) -> bool:
        """Whether its kernel takes many seconds to compile."""
        estimator = self.reading.estimator
        return len(self.truth) > 1 or estimator.without_response is not estimator

    def for_rows(self, rows: int, size: int) -> "Target":
        return dataclasses.replace(
            self, reading=self.reading.for_rows(rows), census=self.census and self.census.for_rows(size)
        )

    def read(self, replicates: Replications) -> tuple[Variables, Variables | None]:
        """Of the sample and of the population."""
        return self.reading.variables(replicates.drawn), self.census and self.census.variables(replicates.population)

    def findings(
        self, replicates: Replications, read: tuple[Variables, Any], methods: tuple[str, ...], request: Request
    ) -> Findings:
        (variables, everyone), sound = read, replicates.sound
        own = None if everyone is None else xp.where(xp.isnan(self.truth), value_of(census(everyone)), self.truth)
        truth = xp.broadcast_to(self.truth if own is None else own, (len(sound), len(self.truth)))

        def results(variables: Variables, wanted: Mask) -> list[Result]:
            analysis = Analysis.of(replicates.sample, variables, wanted)
            return [self._result(analysis, method, request, truth) for method in methods]

        found = results(variables, sound)
        if variables.response is not None and not is_traced(variables.response):
            absent = (variables.response[0] != 1) & variables.modelled & (replicates.sample.weight != 0)
            if (complete := ~absent.any(axis=1) & sound).any():  # as in a single fit, there is then no model
                inner = variables.estimator.without_response
                plain = dataclasses.replace(variables, estimator=inner, response=None, modelled=None)
                found = tree_where(complete, results(plain, complete), found)
        return Findings(found, own)

    def _result(self, analysis: Analysis, method: str, request: Request, truth: PerParameter) -> Result:
        found, joint = intervals(analysis, method, request), None
        if len(self.truth) > 1 and method in JOINT_METHODS:
            joint = (
                likelihood_tests(analysis, analysis.all_parameters, truth)
                if method == "el"
                else wald_tests(analysis, truth)
            )
        null = marginal_tests(analysis, self.tested, self.null) if method == "el" and self.null is not None else None
        se = (analysis.linearised if method in ("wald", "bootstrap") else analysis).se
        return Result(found, se, joint, null)
