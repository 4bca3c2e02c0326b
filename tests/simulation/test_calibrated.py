"""A calibrated replicate is the single fit, whichever way its own weights and those beside it are found."""

import numpy as np
import pandas as pd
import pytest

import elsurvey as els


@pytest.mark.parametrize(
    ("sampler", "totals"),
    [
        (els.sampling.Simple(12), {"half": {0: 300, 1: 300}}),  # often met by chance
        (els.sampling.Systematic("x", 4, strata="third"), {"third": {0: 200, 1: 200, 2: 200}}),  # sizes must move
    ],
)
def test_replicates_equal_single_fits(sampler, totals):
    generator, row = np.random.default_rng(0), np.arange(600)
    y, x = generator.gamma(2, size=600), generator.gamma(3, size=600) + 0.3
    population = pd.DataFrame({"y": y, "x": x, "half": row % 2, "third": row // 200})
    result = els.simulate(population, sampler, els.mean("y"), calibrate={"totals": totals}, replications=24, seed=1)
    designs = (sampler.draw(population, seed=1, replicate=j).calibrate(totals=totals) for j in range(24))
    expected = [design.fit(els.mean("y")).confint()[0] for design in designs]
    np.testing.assert_allclose(result.replicates()[["lower", "upper"]], expected, rtol=1e-7)


def test_shares_in_a_crosstab_follow_altered_columns_as_those_in_a_dict_do(people):
    shares = pd.crosstab(people["event"], people["group"], normalize=True)

    def replicates(known):
        study = els.simulate(
            people,
            els.sampling.Simple(90),
            els.mean("y"),
            alter=lambda key, sample: {"x": 1.01 * sample["x"], "event": sample["event"]},
            calibrate={"means": {("event", "group"): known, "x": 2.0}},
            replications=4,
        )
        return study.replicates()

    from_frame = replicates(shares)
    assert (from_frame["status"] == "converged").all()
    pd.testing.assert_frame_equal(from_frame, replicates(shares.stack().to_dict()))
