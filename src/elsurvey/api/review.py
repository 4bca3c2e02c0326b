"""What a single fit would say of the samples of a batch or a study.

Kernels give only numbers and statuses. The words come from a review on the host, which puts a bounded number of the
samples to a single fit's own code, so that its cost does not grow with the run.

- The first samples are *screened* together, for the cautions that need no solution.
- The first few are *solved* alone, for the notes on a solution.
- The first few of each kind of failure are fitted alone, for their causes.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from elsurvey import methods
from elsurvey.api.fitting import causes_of_failure
from elsurvey.engine.arrays import Floats, Ints, Mask
from elsurvey.engine.status import Status, may_be_mended
from elsurvey.errors import ElsurveyError, list_for_message, warn
from elsurvey.estimands.base import Caution, Estimator
from elsurvey.estimands.response import large_fraction_caution
from elsurvey.likelihoods.analysis import Analysis
from elsurvey.runtime.costs import compile_setting

MOST_CAUSES_SOUGHT = 5
# The screened samples hold about this many numbers in all.
_NUMBERS_SCREENED = 1 << 21
# One sample in this many is solved alone, up to the most.
_SAMPLES_FOR_ONE_SOLVED = 10
_MOST_SOLVED = 8


class Posed(NamedTuple):
    """An estimand on some samples, which has not been solved."""

    numbers: Ints  # of the samples
    analysis: Analysis
    label: str = ""  # of the estimand or the domain, if there are several
    cautions: Sequence[Caution] = ()  # that came of reading its variables


# Poses each estimand on the samples with these numbers. A sample that is refused is left out.
Pose = Callable[[Ints], Iterable[Posed]]


def most_screened(numbers_per_sample: int) -> int:
    """Return how many samples of this size a review can afford to screen."""
    return max(_NUMBERS_SCREENED // numbers_per_sample, 1)


def may_give_caution(estimator: Estimator) -> bool:
    """Say whether an estimator has cautions of its own. A mean has none, and so its samples need no screening."""
    return type(estimator.without_response).caution is not Estimator.caution


def _is_solved_alone(estimator: Estimator) -> bool:
    """Say whether its solutions are worth a look: a model's term may rest on one row, or a derivative be wrong."""
    return estimator.terms is not None or estimator.without_response.checks_derivative


class _Tally:
    """The samples, among the first `examined` of `count`, to which each note applies."""

    def __init__(self, examined: int, count: int) -> None:
        self._examined = examined
        self._count = count
        self.numbers_by_note: dict[str, set[int]] = {}
        self._labels_by_note: dict[str, list[str]] = {}

    def add(self, posed: Posed, caution: Caution) -> None:
        numbers = posed.numbers[np.broadcast_to(caution.samples, posed.numbers.shape)]
        if len(numbers):
            self.numbers_by_note.setdefault(caution.note, set()).update(numbers.tolist())
            self._labels_by_note.setdefault(caution.note, []).append(posed.label)

    def warn(self, noun: str) -> None:
        """Give each note once, in a fit's words, and then its share of the samples."""
        among = f"{self._count:,}" if self._examined == self._count else f"the first {self._examined:,}"
        for note, numbers in self.numbers_by_note.items():
            labels = [label for label in dict.fromkeys(self._labels_by_note[note]) if label]
            subjects = f", for {list_for_message(labels)}" if labels else ""
            warn(f"{note} This applies to {len(numbers):,} of {among} {noun}s{subjects}.")


