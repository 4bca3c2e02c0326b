"""The feature matrix: designs × estimands × options × statistics × methods. `python tests/feature_matrix.py` runs it.

Every cell gives an answer or an ElsurveyError. An interval holds its estimate, the p-value at its end is 1 − level,
routes agree, and a pickled fit is the same fit. A new design or estimand is one line in its table.
"""

import argparse
import collections
import functools
import inspect
import itertools
import pickle
import re
import sys
import traceback
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import linalg
from tqdm import tqdm

import elsurvey as els

ROWS, LEVEL = 240, 0.9
SHARES = {"old": 0.3, "young": 0.7}


@functools.cache
def survey(seed):
    """Six strata of eight clusters of five rows. The domain "few" is three rows of one cluster."""
    generator, row = np.random.default_rng(seed), np.arange(ROWS)
    psu, x = row // 5, generator.gamma(4, 0.5, ROWS)
    effect, first = generator.normal(0, 0.3, 48)[psu], generator.uniform(0.02, 0.15, 48)[psu]
    y = np.exp(1 + 0.2 * x + effect + 0.6 * generator.normal(size=ROWS))
    successes = generator.binomial(4, 1 / (1 + np.exp(1 - 0.4 * x)))
    columns = {
        "row": row,
        "h": psu // 8,
        "psu": psu,
        "lonely": np.where(psu == 0, 6, psu // 8),
        "first": np.where(psu == 9, 1, first),
        "w": generator.uniform(5, 20, ROWS),
        "size": 1 + 10 * first,
        "x": x,
        "y": y,
        "y2": y * np.exp(0.2 * generator.normal(size=ROWS)),
        "x2": x * np.exp(0.1 * generator.normal(size=ROWS)),
        "heaped": np.round(y),
        "event": generator.logistic(size=ROWS) < 0.5 * x - 1.3,
        "count": generator.poisson(np.exp(0.3 * x)),
        "successes": successes,
        "failures": 4 - successes + (row % 3),
        "grade": np.digitize(0.5 * x + generator.logistic(size=ROWS), [0.4, 1.6]),
        "kind": generator.choice(list("abc"), ROWS),
        "band": generator.choice(list(SHARES), ROWS),
        "domain": np.where(row < 3, "few", generator.choice(["one", "two"], ROWS)),
        "inside": generator.random(ROWS) < 0.85,
        "responded": generator.logistic(size=ROWS) < 1.2 + 0.2 * x,
    }
    return pd.DataFrame(columns).assign(answer=lambda rows: np.where(rows["event"], "Yes", "No"), group=30.0, units=20)


def _fay(table):
    signs = linalg.hadamard(32)[1 + table["psu"] // 2] * (1 - 2 * (table[["psu"]].to_numpy() % 2))
    return els.Design.replicate(
        table, weight="w", replicates=table[["w"]].values * (1 + signs / 2), method="fay", rho=0.5
    )


def _jackknife(table):
    psu, deleted = table[["psu"]].to_numpy(), np.arange(48)
    factors = np.where(psu // 8 == deleted // 8, (psu != deleted) * 8 / 7, 1)
    return els.Design.replicate(table, weight="w", replicates=table[["w"]].values * factors, method="jkn")


CLUSTERED = {"weight": "w", "strata": "h", "cluster": "psu"}
RHC = {"size": "size", "group_total": "group", "group_count": "units", "strata": "h", "cluster": "psu"}
MARGINS = {"totals": {"kind": {"a": 1000, "b": 1050, "c": 950}}, "means": {"x": 2.0}}
# Each takes the table and `small_sample`. Those that ignore it are swept under the default alone.
DESIGNS = {
    "simple": lambda t, **mode: els.Design(t, fpc=np.full(ROWS, 5000), **mode),
    "stratified": lambda t, **mode: els.Design(t, weight="w", strata="h", **mode),
    "clustered": lambda t, **mode: els.Design(t, **CLUSTERED, **mode),
    "certainty": lambda t, **mode: els.Design(t, prob="first", fpc="first", strata="h", cluster="psu", **mode),
    "two stages": lambda t, **mode: els.Design(t, cluster=["psu", "row"], fpc=["first", "units"], strata="h", **mode),
    "adjusted": lambda t, **mode: els.Design(t, **CLUSTERED | {"strata": "lonely"}, lonely="adjust", **mode),
    "averaged": lambda t, **mode: els.Design(t, **CLUSTERED | {"strata": "lonely"}, lonely="average", **mode),
    "rhc": lambda t, **mode: els.Design.rhc(t, **RHC, **mode),
    "poisson": lambda t, **mode: els.Design.poisson(t, prob=1 / t["w"], **mode),
    "calibrated rows": lambda t, **mode: els.Design(t, weight="w", strata="h", **mode).calibrate(**MARGINS),
    "raked rows": lambda t, **mode: els.Design(t, weight="w", **mode).calibrate(**MARGINS, distance="raking"),
    "calibrated clusters": lambda t, **mode: els.Design(t, **CLUSTERED, **mode).calibrate(**MARGINS),
    "fay": lambda t: _fay(t),
    "jackknife": lambda t: _jackknife(t),
    "imputed": lambda t: els.Design(t, **CLUSTERED).imputed({"y": ["y", "y2"], "x": ["x", "x2"]}),
    "calibrated fay": lambda t: _fay(t).calibrate(**MARGINS, distance="linear"),
}
ESTIMANDS = {
    "mean": els.mean(["y", "x"]),
    "share": els.mean("event"),
    "proportion": els.proportion("kind"),
    "total": els.total("y"),
    "counts": els.total("answer"),
    "known size": els.total("y", population_size=3000),
    "ratio": els.ratio("y", "x"),
    "quantile": els.quantile("y", [0.25, 0.5]),
    "heaped median": els.quantile("heaped"),
    "linear": els.glm("y ~ x"),
    "logistic": els.glm("answer ~ x", family="binomial"),
    "trials": els.glm("cbind(successes, failures) ~ x", family="binomial", link="probit"),
    "poisson": els.glm("count ~ x", family="poisson"),
    "robust": els.robust("y ~ x"),
    "ordinal": els.ordinal("grade ~ x"),
    "multinomial": els.multinomial("kind ~ x"),
    "poverty rate": els.poverty_rate("y"),
    "poverty gap": els.poverty_gap("y"),
    "gini": els.gini("y"),
    "quintile ratio": els.quintile_ratio("y"),
    "variance": els.variance("y"),
    "correlation": els.correlation("x", "y"),
    "lorenz": els.lorenz("y", [0.4, 0.8]),
    "cox": els.cox("~ x + count", time="heaped", event="event"),
    "survival": els.survival("y", "event", at=[3, 6]),
    "equation": els.equation(lambda theta, row: jnp.log(row["y"]) - jnp.log(theta[0]), start=3.0),
    "nonlinear": els.nonlinear(lambda x, theta: theta[0] * jnp.sqrt(x), "y", "x", start=3.0),
    "statistic": els.statistic(lambda w, columns: jnp.sqrt(w @ columns["y"] ** 2 / w.sum()), "y"),
}
ARGUMENTS = {"where": "inside", "by": "domain", "standardize": {"band": SHARES}, "response": "responded ~ x"}
OPTIONS = [options for count in (0, 1, 2) for options in itertools.combinations([*ARGUMENTS, "join", "derive"], count)]
STATISTICS = (True, "profile", False)
RIVALS = ("wald", "woodruff", "korn-graubard", "bootstrap", "el-bootstrap", "pseudo-el1", "pseudo-el2")


class Cell(NamedTuple):
    design: str
    estimand: str
    options: tuple[str, ...]
    statistic: object
    seed: int = 0


def _has_statistics(design):
    return "mode" in inspect.signature(DESIGNS[design]).parameters


def cells(seed=0, every=False):
    """A cover of the product, which `every` gives whole.

    Under the default statistic each estimand meets each design, each set of options meets each estimand and each
    design, and each such fit meets each method. The other two compile for each shape, so there an estimand meets the
    single options on one design, and only every third meets `response` or `derive`. The seed shifts the turns.
    """
    pairs = list(itertools.product(enumerate(ESTIMANDS), enumerate(OPTIONS)))
    designs = list(DESIGNS)
    for (e, estimand), (o, options) in pairs:
        chosen = designs if every or not options else [designs[(e + 3 * o + seed) % len(designs)]]
        yield from (Cell(design, estimand, options, True, seed) for design in chosen)
    designs = [name for name in designs if _has_statistics(name)]
    for (e, estimand), (o, options) in pairs:
        dear = len(options) > 1 or (options in (("response",), ("derive",)) and (e + o + seed) % 3)
        chosen = designs if every else [] if dear else [designs[(e + seed) % len(designs)]]
        yield from (
            Cell(design, estimand, options, statistic, seed) for design in chosen for statistic in STATISTICS[1:]
        )


@functools.cache
def _design(name, statistic, seed, shuffled=False):
    table = survey(seed).sample(frac=1, random_state=seed) if shuffled else survey(seed)
    return DESIGNS[name](table, **({} if statistic is True else {"small_sample": statistic}))


def _numbers(fit):
    return fit.to_frame(LEVEL)[["estimate", "se", "lower", "upper"]].to_numpy()


def _agree(first, second, route, tolerance=1e-5):
    """In widths of the interval."""
    finite = np.where(np.isfinite(second), second, 0)
    scale = np.abs(finite[:, 3:] - finite[:, 2:3]) + 1e-3 * np.abs(finite[:, :1]) + 1e-9
    assert_allclose(first / scale, second / scale, atol=tolerance, err_msg=route)


def _steeper(theta):
    return jnp.sinh(theta[-1] / 8192) * 8192 + jnp.tanh(theta[-1])


def _difference(theta):
    return theta[0] - theta[-1] * (1 + jnp.tanh(theta[0]) / 10)


def _fitted(cell, design):
    """The cell's fit, after the other routes to it have been checked."""
    estimand = ESTIMANDS[cell.estimand]
    arguments = {name: value for name, value in ARGUMENTS.items() if name in cell.options}
    fit = fits = design.fit(estimand, **arguments)
    table = design.data
    inside = table["inside"] if "where" in arguments else np.ones(ROWS, bool)
    if "by" in arguments:
        fit, frame = fits["one"], fits.to_frame(LEVEL)
        pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fits)).to_frame(LEVEL), frame)
        for label in ("one", "few"):
            listed = frame.loc[label, ["estimate", "se", "lower", "upper"]].to_numpy()
            _agree(listed, _numbers(fits[label]), "the table of domains and one of them")
            try:
                alone = design.fit(estimand, **arguments | {"by": None, "where": inside & (table["domain"] == label)})
            except els.ElsurveyError:
                assert np.isnan(listed[:, 2:]).all(), "by has an interval where the single fit is refused"
            else:
                _agree(listed, _numbers(alone), "by and where")
    elif "standardize" in arguments and cell.estimand not in ("total", "counts"):
        groups = (
            design.fit(estimand, **arguments | {"standardize": None, "where": inside & (table["band"] == band)})
            for band in SHARES
        )
        average = sum(share * group.estimate for share, group in zip(SHARES.values(), groups))
        assert_allclose(fit.estimate, average, rtol=1e-6, err_msg="standardize and the groups' own fits")
    if "join" in cell.options:
        other = fits["two"] if "by" in arguments else design.fit(els.mean("event"), where=table["x"] > 1)
        both = els.join({"first": fit, "second": other})
        _agree(_numbers(both), np.vstack([_numbers(fit), _numbers(other)]), "join and its members")
        fit = (
            both.derive(_difference)
            if "derive" in cell.options
            else both.contrast({both.names[0]: 1, both.names[-1]: -1})
        )
    elif "derive" in cell.options:
        ends, fit = fit.confint(LEVEL)[-1:], fit.derive(_steeper)
        if np.isfinite(ends).all():
            mapped = np.sinh(ends / 8192) * 8192 + np.tanh(ends)
            assert_allclose(fit.confint(LEVEL), mapped, atol=1e-4 * np.ptp(mapped), err_msg="an increasing function")
    return fit


