"""The test of independence in a two-way table.

Masks here have the shape (imputations, rows), and the two columns' codes (2, imputations, rows). Most designs have one
imputation.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from scipy import special

from elsurvey.api.groups import read_categories, read_groups, unlabelled_rows
from elsurvey.api.imputed import CompletedData
from elsurvey.api.testing import TestResult
from elsurvey.designs.sample import Sample
from elsurvey.engine.arrays import Floats, Ints, Mask, divide
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, check_choice, list_for_message, warn
from elsurvey.estimands.base import column_name
from elsurvey.estimands.linear import LinearEstimator
from elsurvey.estimands.variables import MISSING, Variables
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.likelihoods.pooled import Pooled, pooling_figures
from elsurvey.likelihoods.support import LOST_IN_ELIMINATION, DomainSupport
from elsurvey.limits import check_limit

# A category within one cluster gets a warning if it has this many rows. A smaller one may well lie there by chance.
_ROWS_FOR_A_WARNING = 10


def independence_test(
    completed: Sequence[CompletedData], names: tuple[str, str], *, where: Any, missing: str
) -> TestResult:
    """Test the two named columns in one domain. A domain with no table is refused, and a failed test warned of."""
    codes, domain = _read_categories(completed, names, where, missing)
    if fault := _why_no_table(names, codes, domain):
        raise ElsurveyError(fault)
    result = _test_table(completed, codes, domain)
    if result.status.failed:
        warn(result.status.message)
    return result


def independence_tests_by(
    completed: Sequence[CompletedData], names: tuple[str, str], *, where: Any, by: Any, missing: str
) -> dict[Hashable, TestResult]:
    """Test the two named columns in each domain of `by`. One with no test has a status and a warning."""
    codes, domain = _read_categories(completed, names, where, missing)
    groups = read_groups([data.table for data in completed], by, domain, missing)

    results = {}
    labels_by_failure: dict[str, list[Hashable]] = {}
    for code, label in enumerate(groups.labels):
        in_group = domain & (groups.codes == code)
        fault = _why_no_table(names, codes, in_group)
        if fault:
            result = _failed_test(Status.NOT_IDENTIFIED if in_group.any() else Status.EMPTY_DOMAIN)
        else:
            result = _test_table(completed, codes, in_group)
        if result.status.failed:
            labels_by_failure.setdefault(fault or result.status.message, []).append(label)
        results[label] = result

    for failure, labels in labels_by_failure.items():
        warn(f"Domain {list_for_message(labels)}: {failure}")
    return results


def _read_categories(
    completed: Sequence[CompletedData], names: tuple[str, str], where: Any, missing: str
) -> tuple[Ints, Mask]:
    """Return the two columns' codes, and a mask of the domain's rows that have both."""
    check_choice("missing", missing, MISSING)
    if column_name(names[0], "a") == column_name(names[1], "b"):
        raise ElsurveyError(f"independence needs two different columns, not {names[0]!r} twice.")
    domain = np.stack([data.domain(where, missing) for data in completed])
    tables = [data.table for data in completed]
    codes = np.stack([read_categories(tables, name).codes for name in names])
    first_gaps = unlabelled_rows(f"Column {names[0]!r}", codes[0], domain, missing)
    second_gaps = unlabelled_rows(f"Column {names[1]!r}", codes[1], domain, missing)
    return codes, domain & ~first_gaps & ~second_gaps


def _why_no_table(names: tuple[str, str], codes: Ints, domain: Mask) -> str:
    """Say which column has fewer than two categories in the domain. The text is empty if neither has."""
    for name, column_codes in zip(names, codes[:, domain]):
        if not (column_codes != column_codes[:1]).any():
            return f"Column {name!r} has fewer than two categories in the rows used, so there is no table."
    return ""


def _failed_test(status: Status) -> TestResult:
    return TestResult(np.nan, np.nan, np.nan, status)


def _test_table(completed: Sequence[CompletedData], codes: Ints, domain: Mask) -> TestResult:
    """Estimate the shares of the table's cells in one domain, and test them for independence."""
    cell_parameters, cells = _fit_cell_shares(completed, codes, domain)
    shares = cell_parameters.influence(cell_parameters.all_parameters)
    status = Status(shares.linear_status.max())
    if status > Status.DEGENERATE:
        return _failed_test(status)

    # The first imputation stands for all of them here.
    confined_sizes = [
        _sizes_of_confined_categories(completed[0].sample, column_codes[0], domain[0]) for column_codes in codes
    ]
    if any(sizes.sum() == domain[0].sum() for sizes in confined_sizes):
        return _failed_test(Status.SINGLE_CLUSTER)
    if (np.concatenate(confined_sizes) >= _ROWS_FOR_A_WARNING).any():
        warn(
            "A category lies within a single cluster and shows no sampling error of its own, so the test of "
            "independence rejects too often. Merge that category with another."
        )

    is_pooled = len(completed) > 1
    df = pooling_figures(cell_parameters).df.mean() if is_pooled else shares.df[0]
    return _rao_scott_test(shares.estimate[0], shares.covariance[0], cells, float(df))


