"""A survey: its table and how it was drawn.

`Design.fit` is the way into the rest of the package, and a good place to start reading.
"""

import copy
import dataclasses
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, overload

import numpy as np
import pandas as pd

from elsurvey.api.declaration import TableColumns, read_poisson, read_rhc, read_sample
from elsurvey.api.description import describe_columns
from elsurvey.api.display import Display, Displayed
from elsurvey.api.domain_fitting import fit_by_domain
from elsurvey.api.domains import DomainFits
from elsurvey.api.fit import Fit
from elsurvey.api.fitting import Fitting, causes_of_failure
from elsurvey.api.groups import unlabelled_rows
from elsurvey.api.imputed import CompletedData, SpentColumns, read_imputations
from elsurvey.api.independence import independence_test, independence_tests_by
from elsurvey.api.margins import margin_table
from elsurvey.api.pooling import pool
from elsurvey.api.replicates import read_replicate_weights, replicate_column_names
from elsurvey.api.standardising import fit_standardised, read_standard
from elsurvey.api.testing import TestResult
from elsurvey.designs.calibration import calibrate
from elsurvey.designs.modes import SmallSample
from elsurvey.designs.replicate_checks import HADAMARD
from elsurvey.designs.replicates import ReplicateSample, replicate_sample
from elsurvey.designs.replication import with_replicate_weights
from elsurvey.designs.sample import Sample
from elsurvey.designs.stratified import warn_of_small_strata
from elsurvey.designs.structure import Checks
from elsurvey.engine.arrays import Floats, Mask, divide
from elsurvey.errors import ElsurveyError, Immutable, checked_keywords, list_for_message, warn
from elsurvey.estimands.base import Estimand
from elsurvey.estimands.response import large_fraction_caution
from elsurvey.estimands.variables import read_domain, require_estimand
from elsurvey.progress import progress_display
from elsurvey.tables.margins import Margin, read_margins, reconcile_margins
from elsurvey.tables.table import Table, is_name


class _DefaultText(str):
    """A default argument that equals its text, but that `is` tells apart from the same text passed by a caller."""


_PREVIOUS_DISTANCE = _DefaultText("likelihood")


