"""Rao and Scott's second-order statistic, for sets whose variance matrix is too noisy to invert.

See "Several parameters together" in docs/method.md.
"""

from typing import NamedTuple

from elsurvey.engine.arrays import Floats, Ints, Mask, Matrices, PerSample, divide
from elsurvey.engine.conditioning import standardisation
from elsurvey.engine.namespace import xp
from elsurvey.engine.numerics import diagonal
from elsurvey.likelihoods.thresholds import Reference

# V is inverted for a pair of coefficients from this many df, and for a larger set from this many for each.
_DF_FOR_A_PAIR = 12
_DF_FOR_EACH = 20


def too_few_df_to_invert(k: Ints | int, df: Floats) -> Mask:
    """Find the samples whose df are too few to invert the variance matrix of k coefficients."""
    return ((k == 2) & (df < _DF_FOR_A_PAIR)) | ((k > 2) & (df < _DF_FOR_EACH * k))


def trace_and_df(design_effects: Matrices) -> tuple[PerSample, PerSample]:
    """Return tr M and Satterthwaite's k* = (tr M)² / tr M², for each symmetric matrix M of design effects."""
    trace = diagonal(design_effects).sum(axis=-1)
    return trace, divide(trace**2, (design_effects**2).sum(axis=(1, 2)))


def f_reference(numerator_df: PerSample, df: Floats) -> Reference:
    """Return the distribution F(k*, k* df) of Rao and Scott's statistic, where k* is `numerator_df`."""
    return Reference(numerator_df, denominator=numerator_df * df, scale=xp.ones_like(numerator_df))


class RaoScott(NamedTuple):
    """The statistic F = d'W⁻¹d / tr M for some coefficients of a regression, where d = θ̂ − θ.

    W is their block of the inverse information, and M = W⁻¹V. The noisy variance V is never inverted.
    """

    mix: Matrices  # F is |mix d|²
    numerator_df: PerSample
    applies: Mask  # the samples that use it
    shape: Matrices  # F is also d' shape⁻¹ d

    @classmethod
    def of(cls, metric: Matrices, variance: Matrices, df: Floats) -> "RaoScott":
        """Build the statistic from each sample's W, which is `metric`, its V and its df."""
        mix, _, is_independent = standardisation(metric)
        trace, numerator_df = trace_and_df(xp.matmul(xp.matmul(mix, variance), mix.mT))
        # A metric that a kernel cannot judge is NaN. It applies, so that the sample is done again on the host.
        applies = (too_few_df_to_invert(is_independent.sum(axis=-1), df) & (trace > 0)) | xp.isnan(trace)
        return cls(
            mix=mix * divide(1, xp.sqrt(trace))[:, None, None],
            numerator_df=numerator_df,
            applies=applies,
            shape=metric * trace[:, None, None],
        )
