"""A survey: its table and how it was drawn."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, overload

import numpy as np
import pandas as pd

from elsurvey.api.declaration import read_poisson, read_replicates, read_sample, read_structure, read_weight
from elsurvey.api.display import Displayed
from elsurvey.api.domains import DomainFits
from elsurvey.api.fit import Fit
from elsurvey.api.fitting import Fitting
from elsurvey.api.independence import independence, independence_by
from elsurvey.api.margins import margin_table
from elsurvey.api.reports import described
from elsurvey.api.standardising import read_standard
from elsurvey.api.testing import TestResult
from elsurvey.designs.calibration import calibrate
from elsurvey.designs.modes import SmallSample
from elsurvey.designs.replicate_checks import HADAMARD
from elsurvey.designs.replicates import ReplicateSample, replicate_sample
from elsurvey.designs.replication import replicated
from elsurvey.designs.rhc import rhc_sample
from elsurvey.designs.sample import Sample
from elsurvey.designs.stratified import warn_of_small_strata
from elsurvey.designs.structure import Checks
from elsurvey.engine.arrays import Floats, divide
from elsurvey.errors import Immutable, checked_keywords, warn
from elsurvey.estimands.base import Estimand
from elsurvey.estimands.variables import check_estimand, read_domain, refuse_missing
from elsurvey.progress import progress_display
from elsurvey.tables.margins import Margin, read_margins, reconciled
from elsurvey.tables.table import Table

# The reverse approach to non-response leaves out a part of the variance that grows with the sampling fraction.
_NEGLIGIBLE_FRACTION = 0.1


class _Default(str):
    """Equal to the text, yet told apart from a caller's own."""


_AS_BEFORE = _Default("likelihood")


def _replicate_scheme(sample: ReplicateSample, method: str) -> str:
    return f"{len(sample.replicates):,} replicate weights ({method}), {sample.design_df:,} df"


