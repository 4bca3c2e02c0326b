"""One estimand in one domain, and what each built-in method gives for it on a replicate. All of it can be traced."""

import dataclasses
from typing import NamedTuple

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
from elsurvey.simulation.readings import HostReading, PopulationReading, Reading
from elsurvey.simulation.replicate import PreparedSamples

# The methods that also have a joint region for several parameters.
JOINT_METHODS = ("el", "wald")


class MethodResult(NamedTuple):
    """What one method gives on each of some samples."""

    intervals: Intervals
    se: PerParameter
    joint_test: Tests | None = None  # that all the target's parameters have their true values
    null_tests: Tests | None = None  # of each tested parameter at each null value: (samples, tested, values)


class TargetResults(NamedTuple):
    """What some built-in methods give for one target, on each of some samples."""

    by_method: list[MethodResult]
    truth: PerParameter | None  # if each replicate has its own

    @property
    def is_unfinished(self) -> Mask:
        """The samples in which a kernel has left an interval, a test or the truth for the host to finish."""
        masks = []
        for result in self.by_method:
            masks.append(result.intervals.is_unfinished)
            for tests in (result.joint_test, result.null_tests):
                if tests is not None:
                    masks.append(tests.is_unfinished)
        if self.truth is not None:
            masks.append(xp.any(xp.isnan(self.truth), axis=1))
        return xp.any(xp.stack(masks), axis=0)


class TargetVariables(NamedTuple):
    """A target's variables in some replicates."""

    of_sample: Variables
    of_population: Variables | None  # if each replicate has its own truth


def census_analysis(variables: Variables) -> Analysis:
    """Pose the estimand on whole populations, with equal weights. The variables' last axes are population and row."""
    structure = Structure(variables.values.shape[-1], None, None, Checks())  # with no strata and no clusters
    census = stratified_sample(structure, None, None)
    return Analysis.of(dataclasses.replace(census, is_padded=not is_traced(variables.values)), variables)


def census_value(analysis: Analysis) -> PerParameter:
    """Return the parameters' values in each population of a census, with NaN where there is none.

    The solved problems hold these values, with no need of a likelihood. The analysis's full estimate is used only if a
    problem has more equations than coordinates, or if one has failed on the host.
    """
    problems = [analysis.problem(key) for key in analysis.part_keys]
    if any(problem.components > problem.size for problem in problems):
        return analysis.estimate
    failed = (analysis.support.status >= Status.NOT_CONVERGED) | (sum(problem.status for problem in problems) > 0)
    if any_on_host(failed):
        return analysis.estimate
    return xp.where(failed[:, None], np.nan, xp.concatenate([problem.estimate for problem in problems], axis=1))


def _for_kernel(reading: Reading, rows: int) -> Reading:
    """Return a reading as a kernel takes it, for this many rows. No kernel takes a `HostReading`."""
    assert not isinstance(reading, HostReading)
    return reading.for_rows(rows)


@pytree
class Target:
    """One estimand in one domain: how its variables are read, and the values that its parameters are compared with."""

    reading: Reading  # of each sample
    census_reading: Reading | None  # of each generated population, if the truth must be found there
    truth: Floats  # for each parameter; NaN where it is that of each replicate's population
    null: Floats | None  # a row of null values for each parameter in `tested`
    tested: tuple[int, ...] = static()  # the parameters that have null values, numbered within the target

    @property
    def truth_varies(self) -> bool:
        """Whether the truth must be found in each replicate's population."""
        return self.census_reading is not None

    @property
    def is_read_on_host(self) -> bool:
        return isinstance(self.reading, HostReading) or isinstance(self.census_reading, HostReading)

    @property
    def is_traceable(self) -> bool:
        """Whether a kernel can both read the target's variables and solve for its estimate."""
        return not self.is_read_on_host and self.reading.estimator.traceable

    @property
    def is_slow_to_compile(self) -> bool:
        """Whether its kernel takes many seconds to compile, as with several parameters or a model of non-response."""
        estimator = self.reading.estimator
        return len(self.truth) > 1 or estimator.without_response is not estimator

    @property
    def column_count(self) -> int:
        """About how many values the estimand has in each row."""
        if isinstance(self.reading, PopulationReading):
            return len(self.reading.population_variables.values)
        return len(self.reading.estimator.names)

    def for_kernel(self, sample_rows: int, population_rows: int) -> "Target":
        """Return a traceable target as a kernel takes it, for samples and populations of these lengths."""
        reading = _for_kernel(self.reading, sample_rows)
        census_reading = None
        if self.census_reading is not None:
            census_reading = _for_kernel(self.census_reading, population_rows)
        return dataclasses.replace(self, reading=reading, census_reading=census_reading)

    def read(self, samples: PreparedSamples) -> TargetVariables:
        """Read the estimand's variables from each sample, and from each population if the truth varies."""
        of_sample = self.reading.variables(samples.drawn)
        if self.census_reading is None:
            return TargetVariables(of_sample, None)
        return TargetVariables(of_sample, self.census_reading.variables(samples.population))

    def results(
        self, samples: PreparedSamples, variables: TargetVariables, methods: tuple[str, ...], request: Request
    ) -> TargetResults:
        """Run the built-in methods with these names on each sample, and find each replicate's truth if that varies."""
        truth = self.truth
        if variables.of_population is not None:
            is_unknown = xp.isnan(self.truth)
            truth = xp.where(is_unknown, census_value(census_analysis(variables.of_population)), self.truth)
        truth_by_sample = xp.broadcast_to(truth, (len(samples.usable), len(self.truth)))

        def run_methods(sample_variables: Variables, wanted: Mask) -> list[MethodResult]:
            analysis = Analysis.of(samples.design, sample_variables, wanted)
            return [self._method_result(analysis, method, request, truth_by_sample) for method in methods]

        of_sample = variables.of_sample
        by_method = run_methods(of_sample, samples.usable)

        # As in a single fit, a sample in which every unit responded has no model of non-response. A kernel leaves such
        # a sample to the host.
        if of_sample.response is not None and not is_traced(of_sample.response):
            assert of_sample.modelled is not None
            is_nonrespondent = (of_sample.response[0] != 1) & of_sample.modelled & (samples.design.weight != 0)
            all_responded = ~is_nonrespondent.any(axis=1) & samples.usable
            if all_responded.any():
                estimator = of_sample.estimator.without_response
                without_model = dataclasses.replace(of_sample, estimator=estimator, response=None, modelled=None)
                by_method = tree_where(all_responded, run_methods(without_model, all_responded), by_method)
        return TargetResults(by_method, truth if self.truth_varies else None)

    def _method_result(self, analysis: Analysis, method: str, request: Request, truth: PerParameter) -> MethodResult:
        """Return one method's intervals and standard errors, with the tests that the method has."""
        method_intervals = intervals(analysis, method, request)

        joint_test = None
        if len(self.truth) > 1:
            if method == "el":
                joint_test = likelihood_tests(analysis, analysis.all_parameters, truth)
            elif method == "wald":
                joint_test = wald_tests(analysis, truth)

        null_tests = None
        if method == "el" and self.null is not None:
            null_tests = marginal_tests(analysis, self.tested, self.null)

        is_linearised = method in ("wald", "bootstrap")
        se = analysis.linearised.se if is_linearised else analysis.se
        return MethodResult(method_intervals, se, joint_test, null_tests)
