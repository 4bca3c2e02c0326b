"""What every interval method must satisfy. Call `check_method(name)` on a new one; see docs/extending/method.md."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest

import elsurvey as els
from elsurvey import methods
from elsurvey.methods.base import Intervals, Request, is_bootstrap

ROWS = 60
POPULATION_SIZE = 600
RESAMPLES = 40
OPTIONS = {"seed": 3, "resamples": RESAMPLES}
# A method need not serve all of these. It may refuse one with an ElsurveyError.
ESTIMANDS = {
    "mean": els.mean("y", population_size=POPULATION_SIZE),
    "two means": els.mean(["y", "x"], population_size=POPULATION_SIZE),
    "proportion": els.mean("event"),
    "median": els.quantile("y"),
}
COLUMNS = {"weight": "w", "strata": "stratum"}


def check_method(name, *, compiled=False):
    """Raise an AssertionError unless the method `name` in `elsurvey.methods.METHODS` behaves as all methods must.

    It does not measure coverage, which takes a study. With `compiled=True` it also compares NumPy with a kernel, which
    takes some seconds to compile.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", els.ElsurveyWarning)  # the statuses are checked instead
        warnings.simplefilter("error", RuntimeWarning)
        served = {label: estimand for label, estimand in ESTIMANDS.items() if _serves(name, estimand)}
        assert served, f"{name!r} refuses every estimand that is tried: {', '.join(ESTIMANDS)}"
        for label, estimand in served.items():
            with _noting(f"method {name!r}, estimand {label!r}"):
                _check_ordinary_sample(name, estimand)
                _check_degenerate_samples(name, estimand)
                _check_invariance(name, estimand, has_units=label != "proportion")
                _check_batch(name, estimand)
                _check_study(name, estimand)
        if compiled:
            _check_kernel(name, next(iter(served.values())))


@contextlib.contextmanager
def _noting(note):
    """Add the note to a failure, and turn any other exception into a failure."""
    try:
        yield
    except AssertionError as failure:
        failure.add_note(note)
        raise
    except Exception as error:
        raise AssertionError(f"{note}: a status is expected, but it raised {error!r}") from error


def _survey(seed=0, rows=ROWS):
    """Return a table with three strata, unequal weights, two positive variables and an event."""
    generator = np.random.default_rng(seed)
    columns = {
        "stratum": np.arange(rows) % 3,
        "w": generator.uniform(5, 15, rows),
        "y": 1 + generator.gamma(4, 1, rows),
        "x": generator.uniform(1, 3, rows),
        "event": (generator.random(rows) < 0.4).astype(float),
    }
    return pd.DataFrame(columns)


def _intervals(name, fit, level=0.9):
    """Return the method's whole answer for a fit, of which `confint` shows only the ends."""
    return methods.intervals(fit._parameters, name, Request.of(level, name, **OPTIONS))


def _ends(name, estimand, table, level=0.9):
    return els.Design(table, **COLUMNS).fit(estimand).confint(level, method=name, **OPTIONS)


def _serves(name, estimand):
    fit = els.Design(_survey(), **COLUMNS).fit(estimand)
    with _noting(f"method {name!r} on an ordinary sample"):
        try:
            _intervals(name, fit)
        except els.ElsurveyError:
            return False
    return True


def _check_answer(intervals, parameters):
    """Check the shapes for one sample, and that the ends are those that the statuses call for."""
    assert isinstance(intervals, Intervals), "the answer must be an Intervals"
    shapes = [np.shape(field) for field in intervals]
    assert shapes == [(1, parameters), (1, parameters, 2), (1, parameters)], f"wrong shapes: {shapes}"
    for estimate, (lower, upper), code in zip(intervals.estimate[0], intervals.ends[0], intervals.status[0]):
        status = els.Status(code)
        if status.failed:
            assert np.isnan([lower, upper]).all(), f"the ends must be NaN with the status {status}"
        elif status == els.Status.EXACT:
            assert lower == estimate == upper, "the ends of an exact value must be that value"
        else:
            assert lower <= upper, f"the ends must be numbers in order, not {lower} and {upper}"


def _check_ordinary_sample(name, estimand):
    fit = els.Design(_survey(), **COLUMNS).fit(estimand)
    intervals = _intervals(name, fit)
    _check_answer(intervals, len(fit.names))
    assert (intervals.status == els.Status.CONVERGED).all(), "an ordinary sample must converge"

    lower, upper = intervals.ends[0].T
    assert ((lower < fit.estimate) & (fit.estimate < upper)).all(), "the interval must hold the estimate"
    widths_in_se = (upper - lower) / fit.se  # Wald's is 3.3
    assert ((widths_in_se > 1.5) & (widths_in_se < 7)).all(), f"a 90% interval is {widths_in_se} standard errors wide"

    inner_lower, inner_upper = _intervals(name, fit, level=0.5).ends[0].T
    assert ((lower < inner_lower) & (inner_upper < upper)).all(), "a lower level must give an interval inside"


def _check_degenerate_samples(name, estimand):
    """Data that leave no interval must get a status. An exception would end a whole study."""
    table = _survey()
    designs = {
        "constant data": els.Design(table.assign(y=2.0, x=1.0, event=1.0), **COLUMNS),
        "zeros": els.Design(table.assign(y=0.0, x=0.0, event=0.0), **COLUMNS),
        "negative data": els.Design(table.assign(y=-table["y"]), **COLUMNS),
        "two rows": els.Design(table.head(2), weight="w"),
        "a census": els.Design(table.assign(certain=1.0), **COLUMNS, fpc="certain"),
    }
    for label, design in designs.items():
        with _noting(f"on {label}"):
            fit = design.fit(estimand)
            intervals = _intervals(name, fit)
            _check_answer(intervals, len(fit.names))
            if label == "a census":
                assert (intervals.status == els.Status.EXACT).all(), "a census must be exact"


