"""From the names that users write to the positions of parameters."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from elsurvey.errors import ElsurveyError, listing, unknown
from elsurvey.estimands.base import Estimator
from elsurvey.estimands.regressors import RegressionEstimator
from elsurvey.likelihoods.base import Index
from elsurvey.tables.terms import Terms


class Naming(NamedTuple):
    names: tuple[str, ...]
    estimator: Estimator | None

    @property
    def _regression(self) -> RegressionEstimator | None:
        estimator = getattr(self.estimator, "inner", self.estimator)
        return estimator if isinstance(estimator, RegressionEstimator) else None

    @property
    def terms(self) -> Terms | None:
        return None if self._regression is None else self._regression.terms

    def _spelt(self, name: Any) -> Any:
        """The parameter that a name means. Version 0.1.0 wrote some whole-number and Boolean levels as floats."""
        if not isinstance(name, str) or name in self.names:
            return name

        def plain(text: str) -> list[str]:
            factors = re.sub(r"\.0\]", "]", text.replace("True]", "1]").replace("False]", "0]")).split(":")
            return factors if self._regression is None else sorted(factors)

        return next((own for own in self.names if plain(own) == plain(name)), name)

    def positions(self, names: Any) -> Index:
        wanted = [self._spelt(name) for name in ([names] if isinstance(names, str) else names)]
        for name in wanted:
            if name not in self.names:
                raise ElsurveyError(unknown("parameter", name, self.names))
        if not wanted or len(set(wanted)) < len(wanted):
            raise ElsurveyError(f"Name one or more parameters, each once, from {listing(self.names, 12)}.")
        return tuple(self.names.index(name) for name in wanted)

    def _of_terms(self, wanted: Sequence[str]) -> Index:
        regression = self._regression
        index: list[int] = []
        terms = {} if self.terms is None else self.terms.groups

        def factors(term: str) -> tuple[str, ...]:
            return tuple(sorted(re.sub(r"[\s`]", "", term).replace("^", "**").split(":")))

        spellings = {factors(re.sub(r"C\(`?(\w+)`?(,.*?)?\)(?=:|$)", r"\1", term)): term for term in terms}
        spellings |= {factors(term): term for term in terms}
        for name in wanted:
            if regression is not None and (key := factors(name)) in spellings:
                index += regression.coefficients_of(spellings[key])
            elif (name := self._spelt(name)) in self.names:
                index.append(self.names.index(name))
            else:
                raise ElsurveyError(unknown("term", name, dict.fromkeys([*terms, *self.names])))
        return tuple(dict.fromkeys(index))

    def null(self, null: Any) -> tuple[Index, Any]:
        """The parameters that the argument of a test is about, and their values as they were given."""
        wanted = [null] if isinstance(null, str) else null
        if isinstance(wanted, list | tuple) and wanted and all(isinstance(name, str) for name in wanted):
            return self._of_terms(wanted), 0.0
        if isinstance(null, Mapping | pd.Series):
            return self.positions(null.keys()), [value for _, value in null.items()]
        return tuple(range(len(self.names))), null
