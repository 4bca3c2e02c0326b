"""A checkpoint tells estimands apart by their signatures: a new one's has every field, and a released one's stays."""

import enum
import functools
import json
from dataclasses import dataclass

import numpy as np
import pytest

import elsurvey as els
from elsurvey.estimands.base import Estimand
from elsurvey.estimands.categorical import CategoryModel, CategoryRegression
from elsurvey.estimands.inequality import Inequality
from elsurvey.estimands.linearised import Linearised, LinearisedEstimator, OfColumns
from elsurvey.tables.table import Table


@dataclass(frozen=True)
class PowerTotal(LinearisedEstimator):
    """Σ w y^power. Its parameter's name does not show the power."""

    power: object
    names = ("power_total",)

    def linearised(self, rows):
        powers = rows.values**self.power
        return Linearised(np.vecdot(powers, rows.weight[:, None]), powers)


@dataclass(frozen=True)
class OtherPowerTotal(PowerTotal):
    pass


class NotADataclass(LinearisedEstimator):
    names = ("power_total",)

    def __init__(self, power):
        self._power = power

    @functools.cached_property
    def squared(self):
        return self._power**2


@dataclass(frozen=True)
class FromScratch(Estimand):
    y: str
    power: float


@dataclass(frozen=True)
class ModelWithAnArgument(CategoryModel):
    power: float
    name = "new"


def stored(estimand):
    """The signature as a checkpoint reads it back."""
    return json.loads(json.dumps(estimand.signature(Table({"y": [1.0]}), np.ones((1, 1)))))


def test_a_study_with_another_argument_does_not_resume_the_checkpoint(people, tmp_path):
    def study(power):
        estimand = OfColumns(("y",), PowerTotal(power))
        return els.simulate(people, els.sampling.Simple(30), estimand, replications=5, checkpoint=tmp_path)

    first = study(2).replicates()
    assert study(2).replicates().equals(first)
    with pytest.raises(els.ElsurveyError, match="from a study with another estimand"):
        study(3)


@pytest.mark.parametrize(
    "make",
    [
        lambda power: OfColumns(("y",), PowerTotal(power)),
        lambda power: OfColumns(("y",), NotADataclass(power)),
        lambda power: Inequality("y", PowerTotal(power)),
        lambda power: FromScratch("y", power),
        lambda power: CategoryRegression("y ~ x", ModelWithAnArgument(power)),
    ],
)
def test_a_new_estimands_fields_are_recorded(make):
    assert stored(make(2)) == stored(make(2)) != stored(make(3))


def test_the_class_is_recorded_and_a_cache_is_not():
    assert stored(OfColumns(("y",), PowerTotal(2))) != stored(OfColumns(("y",), OtherPowerTotal(2)))
    estimand = OfColumns(("y",), NotADataclass(2))
    before = stored(estimand)
    assert estimand.estimator.squared == 4
    assert stored(estimand) == before


def test_fields_of_every_plain_kind_are_told_apart():
    side = enum.Enum("Side", ["LOW", "HIGH"])
    contents = [None, "a", np.float32(2), np.inf, (1, 2), np.array([1, 3]), {1: 2}, {"1": 2}, {"a", 4}, *side]
    signatures = [json.dumps(stored(FromScratch("y", content))) for content in contents]
    assert len(set(signatures)) == len(contents)


def test_a_field_that_cannot_be_recorded_is_refused():
    with pytest.raises(els.ElsurveyError, match=r"cannot record PowerTotal\.power, which holds a function"):
        stored(OfColumns(("y",), PowerTotal(lambda y: y)))


@pytest.mark.parametrize(
    ("estimand", "released"),
    [
        (els.mean("y"), ["mean", ["y"], None]),
        (els.total("y", population_size=9), ["total", ["y"], 9.0]),
        (els.ratio("y", "x"), ["ratio", ["y"], ["x"]]),
        (els.proportion("y"), ["proportion", "y"]),
        (els.quantile("y"), ["quantile", ["y"], [0.5]]),
        (els.variance("y"), [["variance[y]"], ["y"]]),
        (els.correlation("x", "y"), [["correlation[x, y]"], ["x", "y"]]),
        (els.lorenz("y", 0.4), [["lorenz[0.4]"], ["y"]]),
        (els.gini("y"), ["gini", "y", None]),
        (els.quintile_ratio("y"), ["quintile_ratio", "y", None]),
        (els.poverty_gap("y"), ["poverty_gap", "y", 0.6]),
        (els.poverty_rate("y", line=2), ["poverty_rate", ["y"], 0.6, [2.0]]),
        (els.glm("y ~ x", family="poisson", offset="t"), ["glm", "y ~ x", "poisson", "log", ["t"]]),
        (els.robust("y ~ x"), ["robust", "y ~ x", None, 1.345]),
        (els.ordinal("y ~ x"), ["ordinal", "y ~ x"]),
        (els.multinomial("y ~ x"), ["multinomial", "y ~ x"]),
    ],
)
def test_released_signatures_stay_as_checkpoints_hold_them(estimand, released):
    assert stored(estimand) == released
