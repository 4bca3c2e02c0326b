"""Several studies side by side: the scenarios of one experiment."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from elsurvey.api.display import Displayed
from elsurvey.errors import ElsurveyError, Immutable, check_choice, checked_keywords, listing
from elsurvey.simulation.results import FIGURES, Power, Simulation, for_display

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TAKEN = {
    "method",
    "parameter",
    "null",
    "failures",
    *(f"{name}{end}" for name in (*FIGURES, "rejection") for end in ("", "_se")),
}


class Comparison(Displayed, Immutable):
    """The result of `compare`. Its frames are those of the studies, stacked, with a column for each factor."""

    def __init__(self, studies: dict[tuple, Simulation], factors: list[str]) -> None:
        self._studies, self._factors = studies, factors

    def _stacked(self, frame_of: Callable[[Simulation], pd.DataFrame]) -> pd.DataFrame:
        frames = [pd.DataFrame(frame_of(study)) for study in self._studies.values()]
        labels = [label for label, frame in zip(self._studies, frames) for _ in range(len(frame))]
        return pd.concat([pd.DataFrame(labels, columns=self._factors), pd.concat(frames, ignore_index=True)], axis=1)

    @property
    def _levels(self) -> list[float]:
        return sorted({study._level for study in self._studies.values()})

    def summary(self) -> pd.DataFrame:
        """One row for each scenario, method and parameter."""
        return self._stacked(Simulation.summary)

    def power(self) -> Power:
        """One row for each scenario, method, parameter and null value. `.plot()` draws the curves."""
        return Power.of(self._stacked(Simulation.power), self._levels)

    @checked_keywords
    def plot(self, ax: "Axes | None" = None, *, figure: str = "coverage", parameter: str | None = None) -> "Axes":
        """A figure of the summary for each scenario and method, with two Monte-Carlo standard errors.

        All parameters are shown, or the one that is named. Returns the axes.
        """
        from elsurvey.plots import studies

        check_choice("figure", figure, FIGURES)
        return studies.scenarios(self.summary(), self._factors, figure, self._levels, parameter, ax)

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        title = f"{len(self._studies):,} scenarios, by {', '.join(self._factors)}"
        return title, for_display(self.summary(), [*self._factors, "method", "parameter"]), []


@checked_keywords
def compare(studies: Mapping[Any, Simulation], *, names: str | Sequence[str] | None = None) -> Comparison:
    """The studies of several scenarios, from a dict whose labels may be tuples of factors, such as `(n, rate)`.

    `names` names the factors. By default a plain label is the "scenario", and a tuple's parts are "factor_1" and so on.
    """
    if not isinstance(studies, Mapping) or not studies:
        raise ElsurveyError("compare takes a dict from labels to the results of simulate.")
    for label, study in studies.items():
        if not isinstance(study, Simulation):
            raise ElsurveyError(f"compare takes the results of simulate, but {label!r} is a {type(study).__name__}.")
    labelled = {label if isinstance(label, tuple) else (label,): study for label, study in studies.items()}
    if len(counts := set(map(len, labelled))) > 1 or 0 in counts or len(labelled) < len(studies):
        raise ElsurveyError(f"The labels {listing(studies)} must all have the same number of factors.")
    count = counts.pop()
    if names is None:
        names = "scenario" if count == 1 else [f"factor_{j + 1}" for j in range(count)]
    factors = [names] if isinstance(names, str) else list(map(str, names))
    if len(set(factors) - _TAKEN) != count or len(factors) != count:
        raise ElsurveyError(f"names must be {count} distinct names that no column of the summary has, not {names!r}.")
    return Comparison(labelled, factors)