class Design(Displayed, Immutable):
    """A survey's table, with the design by which its rows or clusters were drawn.

    The constructor declares a stratified sample in one or two stages. `Design.replicate`, `Design.poisson` and
    `Design.rhc` declare other kinds. Each design argument is a column name, or an array that is matched to the rows by
    position. A design never changes: `calibrate` and the like return a new one.

    Parameters
    ----------
    data : table or dict of arrays
        A pandas, Polars or Arrow table, or a dict of arrays, with a row for each observation.
    weight : str, array_like or list, optional
        Each row's sampling weight. A list holds a factor for each stage, and they are multiplied. Give `weight` or its
        inverse `prob`. With neither, the rows are weighted by `fpc`, or equally.
    prob : str, array_like or list, optional
        Each row's inclusion probability, or a list with one for each stage.
    strata : str, array_like or list, optional
        Each row's stratum. `strata=[a, b]` crosses two columns. In two stages, a `b` that divides the clusters
        stratifies the second stage instead, as in R.
    cluster : str, array_like or list, optional
        Each row's cluster. The ids may restart in each stratum. Without it, each row is a unit.
        `cluster=[first, second]` with `fpc=[first, second]` declares two stages.
    fpc : str, array_like or list, optional
        The finite population correction: the first-stage probability (if all values are at most 1), or the stratum's
        population count of units. Without it the sample counts as drawn with replacement. With it, a unit of
        probability 1 adds no variance, and one of probability 0 counts as drawn with replacement.
    lonely : {"error", "certainty", "remove", "adjust", "average", "collapse"}, default "error"
        What becomes of a stratum with one non-certainty unit.

        - "error": it is refused.
        - "certainty", or R's "remove": it adds no variance.
        - "adjust": it is centred on the mean of the strata that the domain reaches.
        - "average": it has the other strata's mean variance.
        - "collapse": lonely strata merge. A single one joins the stratum of the nearest mean unit weight.
    small_sample : {True, "profile", False}, default True
        The statistic. True is the jackknife likelihood, which covers best and is fastest. "profile" is the profile
        likelihood with rules for small strata. False is the published statistic with its χ² threshold.

    References
    ----------
    Berger, Y. G. and De La Riva Torres, O. (2016). Empirical likelihood confidence intervals for complex sampling
    designs. Journal of the Royal Statistical Society B, 78, 319-341.

    Examples
    --------
    >>> import elsurvey as els
    >>> survey = els.datasets.household_survey()
    >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
    >>> design
    Design: 1,500 rows in 100 clusters, 5 strata, with replacement
    The weights sum to 89,216.
    """

    _imputed_names: tuple[Hashable, ...] = ()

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
                TableColumns(table),
                Checks(),
                weight=weight,
                prob=prob,
                strata=strata,
                cluster=cluster,
                fpc=fpc,
                lonely=lonely,
                small_sample=small_sample,
            )
        scheme = "with replacement" if fpc is None else "without replacement"
        self._initialise(table, sample, scheme, [weight, prob, strata, cluster, fpc])

    def _initialise(self, table: Table, sample: Sample, scheme: str, arguments: Iterable[Any]) -> None:
        """Set the state of an uncalibrated design.

        `scheme` says in words how the sample was drawn, and `arguments` are those from which it was read.
        """
        self._table = table
        self._spent_columns = SpentColumns.of_declaration(table, arguments)
        self._sample = sample
        self._scheme = scheme
        self._uncalibrated = sample
        self._margins: tuple[Margin, ...] = ()
        # The latest calibration moves the weights of this sample, as little as it can by this distance.
        self._calibration_start = sample
        self._distance = "likelihood"
        warn_of_small_strata(sample)

    @classmethod
    def _from_sample(cls, table: Table, sample: Sample, scheme: str, arguments: Iterable[Any] = ()) -> "Design":
        """Make a design from a sample that is checked already, without the constructor's reading of arguments."""
        design = cls.__new__(cls)
        design._initialise(table, sample, scheme, arguments)
        return design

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
        """Declare a sample with replicate weights.

        Parameters
        ----------
        data : table or dict of arrays
            A pandas, Polars or Arrow table, or a dict of arrays, with a row for each observation.
        weight : str or array_like
            Each row's weight in the full sample.
        replicates : list of str, str or array_like
            The replicate weights: a list of column names, a regular expression that matches whole names, or an array
            with a column for each replicate. They are full weights, and may be zero or negative.
        method : {"sdr", "brr", "fay", "jk1", "jk2", "jkn", "bootstrap"}
            How the replicates were made, which sets `scale`. With R replicates that is 4/R for "sdr", 1/R for "brr",
            1/(R (1 − rho)²) for "fay", (R − 1)/R for "jk1", 1 for "jk2" and "jkn", and 1/(R − 1) for "bootstrap".
        rho : float, optional
            Fay's coefficient, from 0 to below 1. `method="fay"` needs it, and the other methods refuse it.
        scale : float, optional
            The factor of the whole variance, in place of the method's.
        factors : array_like, optional
            A factor for each replicate. "jkn" needs them, (n − 1)/n for a stratum of n units, unless the weights show
            them.
        df : int, optional
            The degrees of freedom. By default they are the replicates' rank less one.

        Returns
        -------
        Design
            The design. `small_sample` does not apply to it, since there is no published statistic for replicates.

        Notes
        -----
        The variance is Σ scale × factors[r] × (θ̂ᵣ − θ̂)², about the full sample's estimate θ̂. Quantiles, poverty
        measures and the quintile ratio take θ̂ᵣ − θ̂ from the change in their equations, and are not refitted.

        Examples
        --------
        >>> import elsurvey as els
        >>> import numpy as np
        >>> data = {"y": [3, 5, 4, 9, 7, 8], "w": [10] * 6}
        >>> without_each_row = 12 * (1 - np.eye(6))
        >>> design = els.Design.replicate(data, weight="w", replicates=without_each_row, method="jk1")
        >>> design.fit(els.mean("y")).se.round(3)
        array([0.966])
        """
        table = Table(data)
        comes_in_fours = method in HADAMARD and factors is None
        with table.diagnosing():
            main_weight, replicate_weights = read_replicate_weights(
                table, weight, replicates, comes_in_fours=comes_in_fours
            )
        sample = replicate_sample(main_weight, replicate_weights, method, rho=rho, scale=scale, factors=factors, df=df)
        arguments = [weight, *replicate_column_names(table, replicates)]
        return cls._from_sample(table, sample, _replicate_scheme(sample, method), arguments)

    @classmethod
    @checked_keywords
    def poisson(cls, data: Any, *, prob: Any, cluster: Any = None, small_sample: SmallSample = True) -> "Design":
        """Declare a Poisson or Bernoulli sample, in which each unit was drawn independently.

        The sample's size is then random. Strata need not be declared, since they change only the probabilities.

        Parameters
        ----------
        data : table or dict of arrays
            A pandas, Polars or Arrow table, or a dict of arrays, with a row for each observation.
        prob : str or array_like
            The inclusion probability of each row's unit.
        cluster : str or array_like, optional
            Each row's cluster, if the units are whole clusters.
        small_sample : {True, "profile", False}, default True
            The statistic, as in `Design`: the jackknife likelihood, the profile likelihood, or the published one.

        Returns
        -------
        Design
            The design.

        Notes
        -----
        The variance of a total is Σ (1 − π) (y / π)², over the units.

        Examples
        --------
        >>> import elsurvey as els
        >>> data = {"y": [3, 5, 4, 9, 7, 8], "pi": [0.1, 0.2, 0.1, 0.4, 0.2, 0.5]}
        >>> fit = els.Design.poisson(data, prob="pi").fit(els.total("y"))
        >>> fit.estimate.round(1), fit.se.round(1)
        (array([168.5]), array([64.5]))
        """
        table = Table(data)
        sample = read_poisson(table, prob=prob, cluster=cluster, small_sample=small_sample)
        return cls._from_sample(table, sample, "Poisson sampling", [prob, cluster])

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
        """Declare a Rao-Hartley-Cochran sample: one unit drawn in proportion to its size from each random group.

        Parameters
        ----------
        data : table or dict of arrays
            A pandas, Polars or Arrow table, or a dict of arrays, with a row for each observation.
        size : str or array_like
            The size of each row's unit.
        group_total : str or array_like
            The total size of the unit's group, on the scale of `size`.
        group_count : str or array_like
            The number of units in that group.
        strata : str, array_like or list, optional
            Each row's stratum, within which the groups were formed. A list crosses columns.
        cluster : str or array_like, optional
            In two stages, each row's unit.
        within_weight : str or array_like, optional
            In two stages, a row's inverse probability within its unit.
        small_sample : {True, "profile", False}, default True
            The statistic, as in `Design`: the jackknife likelihood, the profile likelihood, or the published one.

        Returns
        -------
        Design
            The design.

        References
        ----------
        Rao, J. N. K., Hartley, H. O. and Cochran, W. G. (1962). On a simple procedure of unequal probability sampling
        without replacement. Journal of the Royal Statistical Society B, 24, 482-491.

        Examples
        --------
        >>> import elsurvey as els
        >>> data = {"staff": [2, 5, 4, 8], "all_staff": [40, 55, 48, 60], "firms": [10, 10, 10, 10]}
        >>> design = els.Design.rhc(data, size="staff", group_total="all_staff", group_count="firms")
        >>> design.weights.round(2)
        array([20. , 11. , 12. ,  7.5])
        """
        table = Table(data)
        with table.diagnosing():
            sample = read_rhc(
                table,
                size=size,
                group_total=group_total,
                group_count=group_count,
                strata=strata,
                cluster=cluster,
                within_weight=within_weight,
                small_sample=small_sample,
            )
        arguments = [size, group_total, group_count, strata, cluster, within_weight]
        return cls._from_sample(table, sample, "Rao-Hartley-Cochran", arguments)

    @checked_keywords
    def calibrate(
        self,
        *,
        size: float | None = None,
        totals: Mapping[Any, Any] | None = None,
        means: Mapping[Any, Any] | None = None,
        quantiles: Mapping[Any, Any] | None = None,
        equations: Any = None,
        distance: str = _PREVIOUS_DISTANCE,
    ) -> "Design":
        """Make a new design whose weights are positive and reproduce known population figures.

        Weights that meet the margins already come through unchanged, and the intervals then reflect the calibration.
        Replicate weights are each calibrated in the same way.

        Calibrating again adds margins, by the same distance unless another is named. Another distance starts from the
        calibrated weights.

        Parameters
        ----------
        size : float, optional
            The population's size.
        totals : dict, optional
            Totals and category counts, as in `{"x": 1e6, "region": {"N": 40, "S": 60}}`. A tuple of names crosses
            columns, as in `{("sex", "band"): {("F", "old"): 40, ...}}`.
        means : dict, optional
            Means, as in `{"x": 3.2}`, or category shares.
        quantiles : dict, optional
            Quantiles by their order, as in `{"x": {0.5: 2.9}}`.
        equations : callable, array_like, list or dict, optional
            Functions `f(row)` in `jax.numpy`, or arrays, whose population totals are zero. A dict names them.
        distance : {"likelihood", "raking", "linear"}, default "likelihood"
            How the change in the weights is measured. "raking" and "linear" serve to reproduce an agency's weights.
            Linear weights that come out negative are refused.

        Returns
        -------
        Design
            The calibrated design. Its `margins` show each figure before and after.

        References
        ----------
        Deville, J.-C. and Särndal, C.-E. (1992). Calibration estimators in survey sampling. Journal of the American
        Statistical Association, 87, 376-382.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> calibrated = design.calibrate(size=90_000, means={"age": 51})
        >>> calibrated.margins.round(2)
                          target    before    after
        margin
        population size  90000.0  89216.00  90000.0
        mean of age         51.0     50.45     51.0
        """
        sampled = self._sampled_rows()
        new_margins = read_margins(
            self._table, sampled, size=size, totals=totals, means=means, quantiles=quantiles, equations=equations
        )
        design = copy.copy(self)
        design._margins = reconcile_margins((*self._margins, *new_margins), sampled)
        design._spent_columns = self._spent_columns.with_margins([totals, means, quantiles])

        if distance is not _PREVIOUS_DISTANCE and distance != self._distance:
            design._distance = distance
            if self._margins:
                design._calibration_start = dataclasses.replace(self._sample, calibration=None)

        with progress_display("calibrating"):
            design._sample = calibrate(design._calibration_start, list(design._margins), design._distance)
        return design

    @checked_keywords
    def to_replicates(
        self, method: str, *, count: int | None = None, rho: float | None = None, seed: int = 0
    ) -> "Design":
        """Make the same sample with replicate weights, which give a total the design's own variance.

        Sampling fractions and a second stage are kept, and a calibration is repeated in each replicate. A lonely
        stratum is refused under `lonely="average"`, and under `"adjust"` a domain's variance can differ.

        Parameters
        ----------
        method : {"jkn", "fay", "bootstrap"}
            "jkn" deletes each unit in turn. "fay" is balanced half-sampling, which halves a larger stratum again and
            again. "bootstrap" is Rao and Wu's.
        count : int, optional
            The number of replicates. For "fay" it is by default the least that balances, and a smaller one balances in
            part. For "bootstrap" it is by default 500. "jkn" has one for each unit.
        rho : float, optional
            For "fay" alone, Fay's coefficient, from 0 to below 1. It is by default 0.5.
        seed : int, default 0
            The seed of the bootstrap.

        Returns
        -------
        Design
            The design, whose `replicate_weights` and `replicate_factors` can be published.

        References
        ----------
        Rao, J. N. K. and Wu, C. F. J. (1988). Resampling inference with complex survey data. Journal of the American
        Statistical Association, 83, 231-241.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> design.to_replicates("jkn").replicate_weights.shape
        (1500, 100)
        """
        with_replicates = with_replicate_weights(self._calibration_start, method, count, rho, seed)
        design = copy.copy(self)
        design._scheme = _replicate_scheme(with_replicates, method)
        design._calibration_start = with_replicates
        if self._margins:
            design._sample = calibrate(with_replicates, list(self._margins), self._distance)
        else:
            design._sample = with_replicates
            design._uncalibrated = with_replicates
        return design

    @checked_keywords
    def imputed(self, columns: Mapping[str, Sequence[Any]]) -> "Design":
        """Make a design whose fits are pooled over multiple imputations or plausible values, as `pool` pools them.

        The new names serve wherever a column does, and may replace columns that have gaps. A column that is computed
        from an imputed one needs a list of its own, unless a formula computes it.

        The design is the same in every imputation, so its own columns cannot be imputed. If the weights differ, declare
        a design for each imputation and use `pool`. To calibrate on an imputed column, call `calibrate` afterwards.

        Parameters
        ----------
        columns : dict
            For each name, a list of column names or arrays. `{"score": ["PV1", "PV2", "PV3"]}` makes `score` each of
            those columns in turn. Several lists run in step.

        Returns
        -------
        Design
            The design. Its weights and margins are those of the first imputation.

        Examples
        --------
        >>> import elsurvey as els
        >>> data = {"PV1": [48, 52, 61, 40, 55, 47], "PV2": [50, 57, 60, 43, 58, 44]}
        >>> fit = els.Design(data).imputed({"score": ["PV1", "PV2"]}).fit(els.mean("score"))
        >>> fit.estimate.round(2), fit.se.round(2)
        (array([51.25]), array([3.26]))
        """
        columns_by_imputation = read_imputations(columns, self._imputed_names, len(self._imputations))
        self._spent_columns.refuse_to_impute(columns, self._table, self._uncalibrated.weight[0])
        count = len(columns_by_imputation)
        designs = self._imputations if self._imputed_names else [self] * count
        completed = [
            design._with_tables([design._table.with_columns(imputed_columns)])
            for design, imputed_columns in zip(designs, columns_by_imputation)
        ]
        imputed_names = tuple(dict.fromkeys([*self._imputed_names, *columns]))
        return ImputedDesign(completed, imputed_names, self._table)

    @property
    def replicate_weights(self) -> Floats:
        """A replicate design's full weights, of shape (rows, replicates)."""
        replicates, _ = self._sample.replicates_and_factors()
        return np.where(self._sample.weight > 0, replicates.matrix(), 0).T

    @property
    def replicate_factors(self) -> Floats:
        """The factors c of a replicate design's variance, Σ c[r] (θ̂ᵣ − θ̂)². Publish them with the weights."""
        _, factors = self._sample.replicates_and_factors()
        return factors

    @property
    def weights(self) -> Floats:
        """Each row's weight, in the data's order, after any calibration."""
        return self._sample.weight[0].copy()

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the table, as a pandas frame."""
        return self._table.frame()

    @property
    def margins(self) -> pd.DataFrame:
        """A frame of each calibration margin's `target`, with its estimate `before` and `after` calibration."""
        return margin_table(self._margins, before=self._uncalibrated.weight, after=self._sample.weight)

    @overload
    def fit(
        self,
        estimand: Estimand,
        *,
        where: Any = ...,
        by: None = ...,
        missing: str = ...,
        response: str | None = ...,
        standardize: Mapping[Any, Any] | None = ...,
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
        standardize: Mapping[Any, Any] | None = ...,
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
        standardize: Mapping[Any, Any] | None = None,
    ) -> Fit | DomainFits:
        """Estimate a parameter, in the whole population or in domains.

        Parameters
        ----------
        estimand : Estimand
            What to estimate, such as `mean("income")` or `glm("owner ~ age", family="binomial")`.
        where : str or array_like, optional
            A Boolean column or mask that marks a domain. The whole design is kept, as it must be for the variance.
        by : str, array_like or list, optional
            A column, a list of columns or an array, each of whose labels is a domain with a fit of its own.
        missing : {"error", "drop"}, default "error"
            "error" refuses missing values. "drop" treats the complete rows as a domain.
        response : str, optional
            The formula of a logistic model of non-response, which is fitted with the rest. In
            `"responded ~ age + region"` the left side marks the respondents. In `"~ age + region"` they are the
            domain's rows with no missing value.
        standardize : dict, optional
            A column with a share for each of its groups, as in `{"band": {"20-39": 0.4, "40+": 0.6}}`. The groups' own
            estimates are averaged with these shares, which may also be a standard population's counts. A total is the
            standardised mean times the domain's size.

        Returns
        -------
        Fit or DomainFits
            The fit, or with `by` a mapping from each domain's label to its fit.

        Notes
        -----
        The estimate solves Σ w g(θ) = 0, where w is a row's weight and g is the estimand's estimating function.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> design.fit(els.mean("age"))
        Empirical likelihood, 95% intervals (1,500 rows, 95 df)
            estimate     se   lower   upper
        age   50.454  0.400  49.653  51.273
        >>> design.fit(els.mean("age"), where="owner").estimate.round(2)
        array([53.51])
        >>> design.fit(els.mean("age"), by="region")["North"].estimate.round(2)
        array([50.96])
        """
        require_estimand(estimand)
        domain, dropped_rows = read_domain(self._table, self._sampled_rows(), where, missing)
        if response is not None:
            self._warn_of_large_fraction()
        standard = None
        if standardize is not None:
            standard = read_standard(self._table, standardize, domain)
            ungrouped = unlabelled_rows(f"Column {standard.name!r}", standard.codes, domain, missing)
            domain = domain & ~ungrouped
            dropped_rows = np.union1d(dropped_rows, np.flatnonzero(ungrouped))
        fitting = Fitting(self._table, self._sample, estimand, domain, missing, response)

        with progress_display("fitting"):
            # `by` and `standardize` repeat the four steps below for each domain or group.
            if by is not None:
                return fit_by_domain(fitting, by, standard, dropped_count=len(dropped_rows))
            if standard is not None:
                return fit_standardised(fitting, standard, dropped_rows=dropped_rows)._with_warnings()

            # 1. Read the estimand's variables from the table.
            variables = fitting.read_variables(domain)

            # 2. Lay out the domain's sample: its rows, their units and their weights.
            analysis, row_count, incomplete_rows = fitting.lay_out(variables)
            del variables  # a large model's matrix has been copied, and need not outlast the solve

            # 3. Solve the estimating equations.
            analysis.solve()

            # 4. Build each parameter's column, and the likelihood on it. `Fit.confint` goes on from there.
            analysis.build_likelihoods()

            # A model that is at fault is refused. Data that leave it without intervals only get a warning.
            if causes := causes_of_failure(analysis):
                raise ElsurveyError(*causes.values())
            dropped_rows = np.concatenate([dropped_rows, incomplete_rows])
            return Fit(analysis, row_count, dropped_rows, self._table)._with_warnings()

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

        It is R survey's default `svychisq`.

        Parameters
        ----------
        a, b : str
            The names of the two columns.
        where : str or array_like, optional
            A Boolean column or mask that marks a domain. The whole design is kept, as it must be for the variance.
        by : str, array_like or list, optional
            A column, a list of columns or an array, each of whose labels is a domain with a test of its own.
        missing : {"error", "drop"}, default "error"
            "error" refuses missing values. "drop" treats the complete rows as a domain.

        Returns
        -------
        TestResult or dict
            The test, or with `by` a dict from each domain's label to its test. A test's `df` is the numerator's, and
            the denominator's is that times the design's.

        References
        ----------
        Rao, J. N. K. and Scott, A. J. (1984). On chi-squared tests for multiway contingency tables with cell
        proportions estimated from survey data. Annals of Statistics, 12, 46-60.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> test = design.independence("region", "owner")
        >>> round(test.statistic, 2), round(test.df, 2), round(test.pvalue, 4)
        (0.62, 3.36, 0.6189)
        """
        if by is None:
            return independence_test(self._completed_data(), (a, b), where=where, missing=missing)
        return independence_tests_by(self._completed_data(), (a, b), where=where, by=by, missing=missing)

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
        """Make a paper's first table, with a column for all rows and one for each group of `by`.

        A numeric column gives its mean and interval. A Boolean or 0/1 column, and each category of a text or
        categorical one, gives its unweighted count, then its weighted share and interval. The p-value is that of the
        groups in a linear model for a mean, and that of `independence` for shares. Text counts as categories even if it
        looks like numbers, as "01" and "3+" do.

        Parameters
        ----------
        columns : str or list of str
            The variables to describe.
        by : str, array_like or list, optional
            A column, a list of columns or an array, whose labels are the groups to compare.
        where : str or array_like, optional
            A Boolean column or mask that marks a domain. The whole design is kept, as it must be for the variance.
        missing : {"error", "drop"}, default "error"
            "error" refuses missing values. With "drop" each variable uses its own complete rows, and the others are
            counted. A variable with no complete row has only that count.
        level : float, default 0.95
            The confidence level.
        numbers : bool, default False
            Whether to give tidy figures in place of text.

        Returns
        -------
        pandas.DataFrame
            A frame of text. With `numbers=True` it has the columns `variable`, `level`, `group`, `statistic`, `count`,
            `n`, `missing`, `estimate`, `se`, `lower`, `upper`, `status` and `pvalue`.

        Examples
        --------
        >>> import elsurvey as els
        >>> survey = els.datasets.household_survey()
        >>> design = els.Design(survey, weight="weight", strata="region", cluster="district")
        >>> design.describe(["age", "owner"])
                               Overall
        n                        1,500
        age          50.5 (49.7, 51.3)
        owner  878; 58.9% (56.2, 61.6)
        """
        return describe_columns(
            self._completed_data(),
            self._with_tables,
            columns,
            by=by,
            where=where,
            missing=missing,
            level=level,
            as_numbers=numbers,
        )

    def _sampled_rows(self) -> Mask:
        """Mark the rows of positive weight. The others may hold anything, and take no part."""
        return self._sample.weight[0] > 0

    @property
    def _imputations(self) -> list["Design"]:
        """The completed designs, of which there is one unless columns are imputed."""
        return [self]

    def _completed_data(self) -> list[CompletedData]:
        return [CompletedData(design._table, design._sample) for design in self._imputations]

    def _with_tables(self, tables: Sequence[Table]) -> "Design":
        """Return the same sample with other columns. `tables` has one table for each imputation."""
        design = copy.copy(self)
        (design._table,) = tables
        return design

    def _warn_of_large_fraction(self) -> None:
        """Warn if the sampling fraction is too large for a model of non-response."""
        caution = large_fraction_caution(self._sample)
        if caution.samples.any():
            warn(caution.note)

    def _display(self) -> Display:
        """Show the sample's size, any margins, and notes on the weights."""
        sample = self._sample
        notes = [f"The weights sum to {sample.weight.sum():,.10g}."]

        certain_count = int((_first_stage_units(sample) & (sample.share == 0)).sum())
        if certain_count:
            stage = "" if sample.primary is None else " at the first stage"
            notes.append(f"{certain_count:,} units add no variance{stage}.")

        margins = None
        if self._margins:
            margins = self.margins
            adjustment = divide(sample.weight, self._uncalibrated.weight)[sample.weight > 0]
            notes.append(f"Calibration multiplied them by {adjustment.min():.4g} to {adjustment.max():.4g}.")
        return Display(f"Design: {_size_in_words(sample)}, {self._scheme}", margins, notes)