def _fit_cell_shares(completed: Sequence[CompletedData], codes: Ints, domain: Mask) -> tuple[Parameters, Ints]:
    """Fit the share of each cell that has rows, pooled over the imputations.

    Also return each such cell's row and column, of shape (cells, 2), in a table that has no empty row or column.
    """
    width = codes[1].max() + 1
    occupied_keys, cell_of_domain_row = np.unique((codes[0] * width + codes[1])[domain], return_inverse=True)
    first_codes, second_codes = np.divmod(occupied_keys, width)
    _, table_rows = np.unique(first_codes, return_inverse=True)
    _, table_columns = np.unique(second_codes, return_inverse=True)
    cells = np.stack([table_rows, table_columns], axis=1)
    check_limit("parameters", int(np.prod(cells.max(axis=0) + 1)))

    cell_of_row = np.zeros(domain.shape)
    cell_of_row[domain] = cell_of_domain_row
    cell_names = tuple(map(str, occupied_keys))
    estimator = LinearEstimator(cell_names, "mean", tuple(range(len(cell_names))), categories=True)
    analyses = []
    for data, cell_values, inside in zip(completed, cell_of_row[:, None], domain):
        variables = Variables(estimator, cell_values, counted=inside, inside=inside, incomplete=~inside)
        analysis = Analysis.of_domains(data.sample, variables, [np.flatnonzero(inside)])
        analysis.solve()
        analysis.build_likelihoods()
        analyses.append(analysis)
    if len(analyses) == 1:
        return analyses[0], cells
    return Pooled(analyses), cells


def _sizes_of_confined_categories(sample: Sample, codes: Ints, domain: Mask) -> Ints:
    """Count the rows of each category that lies within one cluster, and so shows no variance of its own.

    `codes` and `domain` are those of one column in one imputation, of shape (rows,).
    """
    sizes = []
    is_sound = np.ones(1, bool)
    for code in np.unique(codes[domain]):
        in_category = (domain & (codes == code))[None]
        units_with_rows = sample.units_with_rows(in_category)
        support = DomainSupport.of(sample, units_with_rows, units_with_rows, is_sound, sample.footprints(in_category))
        if support.status[0] == Status.SINGLE_CLUSTER:
            sizes.append(in_category.sum())
    return np.array(sizes, int)


def _rao_scott_test(shares: Floats, covariance: Floats, cells: Ints, design_df: float) -> TestResult:
    """Compute Rao and Scott's second-order F from the occupied cells' shares p and their covariance V.

    `cells` holds the row and the column of each. With C the table's interaction contrasts and D = diag(p), the design
    effects are Δ = (C'D⁻¹C)⁻¹ C'D⁻¹ V D⁻¹C. With e the shares that independence expects, F = Σ (p − e)² / e over tr Δ.
    Its degrees of freedom are k = (tr Δ)² / tr Δ² and k times the design's.
    """
    shape = tuple(cells.max(axis=0) + 1)
    flat_cells = np.ravel_multi_index(tuple(cells.T), shape)
    table = np.zeros(shape)
    table.flat[flat_cells] = shares
    expected = np.outer(table.sum(axis=1), table.sum(axis=0))

    # The interactions: contrasts that sum to zero along every row and every column.
    row_contrasts, column_contrasts = ((np.eye(size) - 1 / size)[:, 1:] for size in shape)
    contrasts = np.kron(row_contrasts, column_contrasts)[flat_cells]
    scaled = divide(contrasts, shares[:, None])
    inverse = np.linalg.pinv(contrasts.T @ scaled, hermitian=True)
    design_effects = inverse @ (scaled.T @ covariance @ scaled)
    trace = np.trace(design_effects)

    # The cells may vary while their interactions do not, and then the trace is rounding error.
    rounding_error = LOST_IN_ELIMINATION * np.trace(inverse @ (scaled.T * np.diagonal(covariance)) @ scaled)
    if not trace > rounding_error:
        return _failed_test(Status.DEGENERATE)

    statistic = ((table - expected) ** 2 / expected).sum() / trace
    numerator_df = trace**2 / np.trace(design_effects @ design_effects)
    pvalue = special.fdtrc(numerator_df, numerator_df * design_df, statistic)
    return TestResult(float(statistic), float(numerator_df), float(pvalue), Status.CONVERGED)
