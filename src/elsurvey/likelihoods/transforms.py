"""Functions of a fit's parameters, as the host evaluates them."""

from dataclasses import dataclass

import numpy as np

from elsurvey.engine.arrays import Floats
from elsurvey.estimands.regressors import RegressionEstimator
from elsurvey.likelihoods.influence import Index
from elsurvey.runtime.functions import TracedFunction


class Transform:
    """A function from p parameters to several outputs."""

    @property
    def count(self) -> int:
        """The number of outputs."""
        raise NotImplementedError

    def values(self, points: Floats, outputs: Index) -> Floats:
        """Evaluate these outputs at each row of `points` (points, p), as (points, len(outputs))."""
        raise NotImplementedError

    def jacobian(self, point: Floats) -> Floats:
        """Return the derivatives of all the outputs at one point, as (outputs, p)."""
        raise NotImplementedError

    def all_values(self, points: Floats) -> Floats:
        """Evaluate every output at each row of `points`."""
        return self.values(points, tuple(range(self.count)))


@dataclass(frozen=True, eq=False)
class LinearMap(Transform):
    """The function matrix @ θ + offset."""

    matrix: Floats
    offset: Floats | None = None

    @property
    def count(self) -> int:
        return len(self.matrix)

    def values(self, points: Floats, outputs: Index) -> Floats:
        """Evaluate these rows of the map at each point."""
        rows = self.matrix[list(outputs)]
        # A parameter that is not used may be NaN, so it is left out of the product.
        is_used = rows.any(axis=0)
        products = points[:, is_used] @ rows[:, is_used].T
        return products if self.offset is None else products + self.offset[list(outputs)]

    def jacobian(self, point: Floats) -> Floats:
        return self.matrix


@dataclass(frozen=True, eq=False)
class UserFunction(Transform):
    """A function that a user wrote in jax.numpy."""

    function: TracedFunction
    output_count: int

    @property
    def count(self) -> int:
        return self.output_count

    def values(self, points: Floats, outputs: Index) -> Floats:
        return self.function.at_points(points)[:, list(outputs)]

    def jacobian(self, point: Floats) -> Floats:
        _, gradient = self.function.value_and_gradient(point)
        return gradient


@dataclass(frozen=True, eq=False)
class Composed(Transform):
    """The function outer(inner(θ))."""

    outer: Transform
    inner: Transform

    @property
    def count(self) -> int:
        return self.outer.count

    def values(self, points: Floats, outputs: Index) -> Floats:
        return self.outer.values(self.inner.all_values(points), outputs)

    def jacobian(self, point: Floats) -> Floats:
        inner_values = self.inner.all_values(point[None])[0]
        return self.outer.jacobian(inner_values) @ self.inner.jacobian(point)


@dataclass(frozen=True, eq=False)
class TimesLast(Transform):
    """The function `inner` of all the parameters but the last, times the last."""

    inner: Transform

    @property
    def count(self) -> int:
        return self.inner.count

    def values(self, points: Floats, outputs: Index) -> Floats:
        return self.inner.values(points[:, :-1], outputs) * points[:, -1:]

    def jacobian(self, point: Floats) -> Floats:
        in_others = self.inner.jacobian(point[:-1]) * point[-1]
        in_last = self.inner.all_values(point[None, :-1]).T
        return np.hstack([in_others, in_last])


@dataclass(frozen=True, eq=False)
class Stacked(Transform):
    """The outputs of several functions in turn. Each part is a function and the slice of θ that it takes."""

    parts: tuple[tuple[Transform, slice], ...]

    @property
    def count(self) -> int:
        return sum(function.count for function, _ in self.parts)

    def values(self, points: Floats, outputs: Index) -> Floats:
        blocks = [function.all_values(points[:, arguments]) for function, arguments in self.parts]
        return np.hstack(blocks)[:, list(outputs)]

    def jacobian(self, point: Floats) -> Floats:
        """Stack the parts' Jacobians. Each is zero in the parameters that its function does not take."""
        blocks = []
        for function, arguments in self.parts:
            block = np.zeros((function.count, len(point)))
            block[:, arguments] = function.jacobian(point[arguments])
            blocks.append(block)
        return np.vstack(blocks)


@dataclass(frozen=True, eq=False)
class Prediction(Transform):
    """A regression's fitted values at new rows. The outputs run over the rows, and within a row over the outcomes."""

    estimator: RegressionEstimator
    terms: Floats  # (rows, columns)
    offset: Floats  # (rows,)

    @property
    def count(self) -> int:
        return len(self.terms) * max(1, len(self.estimator.outcomes))

    def values(self, points: Floats, outputs: Index) -> Floats:
        """Predict at each point. The outputs run through the rows of `terms`, and within a row through its outcomes."""
        outcome_count = self.count // len(self.terms)
        row, outcome = np.divmod(outputs, outcome_count)
        # These have the shape (points, outputs, outcomes), and each output takes its own outcome.
        predictions = self.estimator.predict(points[:, None], self.terms[row], self.offset[row])
        return predictions[:, np.arange(len(row)), outcome]

    def jacobian(self, point: Floats) -> Floats:
        return self.estimator.prediction_slopes(point, self.terms, self.offset).reshape(self.count, -1)
