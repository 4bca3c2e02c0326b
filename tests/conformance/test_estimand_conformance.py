"""What every estimand must satisfy. `check_estimand` checks one; docs/extending/estimand.md shows how to call it."""

import contextlib
import copy
import inspect
import json
import warnings
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import elsurvey as els
from elsurvey.engine.namespace import xp
from elsurvey.estimands.base import Estimand, Rows
from elsurvey.estimands.linearised import Linearised, LinearisedEstimator, OfColumns
from elsurvey.tables.table import Table

CLUSTERS = 12
# Whether a constant's weighted mean is rounded is a matter of luck, so several are tried.
CONSTANTS = (3.7, 0.1, 1234.567, 0.9, 19.99)


def check_estimand(estimand, data, *, others, smooth=True, exempt=()):
    """Raise an AssertionError that names every rule which the estimand breaks.

    Parameters
    ----------
    estimand : Estimand
        The estimand to check.
    data : DataFrame
        A few hundred complete rows, enough to estimate from either half. The check gives them weights and clusters.
    others : list of Estimand
        The same estimand with each of its arguments changed in turn. Each must have another checkpoint signature.
    smooth : bool, default True
        Pass False if the estimate is a step function of the weights, as a quantile is. The standard error is then held
        against a jackknife, to within a factor of two, and not against a numerical derivative.
    exempt : list of str
        Rules that the estimand's own definition breaks, by the names of their methods in `Rules`.
    """
    unknown = set(exempt) - set(RULES)
    assert not unknown, f"There are no rules named {unknown}. The rules are {RULES}."

    rules = Rules(estimand, data, others, smooth)
    failures = []
    for name in RULES:
        if name in exempt:
            continue
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", els.ElsurveyWarning)  # such as of a small sample
                warnings.simplefilter("error", RuntimeWarning)
                getattr(rules, name)()
        except Exception as error:
            failures.append(f"{name}: {inspect.getdoc(getattr(rules, name))}\n{type(error).__name__}: {error}")
    if failures:
        raise AssertionError("\n\n".join(["The estimand breaks these rules.", *failures]))


def assert_same(fit, expected):
    assert fit.names == expected.names
    assert_allclose(fit.estimate, expected.estimate, rtol=1e-7, err_msg="estimate")
    assert_allclose(fit.se, expected.se, rtol=1e-6, err_msg="standard error")
    assert_allclose(fit.confint(), expected.confint(), rtol=1e-5, err_msg="interval")


