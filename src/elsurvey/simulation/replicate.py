"""A replicate, from the rows that were drawn to its design and columns. A kernel traces it, or the host runs it.

A *plan* is a sampler that has been matched to a population. *Picks* are the drawn rows, as a dict of arrays such as
"index" and "weight".
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from elsurvey.api.design import Design
from elsurvey.designs.calibration import calibrate_to
from elsurvey.designs.modes import SmallSample
from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Mask, pytree, static
from elsurvey.engine.namespace import is_traced
from elsurvey.errors import ElsurveyError
from elsurvey.sampling.declaration import Declaration, Picks
from elsurvey.sampling.plan import Plan
from elsurvey.simulation.catalogue import Catalogue
from elsurvey.simulation.margins import StudyMargins
from elsurvey.simulation.source import ColumnSource, ReplicateRows
from elsurvey.simulation.user_functions import Seeds
from elsurvey.tables.table import Table


class PreparedSamples(NamedTuple):
    """The samples of some replicates, ready for analysis. All the targets and methods share them."""

    design: Sample  # after any calibration
    drawn: ReplicateRows  # the sampled rows, after any alteration
    population: ReplicateRows
    usable: Mask  # the samples that are wanted, wholly drawn and lack no margin's value; no solve is spent on others
    seeds: Seeds


@pytree
class Recipe:
    """How drawn rows become a sample to analyse: all that it depends on besides the picks and the seeds."""

    declaration: Declaration
    source: ColumnSource
    margins: StudyMargins
    small_sample: SmallSample = static()
    fpc: bool = static()
    stages: int = static()  # 2 if a two-stage sample declares its second stage, and 1 if only its first
    lonely: str = static()

    @property
    def is_calibrated(self) -> bool:
        return bool(self.margins.listed)

    def declare(self, picks: Picks) -> Sample:
        """Return the design of the samples with these picks, before any calibration."""
        return self.declaration.sample(
            picks, small_sample=self.small_sample, fpc=self.fpc, lonely=self.lonely, stages=self.stages
        )

    def prepare(self, picks: Picks, wanted: Mask, seeds: Seeds) -> PreparedSamples:
        """Generate the populations, take and alter the picked rows, declare their design, and calibrate it."""
        population = self.source.population(seeds)
        drawn = self.source.sample(population, picks, seeds)
        usable = wanted & picks.get("complete", True)
        design = dataclasses.replace(self.declare(picks), is_padded=not is_traced(drawn.rows))

        if self.is_calibrated:
            margins, lacks_no_value = self.margins.of_samples(drawn, population)
            design = calibrate_to(design, margins, self.margins.distance, self.margins.known_size)
            usable = usable & lacks_no_value
        return PreparedSamples(design, drawn, population, usable, seeds)

    def design_for_user(self, plan: Plan, picks: Picks, sample: PreparedSamples, catalogue: Catalogue) -> Design:
        """Return a single replicate, without its padding, as the `Design` that an `on_host` method takes.

        An invalid sample is refused.
        """
        drawn = sample.drawn
        if drawn.design is None or not (sample.usable & sample.design.valid).all():
            raise ElsurveyError("The sample is invalid.")

        is_real = drawn.design.weight[0] > 0
        frame = catalogue.frame(drawn.rows[0, is_real], drawn.columns_of_single(is_real))
        picks_by_row = {name: pick for name, pick in picks.items() if np.ndim(pick) > 1}  # all but "complete"
        uncalibrated = self.declare(plan.without_padding(picks_by_row))
        design = Design._from_sample(Table(frame, copy=False), uncalibrated, "drawn in a study")

        if self.is_calibrated:
            padded_margins, _ = self.margins.of_samples(drawn, sample.population)
            margins = [dataclasses.replace(margin, values=margin.values[:, is_real]) for margin in padded_margins]
            design._margins = tuple(margins)
            design._distance = self.margins.distance
            design._sample = calibrate_to(uncalibrated, margins, self.margins.distance, self.margins.known_size)
        return design