def _check_invariance(name, estimand, *, has_units):
    table = _survey()
    ends = _ends(name, estimand, table)
    np.testing.assert_array_equal(_ends(name, estimand, table), ends, err_msg="a second call must agree")
    if has_units:
        in_other_units = _ends(name, estimand, table.assign(y=1000 * table["y"], x=1000 * table["x"]))
        np.testing.assert_allclose(in_other_units, 1000 * ends, rtol=1e-6, err_msg="the ends must follow the units")
    if not is_bootstrap(name):  # a seed's resamples follow the order of the rows
        backwards = _ends(name, estimand, table[::-1])
        np.testing.assert_allclose(backwards, ends, rtol=1e-6, err_msg="the order of the rows must not matter")


def _batch(estimand, tables, compile=False):
    columns = {column: np.stack([table[column] for table in tables]) for column in tables[0]}
    return els.fit_batch(estimand, columns, **COLUMNS, compile=compile)


def _comparable_samples(name):
    """Return how many samples of a batch or a study have a single fit's interval. Only the first has its resamples."""
    return 1 if is_bootstrap(name) else 2


def _check_batch(name, estimand):
    """Each sample of a batch has the interval of its own fit, and one with a missing value spoils no other."""
    tables = [_survey(0), _survey(1), _survey(2)]
    tables[2].loc[0, "w"] = np.nan
    ends = _batch(estimand, tables).confint(0.9, method=name, **OPTIONS)
    for sample in range(_comparable_samples(name)):
        alone = _ends(name, estimand, tables[sample])
        np.testing.assert_allclose(ends[sample], alone, rtol=1e-6, err_msg="a batch must agree with single fits")
    assert np.isfinite(ends[:2]).all(), "an invalid sample must not spoil the others of its batch"
    assert np.isnan(ends[2]).all(), "an invalid sample must have no interval"


def _check_study(name, estimand):
    population = _survey(rows=POPULATION_SIZE)
    sampler = els.sampling.Simple(ROWS)
    study = els.simulate(
        population, sampler, estimand, methods=[name], level=0.9, replications=2, compile=False, **OPTIONS
    )
    ends = study.replicates()[["lower", "upper"]].to_numpy().reshape(2, -1, 2)
    for replicate in range(_comparable_samples(name)):
        fit = sampler.draw(population, seed=OPTIONS["seed"], replicate=replicate).fit(estimand)
        alone = fit.confint(0.9, method=name, **OPTIONS)
        np.testing.assert_allclose(ends[replicate], alone, rtol=1e-6, err_msg="a study must agree with single fits")


def _check_kernel(name, estimand):
    tables = [_survey(0), _survey(1)]
    in_numpy = _batch(estimand, tables).confint(0.9, method=name, **OPTIONS)
    in_kernel = _batch(estimand, tables, compile=True).confint(0.9, method=name, **OPTIONS)
    np.testing.assert_allclose(in_kernel, in_numpy, rtol=1e-9, err_msg="a kernel must agree with NumPy")


@pytest.mark.parametrize("name", list(methods.METHODS))
def test_every_method_conforms(name):
    check_method(name)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in methods.METHODS if methods.is_traceable(name, has_key=False)])
def test_every_traceable_method_conforms_in_a_kernel(name):
    check_method(name, compiled=True)


def _wald_with(change_ends):
    """Return Wald's method with its ends changed by a function of its `Intervals`."""

    def method(parameters, request):
        wald = methods.METHODS["wald"](parameters, request)
        return wald._replace(ends=change_ends(wald))

    return method


def _ignores_the_level(parameters, request):
    return methods.METHODS["wald"](parameters, Request(0.9))


def _raises_without_variance(parameters, request):
    if (parameters.linear_status == els.Status.DEGENERATE).any():
        raise ZeroDivisionError
    return methods.METHODS["wald"](parameters, request)


def _widens_by_a_constant(parameters, request):
    estimate, ends, status = methods.METHODS["wald"](parameters, request)
    return Intervals.checked(estimate, ends + np.array([-0.001, 0.001]), status)


def _refuses_everything(parameters, request):
    raise els.ElsurveyError("Not for this.")


BROKEN = {
    "wrong shapes": _wald_with(lambda wald: wald.ends[0]),
    "numbers in order": _wald_with(lambda wald: wald.ends[..., ::-1]),
    "must be NaN with the status": _wald_with(lambda wald: np.nan_to_num(wald.ends)),
    "batch must agree": _wald_with(lambda wald: wald.ends[:1] + 0 * wald.ends),
    "lower level": _ignores_the_level,
    "raised ZeroDivisionError": _raises_without_variance,
    "follow the units": _widens_by_a_constant,
    "refuses every estimand": _refuses_everything,
}


@pytest.mark.parametrize("complaint", BROKEN)
def test_a_broken_method_fails(monkeypatch, complaint):
    monkeypatch.setitem(methods.METHODS, "broken", BROKEN[complaint])
    with pytest.raises(AssertionError, match=complaint):
        check_method("broken")
