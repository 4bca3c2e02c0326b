"""The deviances r(θ), and the thresholds that turn them into intervals, regions and tests.

Two kinds of object live here. A `Parameters` holds named parameters on a batch of samples, and chooses the
`Likelihood` that serves each set of them. A `Likelihood` gives r at any point, and the ends at which r reaches a
threshold.

The interval of a mean, under the default rules, is found in these steps:

1. `Analysis.solve` (analysis.py) has the estimator solve Ĝ(θ) = 0, which gives a `Problem`.
2. `Analysis.build_likelihoods` passes the problem to `influence_of` (jackknife/columns.py). That makes one jackknife
   column, with a value for each unit, and returns it in an `Influence` (influence.py).
3. A `ColumnLikelihood` (jackknife/likelihood.py) is built on that column.
4. `Parameters.thresholds` (parameters.py) takes the column's effective degrees of freedom, and `Level.threshold`
   (thresholds.py) gives the squared t quantile on them.
5. `Parameters.ends` calls `Likelihood.ends` (base.py), which lays out one lane for each end. `ColumnLikelihood._ends`
   solves those lanes with the engine's `column_end`.

The package `profile` has the likelihoods that keep the estimating equations themselves. The other modules have the
rules for proportions, sets of parameters and imputations. See "The default" in docs/method.md.
"""
