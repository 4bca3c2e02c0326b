import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit

import elsurvey as els

GROUPS = {"size": "size", "group_total": "total", "group_count": "count"}


@pytest.fixture
def drawn(people):
    generator = np.random.default_rng(5)
    size, count = np.repeat(generator.uniform(1, 4, 40), 3), np.repeat(generator.integers(3, 7, 40), 3)
    return people.assign(size=size, count=count, total=size + 2.5 * (count - 1))


def closed_form_variance(units):
    """Rao, Hartley and Cochran's, from one row a unit."""
    share, concentration = units["total"] / units["total"].sum(), (units["count"] ** 2).sum()
    expanded = units["y"] * units["total"].sum() / units["size"]
    factor = (concentration - units["count"].sum()) / (units["count"].sum() ** 2 - concentration)
    return factor * share @ (expanded - share @ expanded) ** 2


@pytest.mark.filterwarnings("ignore:.*fewer than 5 units")
@pytest.mark.parametrize("small_sample", [True, False])
def test_se_is_the_closed_form(drawn, small_sample):
    units = drawn.assign(y=drawn["y"] * drawn["w"]).groupby(["stratum", "cluster"], as_index=False)
    units = units.agg({"y": "sum", "size": "first", "total": "first", "count": "first"})
    by_stratum = sum(closed_form_variance(groups) for _, groups in units.groupby("stratum"))
    cases = [
        (els.Design.rhc(units, **GROUPS, small_sample=small_sample), closed_form_variance(units)),
        (els.Design.rhc(units, **GROUPS, strata="stratum", small_sample=small_sample), by_stratum),
        (
            els.Design.rhc(
                drawn, **GROUPS, strata="stratum", cluster="cluster", within_weight="w", small_sample=small_sample
            ),
            by_stratum,
        ),
    ]
    for design, variance in cases:
        fit = design.fit(els.total("y"))
        assert fit.estimate[0] == pytest.approx((units["y"] * units["total"] / units["size"]).sum())
        assert fit.se[0] ** 2 == pytest.approx(variance, rel=1e-10)


def test_the_scale_of_the_sizes_does_not_matter(drawn):
    scaled = drawn.assign(size=1e-6 * drawn["size"], total=1e-6 * drawn["total"])
    first, second = (els.Design.rhc(rows, **GROUPS, strata="stratum", cluster="cluster") for rows in (drawn, scaled))
    assert_same_fit(first.fit(els.mean("y")), second.fit(els.mean("y")))


def test_groups_of_one_are_a_census(drawn):
    fit = els.Design.rhc(drawn.assign(count=1, total=drawn["size"]), **GROUPS).fit(els.total("y"))
    np.testing.assert_allclose(fit.confint(), drawn["y"].sum())


def test_impossible_groups_are_refused(drawn):
    faults = {
        "size exceeds group_total": drawn.assign(total=0.5),
        "not a whole number": drawn.assign(count=2.5),
        "only one group in stratum 'a'": drawn[3:],
        "size varies within a cluster": drawn.assign(size=drawn["x"] / 10),
        "group_count is missing": drawn.assign(count=pd.NA),
    }
    for message, table in faults.items():
        with pytest.raises(els.ElsurveyError, match=message):
            els.Design.rhc(table, **GROUPS, strata="stratum", cluster="cluster")