class Design(Displayed, Immutable):
    """A stratified sample of rows or of clusters. Each design argument is a column name or an array.

    `data` is a pandas, Polars or Arrow table, or a dict of arrays. Give `weight` or its inverse `prob`; with neither,
    rows are weighted by `fpc`, or equally. `cluster` ids may restart in each stratum.

    `fpc` is the first-stage probability (all at most 1) or the stratum's population count of units. Without it the
    sample counts as drawn with replacement; with it, a unit of probability 1 adds no variance, and one of 0 counts as
    drawn with replacement. `strata=[a, b]` crosses
    two columns. `cluster=[first, second]` with `fpc=[first, second]` declares two stages; there a `b` that divides
    clusters stratifies the second stage, as in R.

    `lonely` says what becomes of a stratum with one non-certainty unit: "error", "certainty" (no variance), "adjust"
    (it is centred on the mean of the strata that the domain reaches), "average" (it has the other strata's mean
    variance), R's "remove" (the same as "certainty") or "collapse" (lonely strata merge; a single one joins the stratum
    of the nearest mean unit weight).

    `small_sample` chooses the statistic. True is the jackknife likelihood, which covers best and is fastest. "profile"
    is the profile likelihood with rules for small strata. False is the published statistic with its χ² threshold.
    """

    _imputed_names: tuple[str, ...] = ()

    @checked_keywords
    def __init__(
        self,
        data: Any,
        *,
        weight: Any = None,
        prob: Any = None,
        strata: Any = None,
        cluster: Any = None,
        fpc: Any = None,
        lonely: str = "error",
        small_sample: SmallSample = True,
    ) -> None:
        table = Table(data)
        with table.diagnosing():
            sample = read_sample(
                table,
                weight=weight,
                prob=prob,
                strata=strata,
                cluster=cluster,
                fpc=fpc,
                lonely=lonely,
                small_sample=small_sample,
            )
        self._set(table, sample, "with replacement" if fpc is None else "without replacement")

    def _set(self, table: Table, sample: Sample, scheme: str) -> "Design":
        self._table, self._scheme, self._sample, self._uncalibrated = table, scheme, sample, sample
        self._margins: tuple[Margin, ...] = ()
        self._start, self._distance = sample, "likelihood"  # of the latest calibration
        warn_of_small_strata(sample)
        return self

    @classmethod
    def _of(cls, table: Table, sample: Sample, scheme: str) -> "Design":
        return cls.__new__(cls)._set(table, sample, scheme)

    @classmethod
    @checked_keywords
    def replicate(
        cls,
        data: Any,
        *,
        weight: Any,
        replicates: Any,
        method: str,
        rho: float | None = None,
        scale: float | None = None,
        factors: Any = None,
        df: int | None = None,
    ) -> "Design":
        """A sample with replicate weights. They are full weights, and may be zero or negative.

        `replicates` is a list of names, a regular expression that matches whole names, or an array with a column for
        each. The variance is Σ scale × factors[r] × (θ̂ᵣ − θ̂)², about the full sample's estimate. With R replicates,
        `method` sets `scale`: "sdr" 4/R, "brr" 1/R, "fay" 1/(R (1 − rho)²), "jk1" (R − 1)/R, "jk2" 1, "jkn" 1 and
        "bootstrap" 1/(R − 1). "jkn" needs `factors`, (n − 1)/n for a stratum of n units, unless the weights show them.
        `df` is by default the replicates' rank less one.
        """
        table = Table(data)
        with table.diagnosing():
            weights = read_weight(table, weight, Checks())
            in_fours = method in HADAMARD and factors is None
            columns = read_replicates(table, replicates, weights, weight, in_fours=in_fours)
        sample = replicate_sample(weights, columns, method, rho=rho, scale=scale, factors=factors, df=df)
        return cls._of(table, sample, _replicate_scheme(sample, method))

    @classmethod
    @checked_keywords
    def poisson(cls, data: Any, *, prob: Any, cluster: Any = None, small_sample: SmallSample = True) -> "Design":
        """A Poisson or Bernoulli sample: each unit was drawn independently, so the sample's size is random.

        `prob` is the unit's probability. With `cluster`, the units are whole clusters. The variance of a total is
        Σ (1 − π) (y / π)². Strata need not be declared, since they change only the probabilities.
        """
        table = Table(data)
        return cls._of(table, read_poisson(table, prob, cluster, small_sample), "Poisson sampling")

    @classmethod
    @checked_keywords
    def rhc(
        cls,
        data: Any,
        *,
        size: Any,
        group_total: Any,
        group_count: Any,
        strata: Any = None,
        cluster: Any = None,
        within_weight: Any = None,
        small_sample: SmallSample = True,
    ) -> "Design":
        """A Rao-Hartley-Cochran sample: one unit drawn in proportion to `size` from each random group.

        `group_total` is the group's total size, on the scale of `size`, and `group_count` its number of units. In two
        stages, `cluster` names the unit and `within_weight` is a row's inverse probability within it.
        """
        table = Table(data)
        with table.diagnosing():
            structure = read_structure(table, strata, cluster)
            if within_weight is not None:
                within_weight = read_weight(table, within_weight, structure.checks, "within_weight")
            arguments = {"size": size, "group_total": group_total, "group_count": group_count}
            sizes, totals, counts = (table.numbers(argument, role)[None] for role, argument in arguments.items())
            sample = rhc_sample(structure, sizes, totals, counts, within_weight, small_sample=small_sample)
        return cls._of(table, sample, "Rao-Hartley-Cochran")

    @checked_keywords
    def calibrate(
        self,
        *,
        size: float | None = None,
        totals: Mapping | None = None,
        means: Mapping | None = None,
        quantiles: Mapping | None = None,
        equations: Any = None,
        distance: str = _AS_BEFORE,
    ) -> "Design":
        """A new design whose weights are positive and reproduce known population figures.

        `size` is the population's size. `totals={"x": 1e6, "region": {"N": 40, "S": 60}}` gives totals and category
        counts, `means={"x": 3.2}` means (or category shares), and `quantiles={"x": {0.5: 2.9}}` quantiles.
        A tuple of names crosses columns, as in `totals={("sex", "band"): {("F", "old"): 40, ...}}`.
        `equations` are functions `f(row)` in `jax.numpy`, or arrays, whose population totals are zero.

        Weights that meet the margins already come through unchanged, and the intervals then reflect the calibration.
        `distance` may also be "raking" or "linear", to reproduce an agency's weights; linear weights that come out
        negative are refused. Replicate weights are each calibrated in the same way.

        Calibrating again adds margins, by the same distance unless another is named. Another starts from the
        calibrated weights.
        """
        used = self._sample.weight[0] > 0
        margins = read_margins(
            self._table, used, size=size, totals=totals, means=means, quantiles=quantiles, equations=equations
        )
        design = copy.copy(self)
        design._margins = reconciled((*self._margins, *margins), used)
        if distance is not _AS_BEFORE and distance != self._distance:
            design._distance = distance
            design._start = dataclasses.replace(self._sample, calibration=None) if self._margins else self._start
        with progress_display("calibrating"):
            design._sample = calibrate(design._start, list(design._margins), design._distance)
        return design

    @checked_keywords
    def to_replicates(
        self, method: str, *, count: int | None = None, rho: float | None = None, seed: int = 0
    ) -> "Design":
        """The same sample with replicate weights, which give a total the design's own variance.

        "jkn" deletes each unit in turn. "fay" is balanced half-sampling with `rho`, by default 0.5, and halves a
        larger stratum again and again. Its `count` is by default the least that balances; a smaller one balances in
        part. "bootstrap" is Rao and Wu's, with `seed` and by default 500 replicates. Sampling fractions and a second
        stage are kept, and a calibration is repeated in each replicate. A lonely stratum is refused under
        `lonely="average"`, and under `"adjust"` a domain's variance can differ.
        """
        design, start = copy.copy(self), replicated(self._start, method, count, rho, seed)
        design._scheme, design._start = _replicate_scheme(start, method), start
        if self._margins:
            design._sample = calibrate(start, list(self._margins), self._distance)
        else:
            design._sample = design._uncalibrated = start
        return design

    def imputed(self, columns: Mapping[str, Sequence[Any]]) -> "Design":
        """A design whose fits are pooled over multiple imputations or plausible values, as `pool` does.

        `{"score": ["PV1", "PV2", "PV3"]}` makes `score` each of those columns, or arrays, in turn. Several lists run in
        step. The names serve wherever a column does, and may replace columns that have gaps. A column that is computed
        from an imputed one needs a list of its own, unless a formula computes it.
        """
        from elsurvey.api.imputed import imputed

        return imputed(self, columns)

    @property
    def replicate_weights(self) -> Floats:
        """A replicate design's full weights, of shape (rows, replicates)."""
        return np.where(self._sample.weight > 0, self._sample.published()[0].matrix(), 0).T

    @property
    def replicate_factors(self) -> Floats:
        """The c of a replicate design's variance, Σ c[r] (θ̂ᵣ − θ̂)². Publish them with the weights."""
        return self._sample.published()[1]

    @property
    def weights(self) -> Floats:
        """One weight a row, in the data's order."""
        return self._sample.weight[0].copy()

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the table."""
        return self._table.frame()

    @property
    def margins(self) -> pd.DataFrame:
        """Each calibration margin's `target`, with its estimate `before` and `after`."""
        return margin_table(list(self._margins), self._uncalibrated.weight, self._sample.weight)

    @overload
    def fit(
        self,
        estimand: Estimand,
        *,
        where: Any = ...,
        by: None = ...,
        missing: str = ...,
        response: str | None = ...,
        standardize: Mapping | None = ...,
    ) -> Fit: ...

    @overload
    def fit(
        self,
        estimand: Estimand,
        *,
        where: Any = ...,
        by: Any,
        missing: str = ...,
        response: str | None = ...,
        standardize: Mapping | None = ...,
    ) -> DomainFits: ...

    @checked_keywords
    def fit(
        self,
        estimand: Estimand,
        *,
        where: Any = None,
        by: Any = None,
        missing: str = "error",
        response: str | None = None,
        standardize: Mapping | None = None,
    ) -> Fit | DomainFits:
        """Estimate a parameter.

        `where` is a Boolean column or mask that marks a domain; the whole design is kept. `by` is a column, a list of
        columns or an array, and gives a mapping from label to `Fit`. `missing="drop"` treats the complete rows as a
        domain.

        `response` is a logistic model of non-response, which is fitted with the rest. In "responded ~ age + region"
        the left side marks the respondents. In "~ age + region" they are the domain's rows with no missing value.

        `standardize={"band": {"20-39": 0.4, "40+": 0.6}}` averages the groups' own estimates with these shares, which
        may also be a standard population's counts. A total is the standardised mean times the domain's size.
        """
        check_estimand(estimand)
        table, positive = self._table, self._sample.weight[0] > 0
        domain, undecided = read_domain(table, positive, where, missing)
        dropped = positive & np.isnan(table.within(positive).mask(where, "where")) if undecided else np.zeros(1, bool)
        if response is not None:
            self._warn_of_large_fraction()
        standard = None if standardize is None else read_standard(table, standardize, domain)
        if standard is not None:
            ungrouped = domain & (standard.codes < 0)
            refuse_missing(f"Column {standard.name!r}", int(ungrouped.sum()), missing)
            domain, dropped = domain & ~ungrouped, dropped | ungrouped
        fitting = Fitting(table, self._sample, estimand, domain, missing, response, standard)
        with progress_display("fitting"):
            return fitting.whole(np.flatnonzero(dropped)) if by is None else fitting.by(by, int(dropped.sum()))

    @overload
    def independence(self, a: str, b: str, *, where: Any = ..., by: None = ..., missing: str = ...) -> TestResult: ...

    @overload
    def independence(
        self, a: str, b: str, *, where: Any = ..., by: Any, missing: str = ...
    ) -> dict[Any, TestResult]: ...

    @checked_keywords
    def independence(
        self, a: str, b: str, *, where: Any = None, by: Any = None, missing: str = "error"
    ) -> TestResult | dict[Any, TestResult]:
        """Test that two categorical columns are independent, by Rao and Scott's second-order F.

        It is R survey's default `svychisq`. The result's `df` is the numerator's, and the denominator's is that times
        the design's. `by` gives a dict from each domain's label to its test.
        """
        completed = [(own._table, own._sample) for own in self._imputations]
        if by is None:
            return independence(completed, (a, b), where, missing)
        return independence_by(completed, (a, b), where, by, missing)

    @checked_keywords
    def describe(
        self,
        columns: str | Sequence[str],
        *,
        by: Any = None,
        where: Any = None,
        missing: str = "error",
        level: float = 0.95,
        numbers: bool = False,
    ) -> pd.DataFrame:
        """A paper's first table, as a frame of text, with a column for all rows and one for each group of `by`.

        A numeric column gives its mean and interval. A Boolean or 0/1 column, and each category of a text or
        categorical one, gives its unweighted count, then its weighted share and interval. The p-value is that of the
        groups in a linear model for a mean, and that of `independence` for shares. With `missing="drop"` each variable
        uses its own complete rows, and the others are counted.

        `numbers=True` gives tidy figures instead: `variable`, `level`, `group`, `statistic`, `count`, `n`, `missing`,
        `estimate`, `se`, `lower`, `upper`, `status` and `pvalue`.
        """
        return described(self, columns, by, where, missing, level, numbers)

    @property
    def _imputations(self) -> list["Design"]:
        """The completed designs, of which there is one unless columns are imputed."""
        return [self]

    def _on_tables(self, tables: Sequence[Table]) -> "Design":
        """The same sample with other columns: a table for each imputation."""
        design = copy.copy(self)
        (design._table,) = tables
        return design

    def _warn_of_large_fraction(self) -> None:
        if self._sample.sampling_fraction > _NEGLIGIBLE_FRACTION:
            warn(
                "response= assumes a negligible sampling fraction. This design's is large, so the intervals leave out "
                "part of the variance from non-response. Declare the design without fpc for cautious ones."
            )

    def _display(self) -> tuple[str, pd.DataFrame | None, list[str]]:
        sample = self._sample
        real = np.ones(sample.share.shape, bool) if sample.stand_ins is None else ~sample.stand_ins
        first = real if sample.primary is None else real & sample.primary
        clusters = "" if sample.unit is None or first.sum() == sample.rows else f" in {first.sum():,} clusters"
        clusters += "" if sample.primary is None else f" with {(real & ~first).sum():,} second-stage units"
        count = 1 if sample.stratum is None else len(np.unique(sample.stratum[first]))
        strata = "" if count == 1 else f", {count:,} strata"
        notes = [f"The weights sum to {sample.weight.sum():,.10g}."]
        if certain := int((first & (sample.share == 0)).sum()):
            notes.append(f"{certain:,} units add no variance{'' if sample.primary is None else ' at the first stage'}.")
        if self._margins:
            change = divide(sample.weight, self._uncalibrated.weight)[sample.weight > 0]
            notes.append(f"Calibration multiplied them by {change.min():.4g} to {change.max():.4g}.")
        return (
            f"Design: {sample.rows:,} rows{clusters}{strata}, {self._scheme}",
            self.margins if self._margins else None,
            notes,
        )
