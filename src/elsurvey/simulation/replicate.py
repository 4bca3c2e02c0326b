"""A replicate, from the rows that were drawn to its design and columns. A kernel traces it, or the host runs it."""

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
from elsurvey.simulation.margins import Margins
from elsurvey.simulation.own import Seeds
from elsurvey.simulation.source import Drawn, Source
from elsurvey.tables.table import Table


class Replications(NamedTuple):
    """What all targets and methods share."""

    sample: Sample
    drawn: Drawn
    population: Drawn
    sound: Mask  # no solve is spent on the others
    seeds: Seeds


@pytree
class Recipe:
    """All that a replicate's sample depends on but its seed."""

    declaration: Declaration
    source: Source
    margins: Margins
    small_sample: SmallSample = static()
    fpc: bool = static()
    stages: int = static()  # 2 if a two-stage sample declares its second stage, and 1 if only its first
    lonely: str = static()

    def declared(self, picks: Picks) -> Sample:
        return self.declaration.sample(
            picks, small_sample=self.small_sample, fpc=self.fpc, lonely=self.lonely, stages=self.stages
        )

    def replications(self, picks: Picks, wanted: Mask, seeds: Seeds) -> Replications:
        population = self.source.population(seeds)
        drawn, sound = self.source.sample(population, picks, seeds), wanted & picks.get("complete", True)
        sample = dataclasses.replace(self.declared(picks), is_padded=not is_traced(drawn.rows))
        if self.margins.listed:
            margins, complete = self.margins.on(drawn, population)
            sample, sound = (
                calibrate_to(sample, margins, self.margins.distance, self.margins.known_size),
                sound & complete,
            )
        return Replications(sample, drawn, population, sound, seeds)

    def design(self, plan: Plan, picks: Picks, replicate: Replications, catalogue: Catalogue) -> Design:
        """Of a single replicate on the host, without its padding."""
        drawn, margins = replicate.drawn, self.margins
        if drawn.design is None or not (replicate.sound & replicate.sample.valid).all():
            raise ElsurveyError("The sample is invalid.")
        real = drawn.design.weight[0] > 0
        rows = catalogue.frame(drawn.rows[0, real], [None if own is None else own[0, real] for own in drawn.columns])
        declared = self.declared(plan.real({name: own for name, own in picks.items() if np.ndim(own) > 1}))
        design = Design._of(Table(rows, copy=False), declared, "drawn in a study")
        if margins.listed:
            listed = [
                dataclasses.replace(own, values=own.values[:, real])
                for own in margins.on(drawn, replicate.population)[0]
            ]
            design._margins, design._distance = tuple(listed), margins.distance
            design._sample = calibrate_to(declared, listed, margins.distance, margins.known_size)
        return design
