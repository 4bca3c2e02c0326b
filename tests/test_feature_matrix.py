import feature_matrix as matrix
import numpy as np
import pytest

import elsurvey as els

COMPILED = ("equation", "nonlinear", "statistic")


def share(count, wanted):
    chosen = [cell for cell in matrix.cells() if wanted(cell)]
    return [chosen[place] for place in np.random.default_rng(0).choice(len(chosen), count, replace=False)]


def assert_sound(outcomes):
    assert {key: outcome for key, outcome in outcomes.items() if outcome.startswith("FAULT")} == {}
    of_likelihood = [outcome for (_, method), outcome in outcomes.items() if method == "el"]
    assert of_likelihood.count("answered") >= 0.9 * len(of_likelihood)


def test_a_share_that_compiles_little():
    cells = share(
        45, lambda cell: cell.statistic is True and cell.estimand not in COMPILED and "response" not in cell.options
    )
    methods = ("wald", "woodruff", "korn-graubard", "bootstrap")
    assert_sound(
        {(cell, name): outcome for cell in cells for name, outcome in matrix.check(cell, methods, False).items()}
    )


@pytest.mark.slow
def test_a_share_of_the_rest():
    cells = share(3, lambda cell: cell.statistic is not True) + share(6, lambda cell: "response" in cell.options)
    assert_sound({(cell, name): outcome for cell in cells for name, outcome in matrix.check(cell).items()})


def test_the_sweep_sees_a_wrong_end(monkeypatch):
    frame = els.Fit.to_frame
    monkeypatch.setattr(els.Fit, "to_frame", lambda fit, level: frame(fit, level + 0.01))
    assert "at an end of y" in matrix.check(matrix.Cell("simple", "total", (), True), ())["el"]
