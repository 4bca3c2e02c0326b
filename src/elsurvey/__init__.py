"""Design-based empirical likelihood for complex surveys, on JAX."""

from elsurvey import datasets, engine, sampling
from elsurvey.api.batch import BatchFit, fit_batch
from elsurvey.api.design import Design
from elsurvey.api.domains import DomainFits
from elsurvey.api.fit import Fit
from elsurvey.api.joining import join
from elsurvey.api.pooling import pool
from elsurvey.api.region import Grid, Region
from elsurvey.api.reports import model_table
from elsurvey.api.testing import TestResult
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, ElsurveyWarning
from elsurvey.estimands.cox import cox
from elsurvey.estimands.equation import equation
from elsurvey.estimands.glm import glm
from elsurvey.estimands.inequality import gini, poverty_gap, quintile_ratio
from elsurvey.estimands.linear import mean, proportion, ratio, total
from elsurvey.estimands.lorenz import lorenz
from elsurvey.estimands.moments import correlation, variance
from elsurvey.estimands.multinomial import multinomial
from elsurvey.estimands.nonlinear import nonlinear
from elsurvey.estimands.ordinal import ordinal
from elsurvey.estimands.poverty import poverty_rate
from elsurvey.estimands.quantile import quantile
from elsurvey.estimands.robust import robust
from elsurvey.estimands.statistic import statistic
from elsurvey.estimands.survival import survival
from elsurvey.runtime.cache import enable_cache
from elsurvey.simulation.comparison import Comparison, compare
from elsurvey.simulation.results import Simulation
from elsurvey.simulation.simulate import simulate
from elsurvey.simulation.user_methods import on_host

__version__ = "0.4.0"

__all__ = [
    "BatchFit",
    "Comparison",
    "Design",
    "DomainFits",
    "ElsurveyError",
    "ElsurveyWarning",
    "Fit",
    "Grid",
    "Region",
    "Simulation",
    "Status",
    "TestResult",
    "compare",
    "correlation",
    "cox",
    "datasets",
    "enable_cache",
    "engine",
    "equation",
    "fit_batch",
    "gini",
    "glm",
    "join",
    "lorenz",
    "mean",
    "model_table",
    "multinomial",
    "nonlinear",
    "on_host",
    "ordinal",
    "pool",
    "poverty_gap",
    "poverty_rate",
    "proportion",
    "quantile",
    "quintile_ratio",
    "ratio",
    "robust",
    "sampling",
    "simulate",
    "statistic",
    "survival",
    "total",
    "variance",
]