def _check_likelihood(fit, heard):
    frame = fit.to_frame(LEVEL)
    for name, row in frame.iloc[sorted({0, len(frame) - 1})].iterrows():
        if not np.isfinite([row["lower"], row["upper"]]).all():
            assert heard, f"{name} has an end that is not finite, and no warning"
            assert row["status"] != "converged", f"{name} has an end that is not finite, and is converged"
        width = row["upper"] - row["lower"]
        assert not (row["lower"] > row["estimate"] or row["upper"] < row["estimate"]), f"{name} leaves its interval"
        if row["status"] != "converged" or not width > 0:
            continue
        # A step function's p-value jumps across 1 − level, so it is taken on both sides.
        for end, inwards in ((row["lower"], 1e-5 * width), (row["upper"], -1e-5 * width)):
            inner, outer = (fit.test({name: end + step}).pvalue for step in (inwards, -inwards))
            assert outer - 5e-4 <= 1 - LEVEL <= inner + 5e-4, f"p is {outer:.4f} to {inner:.4f} at an end of {name}"
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).to_frame(LEVEL), frame)
    assert all(name in repr(fit) for name in fit.names)


def _check_rival(fit, method, heard):
    ends, estimate = fit.confint(LEVEL, method=method, resamples=40), fit.estimate
    assert np.isfinite(ends).all() or heard, "an end is not finite, and there is no warning"
    # Some rivals have an estimator of their own, and percentiles of few resamples may just miss it.
    slack = 0.5 * np.diff(ends)[:, 0] + 1e-9 * np.abs(estimate)
    assert not ((ends[:, 0] - slack > estimate) | (ends[:, 1] + slack < estimate)).any(), f"{ends} miss {estimate}"
    ratio = np.diff(ends)[:, 0] / np.where(fit.se > 1e-7 * np.abs(estimate), fit.se, np.nan)
    assert not ((ratio > 40) & np.isfinite(ratio)).any(), f"the interval is {ratio} standard errors long"


