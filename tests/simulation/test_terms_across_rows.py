"""In a study, a formula's term has the values that a fit of each sample would give it."""

import numpy as np
import pandas as pd
import pytest

import elsurvey as els
from elsurvey.tables.formula_text import parse_formula
from elsurvey.tables.term_scope import is_elementwise, looks_across_rows

SCOPES = {
    "elementwise": [
        "x",
        "C(x)",
        "log(x)",
        "I(x**2 / np.sqrt(2 * np.pi))",
        "I((x > 1) & ~(z < 2))",
        "np.where(x > 0, np.minimum(x, z), 0)",
        "np.clip(x, 0, np.max([1, 2]))",
        "np.max([x, z], axis=0)",
        "C(np.digitize(x, [1, 2]))",
        "x.clip(0, 1)",
    ],
    "across rows": [
        "np.minimum(x, np.quantile(x, 0.999))",
        "I(x - x.mean())",
        "I(x / np.nanmax(np.abs(x)))",
        "I(x - x[z > 0].median())",
        "C(x > np.median(x))",
        "I(x / len(x))",
        "x.rank()",
        "I(x.groupby(z).transform('mean'))",
    ],
    "unknown": [
        "center(x)",
        "bs(x, knots=np.quantile(x, [0.5]))",
        "I(x @ z)",
        "np.isin(x, z)",
        "I(np.column_stack([x, z]).sum(1))",
        "x.str.count('a')",
    ],
}


@pytest.mark.parametrize(("scope", "term"), [(scope, term) for scope, terms in SCOPES.items() for term in terms])
def test_a_terms_scope_is_read_from_its_code(scope, term):
    (expression,) = parse_formula(f"y ~ {term}", ()).right.expressions.values()
    assert is_elementwise(expression) == (scope == "elementwise")
    assert looks_across_rows(expression) == (scope == "across rows")


@pytest.fixture
def population():
    generator = np.random.default_rng(0)
    x = generator.lognormal(size=3000)
    answered = generator.random(3000) < 0.8
    return pd.DataFrame({"x": x, "y": 1 + x + generator.normal(size=3000), "answered": answered, "half": x > 1})


SAMPLER = els.sampling.Simple(400)
CAPPED = "np.minimum(x, np.quantile(x, 0.998))"


@pytest.mark.parametrize(
    "doubled", [None, pytest.param("x", marks=pytest.mark.slow), pytest.param("y", marks=pytest.mark.slow)]
)
def test_a_cut_is_each_samples_own(population, doubled):
    alter = doubled and (lambda key, sample: {doubled: 2 * sample[doubled]})
    result = els.simulate(population, SAMPLER, els.glm(f"y ~ {CAPPED}"), alter=alter, methods="wald", replications=2)
    for j, found in enumerate(result.replicates()["estimate"].to_numpy().reshape(2, 2)):
        rows = SAMPLER.draw(population, seed=0, replicate=j).data
        x, y = (rows[name] * (2 if name == doubled else 1) for name in "xy")
        np.testing.assert_allclose(found[::-1], np.polyfit(np.minimum(x, np.quantile(x, 0.998)), y, 1), rtol=1e-9)


@pytest.mark.filterwarnings("ignore:response= assumes", "ignore:Each fit takes the centre")
@pytest.mark.parametrize(
    ("estimand", "options"),
    [
        (els.glm("y ~ I(x - x.mean())"), {"where": "half"}),
        (els.glm("I(y / y.std()) ~ x"), {"by": "half"}),
        (els.mean("y"), {"response": "answered ~ I(x > x.median())"}),
    ],
)
def test_domains_and_response_models_follow_the_single_fit(population, estimand, options):
    result = els.simulate(population, SAMPLER, estimand, methods="wald", replications=1, **options)
    fit = SAMPLER.draw(population, seed=0).fit(estimand, **options)
    fit = els.join(fit) if "by" in options else fit
    np.testing.assert_allclose(result.replicates()["estimate"], fit.estimate, rtol=1e-8)


def test_new_data_are_refused_a_cut_that_few_rows_reach(population):
    design = els.Design(population)
    new_rows = pd.DataFrame({"x": [1.0, 500.0]})
    with pytest.raises(els.ElsurveyError, match=r"depends on other rows.*write its constants as numbers"):
        design.fit(els.glm(f"y ~ {CAPPED}")).predict(new_rows)

    cut = float(population["x"].quantile(0.998))
    fit = design.fit(els.glm(f"y ~ np.minimum(x, {cut!r})"))
    line = np.polyfit(np.minimum(population["x"], cut), population["y"], 1)
    np.testing.assert_allclose(fit.predict(new_rows).estimate, np.polyval(line, [1, cut]))