class ImputedDesign(Design):
    """One completed design for each imputation, whose fits are pooled. `Design.imputed` makes one.

    Its weights and margins are those of the first imputation. Its public methods take the arguments of `Design`'s, and
    inherit their docstrings.
    """

    @checked_keywords
    def __init__(self, completed: Sequence[Design], imputed_names: tuple[Hashable, ...], table: Table) -> None:
        vars(self).update(vars(completed[0]))
        self._completed = list(completed)
        self._imputed_names = imputed_names
        self._table = table

    @property
    def _imputations(self) -> list[Design]:
        return self._completed

    def _with_tables(self, tables: Sequence[Table]) -> "ImputedDesign":
        """Give each imputation its own table. The tables may differ in any column, so all count as imputed."""
        completed = [design._with_tables([table]) for design, table in zip(self._completed, tables)]
        return ImputedDesign(completed, tuple(tables[0].names), tables[0])

    def calibrate(self, **margins: Any) -> "ImputedDesign":
        completed = [design.calibrate(**margins) for design in self._completed]
        return ImputedDesign(completed, self._imputed_names, self._table)

    def to_replicates(self, method: str, **options: Any) -> "ImputedDesign":
        """Give every imputation the same replicate weights, as `Design.to_replicates` makes them."""
        first = self._completed[0].to_replicates(method, **options)
        if self._margins:
            # A margin may rest on an imputed column, so each imputation's replicates are calibrated afresh.
            completed = [first, *(design.to_replicates(method, **options) for design in self._completed[1:])]
        else:
            completed = [first._with_tables([design._table]) for design in self._completed]
        return ImputedDesign(completed, self._imputed_names, self._table)

    def fit(self, estimand: Estimand, **options: Any) -> Any:
        """Fit the estimand to each imputation, as `Design.fit` does, and pool the fits."""
        where = options.get("where")
        domain_is_imputed = is_name(where) and where in self._imputed_names
        fits = [design.fit(estimand, **options) for design in self._completed]
        return pool(fits, rows_may_differ=domain_is_imputed)

    def _display(self) -> Display:
        title, margins, notes = super()._display()
        pooling_note = f"Fits pool {len(self._completed)} imputations of {list_for_message(self._imputed_names)}."
        return Display(title, margins, [*notes, pooling_note])