def _check_batch(cell, fit):
    columns = {name: np.stack([column, column[::-1]]) for name, column in survey(cell.seed).items()}
    batch = els.fit_batch(ESTIMANDS[cell.estimand], columns, **CLUSTERED)
    _agree(np.c_[batch.estimate[1], batch.se[1], batch.confint(LEVEL)[1]], _numbers(fit), "a batch and a single fit")


def _check_study(cell, _):
    """A replicate is the single fit of its sample."""
    table, sampler, key = survey(cell.seed), els.sampling.Simple(120), jax.random.key(cell.seed)
    estimand, arguments = ESTIMANDS[cell.estimand], {name: ARGUMENTS[name] for name in cell.options}
    found = els.simulate(table, sampler, estimand, replications=2, seed=key, **arguments).replicates()
    alone = sampler.draw(table, seed=key, replicate=1).fit(estimand, **arguments).to_frame()
    columns = ["estimate", "se", "lower", "upper"]
    _agree(found.query("replicate == 1")[columns].to_numpy(), alone[columns].to_numpy(), "a study and a single fit")


def _outcome(action):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("always", els.ElsurveyWarning)
        try:
            action(heard)
        except els.ElsurveyError as error:
            return f"refused: {error}"
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            return f"FAULT: {type(error).__name__} in {place.name}: {' '.join(str(error).split())[:400]}"
    return "answered"


