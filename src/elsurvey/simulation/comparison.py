"""Several studies side by side: the scenarios of one experiment."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from elsurvey.api.display import Displayed
from elsurvey.errors import ElsurveyError, Immutable, check_choice, checked_keywords, list_for_message
from elsurvey.simulation.results import FIGURES, Power, Simulation, for_display

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The columns of `summary()` and `power()`, whose names a factor cannot take.
_RESERVED_NAMES = {
    "method",
    "parameter",
    "null",
    "failures",
    "rejection",
    "rejection_se",
    *FIGURES,
    *(f"{figure}_se" for figure in FIGURES),
}


class Comparison(Displayed, Immutable):
    """The studies of several scenarios, side by side.

    `compare` makes one. Its frames are those of the studies, stacked, with a column for each factor of the scenarios.

    Examples
    --------
    >>> import elsurvey as els
    >>> population = {"y": range(1000)}
    >>> studies = {n: els.simulate(population, els.sampling.Simple(n), els.mean("y")) for n in (20, 80)}
    >>> comparison = els.compare(studies, names="n")
    >>> comparison.summary()[["n", "coverage"]]
        n  coverage
    0  20     0.972
    1  80     0.949
    """

    def __init__(self, studies: dict[tuple[Hashable, ...], Simulation], factors: list[str]) -> None:
        self._studies = studies  # by scenario, which is a value for each factor
        self._factors = factors

    def _stacked(self, frame_of: Callable[[Simulation], pd.DataFrame]) -> pd.DataFrame:
        """Stack one frame from each study, and put each row's scenario in columns on the left."""
        frames = [pd.DataFrame(frame_of(study)) for study in self._studies.values()]
        scenario_of_each_row = []
        for scenario, frame in zip(self._studies, frames):
            scenario_of_each_row += [scenario] * len(frame)
        factor_columns = pd.DataFrame(scenario_of_each_row, columns=self._factors)
        return pd.concat([factor_columns, pd.concat(frames, ignore_index=True)], axis=1)

    @property
    def _levels(self) -> list[float]:
        """The distinct confidence levels of the studies, in order."""
        return sorted({study._level for study in self._studies.values()})

    @checked_keywords
    def summary(self) -> pd.DataFrame:
        """Return the summaries of all the studies as one frame.

        Returns
        -------
        pandas.DataFrame
            One row for each scenario, method and parameter. A column for each factor comes before the columns of
            `Simulation.summary`.

        Examples
        --------
        >>> import elsurvey as els
        >>> population = {"y": range(1000)}
        >>> studies = {n: els.simulate(population, els.sampling.Simple(n), els.mean("y")) for n in (20, 80)}
        >>> els.compare(studies, names="n").summary()[["n", "method", "mean_length"]].round(2)
            n method  mean_length
        0  20     el       264.68
        1  80     el       123.23
        """
        return self._stacked(Simulation.summary)

    @checked_keywords
    def power(self) -> Power:
        """Return the rejection rates of all the studies as one frame.

        Every study must have been run with `null=`.

        Returns
        -------
        pandas.DataFrame
            One row for each scenario, method, parameter and null value. A column for each factor comes before the
            columns of `Simulation.power`. The frame's `plot(ax=None, *, parameter=None)` draws the power curves.

        Examples
        --------
        >>> import elsurvey as els
        >>> population = {"y": range(1000)}
        >>> studies = {
        ...     n: els.simulate(population, els.sampling.Simple(n), els.mean("y"), null=[400], replications=200)
        ...     for n in (20, 80)
        ... }
        >>> els.compare(studies, names="n").power()[["n", "null", "rejection"]]
            n   null  rejection
        0  20  400.0       0.25
        1  80  400.0       0.89
        """
        return Power.of(self._stacked(Simulation.power), self._levels)

    @checked_keywords
    def plot(self, ax: "Axes | None" = None, *, figure: str = "coverage", parameter: str | None = None) -> "Axes":
        """Draw one figure of the summary for each scenario and method, with two Monte-Carlo standard errors.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default new ones are made.
        figure : str, default "coverage"
            The column of the summary to draw: "coverage", "lower_error", "upper_error", "mean_length", "sd_length",
            "bias", "mse", "empirical_se", "mean_se" or "variance_bias".
        parameter : str, optional
            The name of the one parameter to show. By default all are shown.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import elsurvey as els
        >>> population = {"y": range(1000)}
        >>> studies = {n: els.simulate(population, els.sampling.Simple(n), els.mean("y")) for n in (20, 80)}
        >>> ax = els.compare(studies, names="n").plot(figure="mean_length")
        """
        from elsurvey.plots import studies

        check_choice("figure", figure, FIGURES)
        return studies.scenarios(self.summary(), self._factors, figure, self._levels, parameter, ax)

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        title = f"{len(self._studies):,} scenarios, by {', '.join(self._factors)}"
        return title, for_display(self.summary(), [*self._factors, "method", "parameter"]), []


@checked_keywords
def compare(studies: Mapping[Any, Simulation], *, names: str | Sequence[str] | None = None) -> Comparison:
    """Put the studies of several scenarios side by side.

    Parameters
    ----------
    studies : dict
        The result of `simulate` for each scenario. A scenario's label is one value, or a tuple with a value for each
        factor, such as `(n, rate)`. All the labels must have the same number of factors.
    names : str or list of str, optional
        The names of the factors, which must differ from the summary's columns. By default a single factor is called
        "scenario", and several are "factor_1", "factor_2" and so on.

    Returns
    -------
    Comparison
        The studies, whose summaries and power curves it stacks and plots.

    Examples
    --------
    >>> import elsurvey as els
    >>> population = {"y": range(1000)}
    >>> studies = {
    ...     (n, level): els.simulate(population, els.sampling.Simple(n), els.mean("y"), level=level, replications=200)
    ...     for n in (20, 80)
    ...     for level in (0.8, 0.95)
    ... }
    >>> els.compare(studies, names=["n", "level"]).summary()[["n", "level", "coverage"]]
        n  level  coverage
    0  20   0.80     0.820
    1  20   0.95     0.980
    2  80   0.80     0.790
    3  80   0.95     0.955
    """
    if not isinstance(studies, Mapping) or not studies:
        raise ElsurveyError("compare takes a dict from labels to the results of simulate.")
    by_scenario = {}
    for label, study in studies.items():
        if not isinstance(study, Simulation):
            raise ElsurveyError(f"compare takes the results of simulate, but {label!r} is a {type(study).__name__}.")
        scenario = label if isinstance(label, tuple) else (label,)
        by_scenario[scenario] = study

    factor_counts = {len(scenario) for scenario in by_scenario}
    labels_collide = len(by_scenario) < len(studies)  # as 1 and (1,) do
    if len(factor_counts) > 1 or 0 in factor_counts or labels_collide:
        raise ElsurveyError(f"The labels {list_for_message(studies)} must all have the same number of factors.")
    return Comparison(by_scenario, _factor_names(names, factor_counts.pop()))


def _factor_names(names: str | Sequence[str] | None, count: int) -> list[str]:
    """Return the names of `count` factors: those that the user gave, once checked, or else the defaults."""
    if names is None:
        if count == 1:
            return ["scenario"]
        return [f"factor_{j + 1}" for j in range(count)]

    factors = [names] if isinstance(names, str) else list(map(str, names))
    if len(set(factors) - _RESERVED_NAMES) != count or len(factors) != count:
        raise ElsurveyError(f"names must be {count} distinct names that no column of the summary has, not {names!r}.")
    return factors