def _replicate_scheme(sample: ReplicateSample, method: str) -> str:
    return f"{len(sample.replicates):,} replicate weights ({method}), {sample.design_df:,} df"


def _real_units(sample: Sample) -> Mask:
    """Mark the units of any stage, but not the stand-ins that `lonely="adjust"` adds. The shape is (1, units)."""
    if sample.stand_ins is None:
        return np.ones(sample.share.shape, bool)
    return ~sample.stand_ins


def _first_stage_units(sample: Sample) -> Mask:
    """Mark the real units of the first stage. The shape is (1, units)."""
    if sample.primary is None:
        return _real_units(sample)
    return _real_units(sample) & sample.primary


def _size_in_words(sample: Sample) -> str:
    """Count the rows, units and strata, as in "1,500 rows in 100 clusters, 5 strata"."""
    first_stage = _first_stage_units(sample)
    text = f"{sample.rows:,} rows"
    if sample.unit is not None and first_stage.sum() != sample.rows:
        text += f" in {first_stage.sum():,} clusters"
    if sample.primary is not None:
        second_stage = _real_units(sample) & ~first_stage
        text += f" with {second_stage.sum():,} second-stage units"
    if sample.stratum is not None:
        stratum_count = len(np.unique(sample.stratum[first_stage]))
        if stratum_count != 1:
            text += f", {stratum_count:,} strata"
    return text