def check(cell, methods=RIVALS, batch=True):
    """The outcome for each method: "answered", "refused: ..." or "FAULT: ..."."""
    fits = []

    def likelihood(heard):
        fits.append(_fitted(cell, _design(cell.design, cell.statistic, cell.seed)))
        _check_likelihood(fits[0], heard)
        assert not (fits[0].summary(LEVEL)["pvalue"] > 1).any()
        if not cell.options:
            shuffled = _design(cell.design, cell.statistic, cell.seed, True).fit(ESTIMANDS[cell.estimand])
            _agree(_numbers(shuffled), _numbers(fits[0]), "rows in another order")
        if batch and cell[:4] == ("clustered", cell.estimand, (), True):
            _check_batch(cell, fits[0])

    outcomes = {"el": _outcome(likelihood)}
    for method in methods if fits else ():
        outcomes[method] = _outcome(functools.partial(_check_rival, fits[0], method))
    if (
        batch
        and cell.statistic is True
        and (cell.options == ("response",) or cell[:3] == ("simple", cell.estimand, ()))
    ):
        outcomes["study"] = _outcome(functools.partial(_check_study, cell))
    return outcomes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("match", nargs="?", default="", help="a regular expression that chooses cells by their text")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--every", action="store_true", help="the whole product, which takes many hours")
    given = parser.parse_args()
    chosen = [cell for cell in cells(given.seed, given.every) if re.search(given.match, str(cell))]
    counts, refusals = collections.Counter(), collections.Counter()
    for cell in tqdm(chosen, disable=None):
        for method, outcome in check(cell).items():
            counts[kind := outcome.partition(":")[0]] += 1
            refusals[outcome[:110]] += kind == "refused"
            if kind == "FAULT":
                print(tuple(cell), method, outcome, flush=True)
    for message, count in (+refusals).most_common():
        print(f"{count:6,} {message}")
    print(f"{len(chosen):,} fits, {counts.total():,} cells: {dict(counts)}")
    return bool(counts["FAULT"])


if __name__ == "__main__":
    sys.exit(main())
