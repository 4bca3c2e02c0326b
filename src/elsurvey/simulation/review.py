"""Some replicates of a finished study, drawn again on the host so that a single fit's code can speak of them.

See `api.review`. Nothing here is stored, so a study that is read from a checkpoint warns as it did at first.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from elsurvey.api import review
from elsurvey.engine.arrays import Ints, Mask
from elsurvey.errors import ElsurveyError
from elsurvey.estimands.base import Caution
from elsurvey.estimands.variables import Variables, read_variables, refuse_missing
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.sampling.declaration import Picks
from elsurvey.sampling.plan import Plan
from elsurvey.simulation.catalogue import Catalogue
from elsurvey.simulation.jobs import draw_single, needs_setting_apart
from elsurvey.simulation.parameters import row_domain
from elsurvey.simulation.readings import PopulationReading, ReplicateReading
from elsurvey.simulation.replicate import PreparedSamples
from elsurvey.simulation.study import Study, Work
from elsurvey.simulation.subjects import Subject
from elsurvey.simulation.user_functions import Seeds
from elsurvey.tables.table import Table

# Drawing is slow on the host, so at most this many replicates are screened, and fewer if they go one at a time.
_MOST_SCREENED = 200
_MOST_SCREENED_SINGLY = 40


@dataclass(frozen=True, eq=False)
class Review:
    """A study, with what is needed to read its replicates as `Design.fit` would. There is a subject for each target."""

    study: Study
    catalogue: Catalogue
    subjects: list[Subject]
    missing: str
    response: str | None

    def warn_of_cautions(self, replications: int) -> None:
        """Give the warnings that fits of the replicates would give. A study of only users' methods makes no fits."""
        study = self.study
        if not study.labels_of_kind(str):
            return
        review.warn_of_cautions(
            [target.reading.estimator for target in study.targets],
            self._pose,
            count=replications,
            screened=self._screened_count(),
            noun="replicate",
            models_response=self.response is not None,
        )

    def _screened_count(self) -> int:
        """Return how many replicates to screen, which is none if nothing could come of it."""
        study = self.study
        may_find_caution = (
            self.response is not None
            or any(review.may_give_caution(target.reading.estimator) for target in study.targets)
            or any(map(self._note_on_dropped_rows, range(len(study.targets))))
        )
        if not may_find_caution:
            return 0
        plan = study.draws.plan
        affordable = review.most_screened(study.numbers_per_sample(plan.rows) + plan.numbers_per_draw)
        return min(affordable, _MOST_SCREENED_SINGLY if self._goes_singly else _MOST_SCREENED)

    @property
    def _goes_singly(self) -> bool:
        return self.study.goes_singly(Work(targets=tuple(range(len(self.study.targets)))))

    def _prepare(self, plan: Plan, picks: Picks, numbers: Ints) -> PreparedSamples:
        recipe = dataclasses.replace(self.study.recipe, declaration=plan.declaration)
        return recipe.prepare(picks, np.ones(len(numbers), bool), Seeds(self.study.key, numbers.astype(np.uint32)))

    def _prepare_single(self, replicate: int) -> PreparedSamples:
        """Draw and prepare one replicate, or refuse it as `Sampler.draw` or `Design.calibrate` would."""
        number = np.array([replicate])
        plan, picks = draw_single(self.study, self.study.draws, number)
        plan.without_padding({name: pick for name, pick in picks.items() if np.ndim(pick) > 1})  # which may refuse it
        samples = self._prepare(plan, picks, number)
        if not samples.usable.all():
            raise ElsurveyError("A calibration variable is missing or infinite. It must be known in every drawn row.")
        return samples

    def _pose(self, numbers: Ints) -> Iterator[review.Posed]:
        """Pose every target on these replicates: together where that can be done, and else one by one."""
        study = self.study
        if len(numbers) > 1 and not self._goes_singly:
            picks = study.draws.picks(numbers)
            samples = self._prepare(study.draws.plan, picks, numbers)
            yield from self._pose_targets(samples, numbers)
            numbers = numbers[np.broadcast_to(needs_setting_apart(study, picks, samples), numbers.shape)]

        for replicate in numbers.tolist():
            with contextlib.suppress(ElsurveyError):  # the warning of its failure gives the cause
                yield from self._pose_targets(self._prepare_single(replicate), np.array([replicate]))

    def _pose_targets(self, samples: PreparedSamples, numbers: Ints) -> Iterator[review.Posed]:
        for number, target in enumerate(self.study.targets):
            try:
                variables = target.reading.variables(samples.drawn)
            except ElsurveyError:
                continue
            cautions = []
            if note := self._note_on_dropped_rows(number):
                cautions.append(Caution(self._drops_rows(number, samples, variables), note))
            analysis = Analysis.of(samples.design, variables, samples.usable)
            yield review.Posed(numbers, analysis, self.subjects[number].label, cautions)

    def _note_on_dropped_rows(self, target: int) -> str:
        """Return a target's warning about incomplete rows, if a traced reading drops them and so cannot give it."""
        is_traced_reading = isinstance(self.study.targets[target].reading, ReplicateReading)
        if is_traced_reading and self.missing == "drop" and self.response is None:
            return self.subjects[target].estimand.note_on_dropped_rows()
        return ""

    def _drops_rows(self, target: int, samples: PreparedSamples, variables: Variables) -> Mask:
        """Mark the samples that lack a value of the target in some row of its domain."""
        domain = row_domain(self.catalogue, self.subjects[target].domain.conditions)
        inside, _ = domain.membership(samples.drawn.columns)
        is_dropped = np.isnan(variables.values).any(axis=0) & inside & (samples.design.weight > 0)
        return is_dropped.any(axis=-1)

    def cause(self, replicate: int, target: int) -> str:
        """Fit one target in one replicate. Return or raise the cause of its failure, or return "" if none is known."""
        samples = self._prepare_single(replicate)
        reading = self.study.targets[target].reading
        analysis = Analysis.of(samples.design, reading.variables(samples.drawn))
        if not analysis.finite.all() and not isinstance(reading, PopulationReading):
            self._refuse_faulty_values(samples, self.subjects[target])
        return review.cause_in(analysis)

    def _refuse_faulty_values(self, samples: PreparedSamples, subject: Subject) -> None:
        """Read one replicate's table as `Design.fit` does, which refuses missing and infinite values by name."""
        drawn = samples.drawn
        columns = drawn.columns_of_single()
        table = Table(self.catalogue.frame(drawn.rows[0], columns), copy=False)
        has_weight = samples.design.weight[0] > 0
        inside, undecided = row_domain(self.catalogue, subject.domain.conditions).membership(columns)
        refuse_missing("The domain", int((undecided & has_weight).sum()), self.missing)
        domain = inside & has_weight
        read_variables(subject.estimand, table, has_weight, domain, self.missing, self.response, strict=True)
