"""Poisson samples: units are drawn independently, so there is no sample-size column and no centring."""

import dataclasses

import numpy as np

from elsurvey.designs.modes import SmallSample
from elsurvey.designs.sample import Sample, assemble
from elsurvey.designs.stratified import CERTAIN
from elsurvey.designs.structure import Structure
from elsurvey.engine.arrays import PerRow, PerUnit
from elsurvey.engine.namespace import xp


def poisson_sample(
    structure: Structure, weight: PerRow, probability: PerUnit, *, small_sample: SmallSample = True
) -> Sample:
    """Make the `Sample` of a Poisson design, in which q = √(1 − π), s = 0 and a = 1.

    The arguments are checked already. A unit of probability 1 adds no variance, which also serves for padding.
    """
    sample = assemble(
        weight,
        unit=structure.unit,
        stratum=None,
        strata=1,
        q=xp.sqrt(xp.maximum(1 - probability, 0)),
        s=np.zeros((1, structure.count)),
        random=structure.exists & (probability < CERTAIN),
        valid=structure.checks.valid,
        small_sample=small_sample,
        unbiased=True,
    )
    return dataclasses.replace(sample, has_fixed_size=False)
