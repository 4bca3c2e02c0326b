"""How a survival fit is shown, or one for each domain: its plot, and the statuses that need a warning."""

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from elsurvey.api.functions import estimator_of, label_text
from elsurvey.engine.arrays import Ints
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError
from elsurvey.estimands.survival import SurvivalEstimator
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.likelihoods.parameters import Parameters
from elsurvey.likelihoods.pooled import Pooled

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def survival_curve_of(parameters: Parameters) -> SurvivalEstimator | None:
    """Return the estimator if the parameters are a survival curve at several times, and else None."""
    estimator = estimator_of(parameters)
    if isinstance(estimator, SurvivalEstimator) and len(estimator.times) > 1:
        return estimator
    return None


def statuses_to_explain(parameters: Parameters, status: Ints) -> Ints:
    """Clear the statuses (..., p) which say only that a domain's follow-up does not reach all of the default times.

    The user did not ask for those times, so they need no warning unless the domain has an estimate at none of them.
    """
    curve = survival_curve_of(parameters)
    if curve is None or not curve.has_default_times:
        return status
    is_not_at_risk = status == Status.NOT_AT_RISK
    return np.where(is_not_at_risk & ~is_not_at_risk.all(axis=-1, keepdims=True), Status.CONVERGED, status)


def _span_at_risk(parameters: Parameters) -> tuple[float, float]:
    """Return a curve's first and last times at risk. With imputations, they are those that all of them reach."""
    if isinstance(parameters, Pooled):
        starts, ends = zip(*map(_span_at_risk, parameters.members))
        return max(starts), min(ends)
    assert isinstance(parameters, Analysis)
    time, _, entry = parameters.rows.values[0, :3][:, parameters.rows.inside[0]]
    return max(entry.min(initial=np.inf), 0), time.max(initial=0)


def draw_survival_curves(
    curve: SurvivalEstimator,
    frames: Mapping[Hashable, pd.DataFrame],
    fitted: Iterable[Parameters],
    ax: "Axes | None",
    *,
    title: str,
    level: float,
) -> "Axes":
    """Draw a curve with its band for each domain.

    `frames` maps each domain's label to its rows of `to_frame`, and `fitted` gives the domains' parameters in turn.
    """
    from elsurvey.plots import curves

    if len(frames) > curves.MOST_CURVES:
        raise ElsurveyError(
            f"A plot of {len(frames):,} survival curves is unreadable. Draw at most {curves.MOST_CURVES}, or each "
            "domain's own fit."
        )
    if any(tuple(frame.index.get_level_values("parameter")) != curve.names for frame in frames.values()):
        raise ElsurveyError("The domains' curves have different times. Give survival() the times to draw in at=.")

    labelled_curves = [
        curves.Curve(label_text(label), frame, *_span_at_risk(parameters))
        for (label, frame), parameters in zip(frames.items(), fitted)
    ]
    return curves.survival_curves(
        np.array(curve.times),
        labelled_curves,
        level,
        ax,
        across=str(curve.follow_up.time),
        title=title,
        steps=curve.has_every_step,
    )