class Rules:
    """Each public method is a rule. All use one sample: the data with unequal weights, in clusters, and two domains."""

    def __init__(self, estimand, data, others, smooth):
        self._estimand = estimand
        self._others = others
        self._smooth = smooth
        self._data = data.reset_index(drop=True)
        row = np.arange(len(data))
        weight = np.random.default_rng(0).uniform(5, 20, len(data))
        self._sample = self._data.assign(_weight=weight, _cluster=row % CLUSTERS, _half=row // CLUSTERS % 2)

    def _fit(self, sample, estimand=None, **options):
        design = els.Design(sample, weight="_weight", cluster="_cluster")
        return design.fit(estimand or self._estimand, **options)

    def _reweighted(self, factor):
        return self._sample.assign(_weight=self._sample["_weight"] * factor)

    def _read(self, estimand):
        table = Table(self._data)
        return table, *estimand.read(table, np.ones(table.rows, bool))

    def _signature(self, estimand):
        table, _, values = self._read(estimand)
        return json.dumps(estimand.signature(table, values))

    def estimate_in_interval(self):
        """Each estimate lies strictly inside its interval."""
        fit = self._fit(self._sample)
        lower, upper = fit.confint().T
        assert ((lower < fit.estimate) & (fit.estimate < upper)).all(), fit.summary()

    def row_order(self):
        """The order of the rows changes nothing."""
        shuffled = self._sample.sample(frac=1, random_state=0)
        assert_same(self._fit(shuffled), self._fit(self._sample))

    def zero_weight(self):
        """Rows of zero weight change nothing."""
        is_kept = self._sample.index % 7 != 0
        assert_same(self._fit(self._reweighted(is_kept)), self._fit(self._sample[is_kept]))

        # Both those fits were padded to one length, which would hide a fault. So the estimator is also asked directly.
        _, estimator, values = self._read(self._estimand)
        weight = self._sample["_weight"].to_numpy()

        def estimate_with_padding(count):
            padded_values = np.pad(values, [(0, 0), (0, count)], mode="edge")[None]
            padded_weight = np.pad(weight, (0, count))[None]
            return estimator.problem(Rows(padded_values, padded_weight, padded_weight > 0)).estimate

        assert_allclose(estimate_with_padding(16), estimate_with_padding(0), rtol=1e-7)

    def repeated_row(self):
        """Doubling a row's weight gives the same estimate as listing the row twice."""
        copies = 1 + (self._sample.index % 5 == 0)
        repeated = self._sample.loc[self._sample.index.repeat(copies)]
        assert_allclose(self._fit(self._reweighted(copies)).estimate, self._fit(repeated).estimate, rtol=1e-7)

    def where_equals_by(self):
        """A domain gives the same fit with `where` as with `by`, which solves the domains as one batch."""
        domains = self._fit(self._sample, by="_half")
        for half in (0, 1):
            assert_same(domains[half], self._fit(self._sample, where=self._sample["_half"] == half))

    def standard_error(self):
        """The standard error is that which refitting gives, with the weights of one cluster at a time changed."""

        def estimate_with(cluster, factor, factor_elsewhere=1):
            is_in_cluster = self._sample["_cluster"] == cluster
            return self._fit(self._reweighted(np.where(is_in_cluster, factor, factor_elsewhere))).estimate

        se = self._fit(self._sample).se
        if self._smooth:
            step = 1e-4
            slopes = [(estimate_with(j, 1 + step) - estimate_with(j, 1 - step)) / (2 * step) for j in range(CLUSTERS)]
            assert_allclose(se, np.sqrt(CLUSTERS * np.var(slopes, axis=0, ddof=1)), rtol=1e-3)
        else:
            deleted = [estimate_with(j, 0, CLUSTERS / (CLUSTERS - 1)) for j in range(CLUSTERS)]
            jackknife_se = np.sqrt((CLUSTERS - 1) * np.var(deleted, axis=0))
            assert ((jackknife_se / 2 < se) & (se < 2 * jackknife_se)).all(), f"{se} against {jackknife_se}"

    def empty_domain(self):
        """A domain with no rows gets a status or an ElsurveyError, and so does one too small for an interval."""
        for row_count in (0, 1):
            with contextlib.suppress(els.ElsurveyError):
                fit = self._fit(self._sample, where=self._sample.index < row_count)
                assert (fit.summary()["status"] != "converged").all(), fit.summary()

    def constant_columns(self):
        """If all rows are alike, no converged interval is longer than rounding. A 0/0 must not become noise/noise."""
        doubled = self._fit(self._reweighted(2)).estimate
        if not np.allclose(doubled, self._fit(self._sample).estimate, rtol=1e-6, atol=0):
            return  # like a total, it grows with the weights, and so varies even if the columns do not

        first_row = self._data.iloc[np.zeros(len(self._data), int)].reset_index(drop=True)
        numbers = [name for name, column in first_row.items() if column.dtype.kind in "iuf"]
        for constant in CONSTANTS:
            sample = self._sample.copy()
            sample[first_row.columns] = first_row
            sample[numbers] = constant
            with contextlib.suppress(els.ElsurveyError):
                fit = self._fit(sample)
                lower, upper = fit.confint().T
                is_long = upper - lower > 1e-8 * np.maximum(np.abs(fit.estimate), 1)
                is_converged = fit.summary()["status"] == "converged"
                # A share of 0 or 1 has a standard error of exactly zero, and rightly gets a binomial interval.
                assert not (is_converged & is_long & (fit.se != 0)).any(), f"Every number is {constant}:\n{fit}"

    def signature(self):
        """The checkpoint signature is JSON, stays the same in a copy, and changes with each argument."""
        assert self._others, "Give others=, the estimand with other arguments."
        signature = self._signature(self._estimand)
        assert self._signature(copy.deepcopy(self._estimand)) == signature
        for other in self._others:
            assert self._signature(other) != signature, f"{other} has the same signature, {signature}"

    def traceable(self):
        """An estimator that says it is `traceable` can be traced by JAX, as a study's kernel will do."""
        table, estimator, values = self._read(self._estimand)
        if not estimator.traceable:
            return
        estimator = estimator.for_rows(table.rows)
        hash(jax.tree.structure(estimator))  # whatever is not in `kernel_data` is a key to the compiled code

        def estimate(values, weight):
            return estimator.problem(Rows(values, weight, weight > 0)).estimate

        with jax.enable_x64():
            traced = jax.eval_shape(estimate, values[None], np.ones((1, table.rows)))  # which compiles nothing
        assert traced.shape == (1, len(estimator.names))


RULES = [name for name in vars(Rules) if not name.startswith("_")]


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(1)
    rows = 240
    x = generator.gamma(4, 0.5, rows)
    columns = {
        "x": x,
        "y": np.exp(1 + 0.2 * x + 0.6 * generator.normal(size=rows)),
        "z": generator.uniform(1, 2, rows),
        "event": generator.logistic(size=rows) < x - 1.5,
        "grade": np.digitize(0.5 * x + generator.logistic(size=rows), [0.4, 1.6]),
        "kind": generator.choice(list("abc"), rows),
    }
    return pd.DataFrame(columns)


def log_mean(column, start=3.0):
    return els.equation(lambda theta, row: jnp.log(row[column] / theta[0]), start=start)


def power_curve(power):
    return els.nonlinear(lambda x, theta: theta[0] * x**power, "y", "x", start=3.0)


def power_mean(power):
    return els.statistic(lambda weight, columns: (weight @ columns["y"] ** power / weight.sum()) ** (1 / power), "y")


def cox(formula="~ x", time="y", ties="breslow", **options):
    """Breslow's rule, since Efron's treats a row that is listed twice as a tie."""
    return els.cox(formula, time=time, event="event", ties=ties, **options)


# A quantile is interpolated up to a single row's value, but stays on a value that two rows share.
QUANTILE = {"smooth": False, "exempt": ["repeated_row"]}
# For each public function: an estimand, the same with other arguments, and the options of `check_estimand`.
BUILT_IN = {
    "mean": (els.mean(["y", "event"]), [els.mean("y"), els.mean(["y", "event"], population_size=3000)], {}),
    "total": (els.total("y"), [els.total("x"), els.mean("y"), els.total("y", population_size=3000)], {}),
    "ratio": (els.ratio("y", "x"), [els.ratio("z", "x"), els.ratio("y", "z")], {}),
    "proportion": (els.proportion("kind"), [els.proportion("grade")], {}),
    "quantile": (els.quantile("y", 0.4), [els.quantile("x", 0.4), els.quantile("y", 0.5)], QUANTILE),
    "variance": (els.variance("y"), [els.variance("x")], {}),
    "correlation": (els.correlation("x", "y"), [els.correlation("z", "y"), els.correlation("x", "z")], {}),
    "lorenz": (els.lorenz("y", [0.4, 0.8]), [els.lorenz("x", [0.4, 0.8]), els.lorenz("y", [0.4, 0.9])], {}),
    "gini": (els.gini("y"), [els.gini("x"), els.quintile_ratio("y")], {}),
    "quintile_ratio": (els.quintile_ratio("y"), [els.quintile_ratio("x")], {"smooth": False}),
    "poverty_gap": (
        els.poverty_gap("y"),
        [els.poverty_gap("x"), els.poverty_gap("y", fraction=0.5)],
        {"smooth": False},
    ),
    "poverty_rate": (
        els.poverty_rate("y"),
        [els.poverty_rate("y", **other) for other in ({"fraction": 0.5}, {"line": 2}, {"previous": "x"})],
        QUANTILE,
    ),
    "glm": (
        els.glm("event ~ x", family="binomial"),
        [
            els.glm("event ~ z", family="binomial"),
            els.glm("event ~ x", family="poisson"),
            els.glm("event ~ x", family="binomial", link="probit"),
            els.glm("event ~ x", family="binomial", offset="z"),
        ],
        {},
    ),
    "ordinal": (els.ordinal("grade ~ x"), [els.ordinal("grade ~ z"), els.multinomial("grade ~ x")], {}),
    "multinomial": (els.multinomial("kind ~ x"), [els.multinomial("kind ~ z")], {}),
    "cox": (cox(), [cox("~ z"), cox(time="z"), cox(ties="efron"), cox(strata="kind")], {}),
    "survival": (
        els.survival("y", "event", at=[3, 6]),
        [els.survival("x", "event", at=[3, 6]), els.survival("y", "event", at=[3, 5])],
        {},
    ),
    "robust": (els.robust("y ~ x"), [els.robust("y ~ x", scale=2), els.robust("y ~ x", tuning=2)], {}),
    "equation": (log_mean("y"), [log_mean("x"), log_mean("y", start=4.0)], {}),
    "nonlinear": (power_curve(0.5), [power_curve(0.6)], {}),
    "statistic": (power_mean(2), [power_mean(3)], {}),
}
# These cannot be solved without compiling kernels of their own.
COMPILED = ("robust", "equation", "nonlinear", "statistic")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] if name in COMPILED else []) for name in BUILT_IN]
)
def test_a_built_in_estimand_conforms(name, data):
    estimand, others, options = BUILT_IN[name]
    check_estimand(estimand, data, others=others, **options)


