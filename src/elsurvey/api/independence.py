"""The test of independence in a two-way table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from elsurvey.api.domains import domain_labels
from elsurvey.api.testing import TestResult
from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Floats, Ints, Mask, divide
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, check_choice, listing, warn
from elsurvey.estimands.base import column_name
from elsurvey.estimands.linear import LinearEstimator
from elsurvey.estimands.variables import MISSING, Variables, read_domain, refuse_missing
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.likelihoods.pooled import Pooled, pooling_figures
from elsurvey.likelihoods.support import LOST_IN_ELIMINATION, DomainSupport
from elsurvey.limits import check_limit
from elsurvey.tables.table import Labels, Table, describe

# The table and the sample of each imputation. Most designs have one.
Completed = Sequence[tuple[Table, Sample]]
# A smaller category may well fall in one cluster by chance.
_ROWS_OF_A_GROUP = 10


def rao_scott(shares: Floats, covariance: Floats, cells: Ints, df: float) -> TestResult:
    """The second-order F, from the occupied cells' shares. `cells` holds the row and the column of each."""
    shape = tuple(cells.max(axis=0) + 1)
    table, place = np.zeros(shape), np.ravel_multi_index(tuple(cells.T), shape)
    table.flat[place] = shares
    expected = np.outer(table.sum(axis=1), table.sum(axis=0))
    # The interactions: contrasts that sum to zero along every row and every column.
    contrasts = np.kron(*((np.eye(size) - 1 / size)[:, 1:] for size in shape))[place]
    scaled = divide(contrasts, shares[:, None])
    inverse = np.linalg.pinv(contrasts.T @ scaled, hermitian=True)
    effects = inverse @ (scaled.T @ covariance @ scaled)
    # The cells may vary while their interactions do not, and then the trace is rounding error.
    noise = LOST_IN_ELIMINATION * np.trace(inverse @ (scaled.T * np.diagonal(covariance)) @ scaled)
    if not (trace := np.trace(effects)) > noise:
        return TestResult(np.nan, np.nan, np.nan, Status.DEGENERATE)
    statistic, numerator = ((table - expected) ** 2 / expected).sum() / trace, trace**2 / np.trace(effects @ effects)
    pvalue = special.fdtrc(numerator, numerator * df, statistic)
    return TestResult(float(statistic), float(numerator), float(pvalue), Status.CONVERGED)


def same_labels(each: Sequence[Labels], what: str) -> Ints:
    if any(own.levels != each[0].levels for own in each):
        raise ElsurveyError(f"{what} has different categories in different imputations. Merge those that some lack.")
    return np.stack([own.codes for own in each])


def _categories(completed: Completed, names: tuple[str, str], where: Any, missing: str) -> tuple[Ints, Mask]:
    """The two columns' codes (2, imputations, rows), and the domain's rows that have both."""
    check_choice("missing", missing, MISSING)
    if column_name(names[0], "a") == column_name(names[1], "b"):
        raise ElsurveyError(f"independence needs two different columns, not {names[0]!r} twice.")
    domain = np.stack([read_domain(table, sample.weight[0] > 0, where, missing)[0] for table, sample in completed])
    codes = np.stack([same_labels([own.labels(name) for own, _ in completed], f"Column {name!r}") for name in names])
    for name, own in zip(names, codes):
        refuse_missing(f"Column {name!r}", int((domain & (own < 0)).any(axis=0).sum()), missing)
    return codes, domain & (codes >= 0).all(axis=0)


def _no_table(names: tuple[str, str], codes: Ints, domain: Mask) -> str:
    for name, own in zip(names, codes[:, domain]):
        if not (own != own[:1]).any():
            return f"Column {name!r} has fewer than two categories in the rows used, so there is no table."
    return ""


def _rows_in_lone_categories(sample: Sample, codes: Ints, domain: Mask) -> Ints:
    """The size of each category that lies within one cluster, and so shows no variance of its own."""
    sizes = []
    for code in np.unique(codes[domain]):
        held = sample.units_with_rows(inside := (domain & (codes == code))[None])
        support = DomainSupport.of(sample, held, held, np.ones(1, bool), sample.footprints(inside))
        if support.status[0] == Status.SINGLE_CLUSTER:
            sizes.append(inside.sum())
    return np.array(sizes, int)


def _test(completed: Completed, codes: Ints, domain: Mask) -> TestResult:
    width = codes[1].max() + 1
    occupied, values = np.unique((codes[0] * width + codes[1])[domain], return_inverse=True)
    cells = np.stack([np.unique(own, return_inverse=True)[1] for own in np.divmod(occupied, width)], axis=1)
    check_limit("parameters", int(np.prod(cells.max(axis=0) + 1)))

    cell = np.zeros(domain.shape)
    cell[domain] = values
    estimator = LinearEstimator(tuple(map(str, occupied)), "mean", tuple(range(len(occupied))), categories=True)
    each = [
        Analysis.of_domains(sample, Variables(estimator, own, inside, inside, ~inside), [np.flatnonzero(inside)])
        for (_, sample), own, inside in zip(completed, cell[:, None], domain)
    ]
    analysis = Pooled(each) if len(each) > 1 else each[0]
    shares = analysis.influence(analysis.all_parameters)
    if (status := Status(shares.linear_status.max())) > Status.DEGENERATE:
        return TestResult(np.nan, np.nan, np.nan, status)
    lone = [_rows_in_lone_categories(completed[0][1], own[0], domain[0]) for own in codes]
    if any(own.sum() == domain[0].sum() for own in lone):
        return TestResult(np.nan, np.nan, np.nan, Status.SINGLE_CLUSTER)
    if (np.concatenate(lone) >= _ROWS_OF_A_GROUP).any():
        warn(
            "A category lies within a single cluster and shows no sampling error of its own, so the test of "
            "independence rejects too often. Merge that category with another."
        )
    df = pooling_figures(analysis).df.mean() if len(each) > 1 else shares.df[0]
    return rao_scott(shares.estimate[0], shares.covariance[0], cells, float(df))


def independence(completed: Completed, names: tuple[str, str], where: Any, missing: str) -> TestResult:
    codes, domain = _categories(completed, names, where, missing)
    if fault := _no_table(names, codes, domain):
        raise ElsurveyError(fault)
    if (result := _test(completed, codes, domain)).status.failed:
        warn(result.status.message)
    return result


def independence_by(
    completed: Completed, names: tuple[str, str], where: Any, by: Any, missing: str
) -> dict[Any, TestResult]:
    """A domain with no test has a status and a warning, and the others go on."""
    codes, domain = _categories(completed, names, where, missing)
    each = [domain_labels(table, by, own)[1] for (table, _), own in zip(completed, domain)]
    labels = Labels(same_labels(each, describe(by, "by")), each[0].levels)
    refuse_missing(describe(by, "by"), int((domain & (labels.codes < 0)).any(axis=0).sum()), missing)
    results: dict[Any, TestResult] = {}
    failed: dict[str, list] = {}
    for code, label in enumerate(labels.levels):
        fault = _no_table(names, codes, own := domain & (labels.codes == code))
        status = Status.NOT_IDENTIFIED if own.any() else Status.EMPTY_DOMAIN
        results[label] = result = TestResult(np.nan, np.nan, np.nan, status) if fault else _test(completed, codes, own)
        if result.status.failed:
            failed.setdefault(fault or result.status.message, []).append(label)
    for cause, domains in failed.items():
        warn(f"Domain {listing(domains)}: {cause}")
    return results
