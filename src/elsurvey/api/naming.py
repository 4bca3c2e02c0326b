"""Parameters' names: how those of several fits are combined, and how the names that users write are looked up."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from elsurvey.errors import ElsurveyError, list_for_message, unknown_name_message
from elsurvey.estimands.regressors import RegressionEstimator
from elsurvey.likelihoods.base import Index

# `C(race)` or `C(race, Treatment('White'))` as a factor of a term. The first group is the column's name.
_CATEGORICAL_FACTOR = r"C\(`?(\w+)`?(,.*?)?\)(?=:|$)"


def labelled_names(names_by_label: Sequence[tuple[str, Sequence[str]]]) -> list[str]:
    """Name the parameters that several labels, such as domains or contrasts, each have some of.

    Each is called `label: name`, or just `label` if no label has more than one.
    """
    if all(len(names) == 1 for _, names in names_by_label):
        return [label for label, _ in names_by_label]
    return [f"{label}: {name}" for label, names in names_by_label for name in names]


class NullHypothesis(NamedTuple):
    """What the argument of `test` says."""

    positions: Index  # of the parameters that it is about
    values: Any  # their values, still in the form in which the user gave them


class NameLookup(NamedTuple):
    """Finds the positions of parameters from the names, or the regression terms, that users write."""

    names: tuple[str, ...]
    regression: RegressionEstimator | None  # if the parameters are its coefficients

    def positions(self, names: Any) -> Index:
        """Return the positions of one name or of several, each of which must be given once."""
        if isinstance(names, str):
            names = [names]
        wanted = [self._current_spelling(name) for name in names]
        for name in wanted:
            if name not in self.names:
                raise ElsurveyError(unknown_name_message("parameter", name, self.names))
        if not wanted or len(set(wanted)) < len(wanted):
            raise ElsurveyError(f"Name one or more parameters, each once, from {list_for_message(self.names, 12)}.")
        return tuple(self.names.index(name) for name in wanted)

    def read_null(self, null: Any) -> NullHypothesis:
        """Read the argument of `test`: terms whose coefficients are zero, values by name, or values for all."""
        terms = [null] if isinstance(null, str) else null
        if isinstance(terms, list | tuple) and terms and all(isinstance(term, str) for term in terms):
            return NullHypothesis(self._positions_of_terms(terms), 0.0)
        if isinstance(null, Mapping | pd.Series):
            return NullHypothesis(self.positions(null.keys()), [null_value for _, null_value in null.items()])
        return NullHypothesis(tuple(range(len(self.names))), null)

    def _positions_of_terms(self, wanted: Sequence[str]) -> Index:
        """Return the positions of all the coefficients of these terms. A parameter's own name serves too."""
        regression = self.regression
        terms = []
        if regression is not None and regression.terms is not None:
            terms = list(regression.terms.groups)
        # `race` finds the term `C(race)`, unless there is also a term that is written just so.
        term_of_factors = {_sorted_factors(re.sub(_CATEGORICAL_FACTOR, r"\1", term)): term for term in terms}
        term_of_factors |= {_sorted_factors(term): term for term in terms}

        positions: list[int] = []
        for name in wanted:
            factors = _sorted_factors(name)
            if regression is not None and factors in term_of_factors:
                positions += regression.coefficients_of(term_of_factors[factors])
                continue
            parameter = self._current_spelling(name)
            if parameter not in self.names:
                raise ElsurveyError(unknown_name_message("term", parameter, dict.fromkeys([*terms, *self.names])))
            positions.append(self.names.index(parameter))
        return tuple(dict.fromkeys(positions))

    def _current_spelling(self, name: Any) -> Any:
        """Return the name of the parameter that `name` means, or `name` itself if it means none.

        Version 0.1.0 wrote some whole-number and Boolean levels as floats, and those spellings still work.
        """
        if not isinstance(name, str) or name in self.names:
            return name
        wanted = self._normalised(name)
        return next((known for known in self.names if self._normalised(known) == wanted), name)

    def _normalised(self, name: str) -> list[str]:
        """Split a name at its colons, with levels written as whole numbers. An interaction's factors are sorted."""
        with_numbers = name.replace("True]", "1]").replace("False]", "0]")
        factors = re.sub(r"\.0\]", "]", with_numbers).split(":")
        return factors if self.regression is None else sorted(factors)


def _sorted_factors(term: str) -> tuple[str, ...]:
    """Split a term into its factors, so that their order, spaces, backquotes and `^` for `**` make no difference."""
    bare_term = re.sub(r"[\s`]", "", term).replace("^", "**")
    return tuple(sorted(bare_term.split(":")))