def test_every_public_estimand_is_checked():
    functions = {name: getattr(els, name) for name in els.__all__ if inspect.isfunction(getattr(els, name))}
    makers = {name for name, f in functions.items() if inspect.signature(f).return_annotation is Estimand}
    assert makers == set(BUILT_IN)


@dataclass(frozen=True)
class FaultyMean(LinearisedEstimator):
    """A mean with one fault, which is named after the rule that it should break."""

    fault: str
    names = ("mean",)
    traceable = True

    def linearised(self, rows):
        y = rows.values[:, 0]
        weight = rows.weight
        if self.fault == "repeated_row":
            weight = weight**2
        if self.fault == "zero_weight":
            weight = xp.maximum(weight, 1)
        if self.fault == "traceable":
            y = np.asarray(y)
        total_weight = weight.sum(axis=-1, keepdims=True)
        if self.fault == "empty_domain" and not weight.any():
            raise ZeroDivisionError("The total weight is zero.")
        mean = xp.vecdot(y, weight)[:, None] / total_weight
        derivative = ((y - mean) / total_weight)[:, None]

        if self.fault == "row_order":
            mean = mean + 0.01 * y[:, :1]
        if self.fault == "where_equals_by":
            mean = xp.broadcast_to(mean[:1], mean.shape)  # every sample of a batch gets the first one's
        if self.fault == "standard_error":
            derivative = 1.02 * derivative
        if self.fault == "constant_columns":  # it divides by a spread that is only rounding error
            spread = xp.sqrt(xp.vecdot((y - mean) ** 2, weight)[:, None] / total_weight)
            derivative = derivative / spread[:, None]
        if self.fault == "no parameter axis":
            derivative = derivative[:, 0]
        if self.fault == "estimate_in_interval":
            return Linearised(mean, derivative, limits=(0, 1))
        return Linearised(mean, derivative)


@dataclass(frozen=True)
class OfFaultyMean(OfColumns):
    def signature(self, table, values):
        return ["mean"] if self.estimator.fault == "signature" else super().signature(table, values)


def check_mean(fault, data, **options):
    estimand, other = (OfFaultyMean((column,), FaultyMean(fault)) for column in "yx")
    check_estimand(estimand, data, others=[other], **options)


def test_the_mean_without_a_fault_conforms(data):
    check_mean("none", data)


@pytest.mark.parametrize("rule", RULES)
def test_each_rule_catches_its_fault(rule, data):
    with pytest.raises(AssertionError, match=f"\n{rule}: "):
        check_mean(rule, data, exempt=set(RULES) - {rule})


@pytest.mark.parametrize("by", [None, "kind"])
def test_a_derivative_without_its_parameter_axis_is_refused(by, data):
    estimand = OfColumns(("y",), FaultyMean("no parameter axis"))
    with pytest.raises(els.ElsurveyError, match=r"\(samples, parameters, rows\), not \(\d+, 1\) and \(\d+, \d+\)"):
        els.Design(data).fit(estimand, by=by)
