"""The plot of a survival fit, or of one for each domain."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from elsurvey.api.functions import estimator_of, label_text
from elsurvey.errors import ElsurveyError
from elsurvey.estimands.survival import SurvivalEstimator
from elsurvey.likelihoods.parameters import Parameters

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def survival_curve_of(parameters: Parameters) -> SurvivalEstimator | None:
    """Return the estimator if the parameters are a survival curve at several times, and else None."""
    estimator = estimator_of(parameters)
    if isinstance(estimator, SurvivalEstimator) and len(estimator.times) > 1:
        return estimator
    return None


def draw_survival_curves(
    curve: SurvivalEstimator, frames: Mapping[Hashable, pd.DataFrame], ax: "Axes | None", *, title: str, level: float
) -> "Axes":
    """Draw a curve with its band for each domain. `frames` maps each domain's label to its rows of `to_frame`."""
    from elsurvey.plots import curves

    if len(frames) > curves.MOST_CURVES:
        raise ElsurveyError(
            f"A plot of {len(frames):,} survival curves is unreadable. Draw at most {curves.MOST_CURVES}, or each "
            "domain's own fit."
        )
    if any(tuple(frame.index.get_level_values("parameter")) != curve.names for frame in frames.values()):
        raise ElsurveyError("The domains' curves have different times. Give survival() the times to draw in at=.")

    labelled_frames = [(label_text(label), frame) for label, frame in frames.items()]
    return curves.survival_curves(
        np.array(curve.times),
        labelled_frames,
        level,
        ax,
        across=str(curve.follow_up.time),
        title=title,
        steps=curve.has_every_step,
    )
