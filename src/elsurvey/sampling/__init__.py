"""Samplers: each draws one `Design` from a population, or many samples for `simulate`."""

from elsurvey.sampling.base import Sampler
from elsurvey.sampling.chao import Chao
from elsurvey.sampling.conditional_poisson import ConditionalPoisson
from elsurvey.sampling.custom import Custom, Given
from elsurvey.sampling.pareto import Pareto
from elsurvey.sampling.poisson import Poisson
from elsurvey.sampling.proportional import inclusion_probabilities
from elsurvey.sampling.rhc import RHC
from elsurvey.sampling.sampford import Sampford
from elsurvey.sampling.simple import Simple
from elsurvey.sampling.systematic import Systematic
from elsurvey.sampling.two_stage import TwoStage
from elsurvey.sampling.with_replacement import WithReplacement

__all__ = [
    "RHC",
    "Chao",
    "ConditionalPoisson",
    "Custom",
    "Given",
    "Pareto",
    "Poisson",
    "Sampford",
    "Sampler",
    "Simple",
    "Systematic",
    "TwoStage",
    "WithReplacement",
    "inclusion_probabilities",
]
