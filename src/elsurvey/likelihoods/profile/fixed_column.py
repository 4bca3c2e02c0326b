"""One column that moves with θ along the sample-size column at most: totals, and Owen's mean.

The sample-size column's multiplier absorbs such a move, so the default's lighter kernel gives the same ends.
"""

import numpy as np

from elsurvey.engine.arrays import Floats, Ints, Mask, divide, select_unless_shared
from elsurvey.engine.branches import needs_branch
from elsurvey.engine.column_ends import FixedColumn
from elsurvey.engine.columns import Units
from elsurvey.engine.conditioning import weighted_squares
from elsurvey.engine.equations import Affine
from elsurvey.engine.model import Linearisation, Model
from elsurvey.engine.namespace import xp
from elsurvey.engine.status import Status
from elsurvey.likelihoods.base import Outcome, retry_on_host
from elsurvey.likelihoods.jackknife.likelihood import column_distances
from elsurvey.likelihoods.profile.smooth import SmoothLikelihood

_ROUNDING = 1e-14


def has_fixed_column(model: Model) -> bool:
    """Say whether the model has one data column, which θ moves along its one sample-size column at most."""
    equations = model.equations
    if not isinstance(equations, Affine) or equations.base.shape[1] > 1:
        return False
    if model.margins.width or model.units.group is not None:
        return False
    if equations.slopes is None:  # a total's column does not move at all
        return True
    return not needs_branch("moving column", ~_moves_along_size(equations, model.units))


def _moves_along_size(equations: Affine, units: Units) -> Mask:
    """Find the samples whose one column is centred, and changes with θ by a multiple of the sample-size column."""
    assert equations.slopes is not None
    slope = equations.slopes[:, 0, 0]
    multiple = divide(slope[:, :1], units.size[:, :1])
    is_multiple = xp.abs(slope - units.size * multiple).max(axis=-1) <= _ROUNDING * xp.abs(slope[:, 0])

    # The column is centred already if the units hold all of Ĝ and are alike in q, which is a × size.
    q = units.share * units.size
    are_alike = xp.all((units.share == 0) | (xp.abs(q - q[:, :1]) <= _ROUNDING * q), axis=-1)
    share_of_total = divide(xp.vecdot(units.share, slope), q[:, 0] * equations.slope_totals[:, 0, 0])
    return (multiple[:, 0] != 0) & is_multiple & are_alike & (xp.abs(share_of_total - 1) < 1e-12)


class FixedColumnLikelihood(SmoothLikelihood):
    """The profile likelihood of a model that `has_fixed_column`, with its ends from the default's solver."""

    @property
    def _equations(self) -> Affine:
        equations = self.model.equations
        assert isinstance(equations, Affine)
        return equations

    def _linearisation(self) -> Linearisation:
        """Read the variance and the Jacobian from the equations. The column is centred, and there are no margins."""
        column = self._equations.base
        variance = weighted_squares(column, self.model.units.share)
        jacobian = xp.broadcast_to(self._equations.slope_totals, (len(column), 1, 1)).copy()
        return Linearisation(
            variance=variance[..., None],
            scale=variance,
            jacobian=jacobian,
            margin_fit=None,
            margin_rank=np.zeros(len(column), int),
        )

    def _ends(self, samples: Ints, parameters: Ints, signs: Floats, threshold: Floats) -> Outcome:
        """Find each end on the fixed column. One that is not found within the limits goes to the general search."""
        units = self.model.units
        total_se = xp.sqrt(self.equation_variance[samples, 0, 0])  # of Ĝ
        # Only its sign matters, which says whether Ĝ rises or falls with the parameter.
        total_slope = select_unless_shared(self._equations.slope_totals, samples)[:, 0, 0]
        total_slope = total_slope * select_unless_shared(self.problem.to_parameters, samples)[:, 0, 0]

        column = FixedColumn(units.share, units.size, self._equations.base[:, 0])
        distance = column_distances(column, samples, signs * xp.sign(total_slope) / total_se, threshold)
        ends = self.estimate[samples, 0] + signs * distance * self.se[samples, 0]

        assert self.limits is not None
        is_inside = (self.limits[samples, 0, 0] < ends) & (ends < self.limits[samples, 0, 1])
        on_column = Outcome(ends, np.full(len(samples), Status.CONVERGED.value))
        return retry_on_host(on_column, ~is_inside, super()._ends, samples, parameters, signs, threshold)