def warn_of_cautions(
    estimators: Sequence[Estimator], pose: Pose, *, count: int, screened: int, noun: str, models_response: bool
) -> None:
    """Give once each warning that single fits would give, besides those of their statuses.

    There are `count` samples, each of which a message calls a `noun`. The first `screened` are screened.
    """
    formula_notes = [note for estimator in estimators if estimator.terms is not None for note in estimator.terms.notes]
    for note in dict.fromkeys(formula_notes):
        warn(note)

    solved = 0
    if any(map(_is_solved_alone, estimators)):
        solved = min(max(count // _SAMPLES_FOR_ONE_SOLVED, 1), _MOST_SOLVED)
    screened = min(screened, count)

    with compile_setting(False):
        cautions = _screen(pose, screened, count, models_response)
        notes = _solve_alone(pose, solved, count, known_notes={*formula_notes, *cautions.numbers_by_note})
    cautions.warn(noun)
    notes.warn(noun)


def _screen(pose: Pose, screened: int, count: int, models_response: bool) -> _Tally:
    """Tally the cautions of the first `screened` samples."""
    tally = _Tally(screened, count)
    if not screened:
        return tally
    for posed in pose(np.arange(screened)):
        cautions = [*posed.cautions, *posed.analysis.cautions]
        if models_response:
            cautions.append(large_fraction_caution(posed.analysis.sample))
        for caution in cautions:
            tally.add(posed, caution)
    return tally


def _solve_alone(pose: Pose, solved: int, count: int, known_notes: set[str]) -> _Tally:
    """Tally the other notes of the first `solved` samples. One that a fit would refuse has none."""
    tally = _Tally(solved, count)
    for number in range(solved):
        for posed in pose(np.array([number])):
            analysis = posed.analysis
            if not _is_solved_alone(analysis.estimator) or analysis.status.max() >= Status.NOT_CONVERGED:
                continue
            for note in analysis.notes:
                if note not in known_notes:
                    tally.add(posed, Caution(np.ones(1, bool), note))
    return tally


def cause_in(analysis: Analysis) -> str:
    """Return the cause for which a single fit of this one sample would be refused, or "" if there is none."""
    return " ".join(causes_of_failure(analysis).values())


class Failure(NamedTuple):
    """One way in which some results are infinite or missing."""

    status: Status
    results: Mask  # (samples, ...): the results that fail in this way
    method_cause: str  # if the estimates are sound, and the method of their intervals is at fault

    @property
    def samples(self) -> Ints:
        """The numbers of the samples that have such a result."""
        return np.flatnonzero(self.results.reshape(len(self.results), -1).any(axis=1))

    def message(self, noun: str, find_cause: Callable[[int], str]) -> str:
        """Count the samples, and explain them as a single fit would.

        `find_cause(number)` fits one sample alone. It returns or raises the cause, or returns "" if it finds none.
        """
        samples = self.samples
        share = f"{len(samples):,} of {len(self.results):,} {noun}s"
        if self.method_cause or not may_be_mended(np.array(self.status)):
            return f"{share}: {self.method_cause or self.status.message}"

        causes = {number: _cause_or_refusal(find_cause, number) for number in samples[:MOST_CAUSES_SOUGHT].tolist()}
        examples: dict[str, str] = {}
        for number, cause in causes.items():
            if cause:
                without_figures = re.sub(r"\d[\d,.]*", "", cause)
                examples.setdefault(without_figures, f"In {noun} {number}: {cause}")
        if all(causes.values()):
            return " ".join([f"{share} have the status {self.status}.", *examples.values()])
        return " ".join([f"{share}: {self.status.message}", *examples.values()])


def _cause_or_refusal(find_cause: Callable[[int], str], number: int) -> str:
    try:
        with compile_setting(False):
            return find_cause(number)
    except ElsurveyError as refusal:
        return str(refusal)


def failures_of(status: Ints, estimate: Floats, method_names: Sequence[str]) -> list[Failure]:
    """Sort the results that a user must hear of by their status and its cause.

    The arrays have the shape (samples, methods, parameters), and `method_names` names each method.
    """
    failures = []
    for code in np.unique(status[status >= Status.UNBOUNDED]).tolist():
        unexplained = status == code
        for name in dict.fromkeys(method_names):
            if cause := methods.CAUSES.get(name, {}).get(code):
                is_of_method = (np.array(method_names) == name)[:, None]
                explained = unexplained & is_of_method & np.isfinite(estimate)
                failures.append(Failure(Status(code), explained, cause))
                unexplained = unexplained & ~explained
        failures.append(Failure(Status(code), unexplained, method_cause=""))
    return [failure for failure in failures if failure.results.any()]
