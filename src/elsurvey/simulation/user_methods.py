"""Users' methods of making an interval: traced into the kernel, or run on the host."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd

from elsurvey.api.design import Design
from elsurvey.engine.arrays import Floats, Mask
from elsurvey.engine.namespace import xp
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, check_choice, checked_keywords, list_for_message
from elsurvey.methods import METHODS
from elsurvey.methods.base import Intervals
from elsurvey.simulation.labels import labels_of, parameter_of
from elsurvey.simulation.replicate import PreparedSamples
from elsurvey.simulation.targets import MethodResult
from elsurvey.simulation.user_functions import TracedUserFunction, UserFunction, name_of

# A method's answer is its estimate, lower end, upper end and standard error.
_PART_NAMES = ("estimate", "lower", "upper", "se")
_ANSWER_PARTS = len(_PART_NAMES)
# A user's Python need not be safe in threads, and a Dask worker may have several.
_one_at_a_time = threading.RLock()


class _ShortAnswerError(ElsurveyError):
    """An answer with too few values, as a sound method gives for a sample that lacks a domain or a category."""


def _in_order_of_parts(answer: Any) -> Any:
    """Put an answer whose parts are labelled "estimate", "lower" and so on in that order, and leave any other alone."""
    labelled = answer._asdict() if hasattr(answer, "_asdict") else answer
    labels = labels_of(labelled) or []
    part_names = _PART_NAMES[: len(labels)]
    if labels and set(labels) == set(part_names):
        return [labelled[name] for name in part_names]
    return answer


@dataclass(frozen=True)
class AnswerReader:
    """Checks what a user's method returns, and turns it into arrays."""

    description: str  # of the method, for messages
    parameter_names: tuple[str, ...]

    @classmethod
    def of(cls, label: str, f: Callable[..., Any], parameter_names: tuple[str, ...]) -> "AnswerReader":
        """Return the reader for the function `f`, which is the method with this label."""
        return cls(f"The function {name_of(f)} of method {label!r}", parameter_names)

    @property
    def _requirement(self) -> str:
        """The sentence that begins each refusal."""
        count = len(self.parameter_names)
        if count == 1:
            each = "a number"
        else:
            each = f"a value for each of the {count} parameters, {list_for_message(self.parameter_names)}"
        return f"{self.description} must return (estimate, lower, upper) or (estimate, lower, upper, se), each {each}."

    def __call__(self, answer: Any, rows: int | None, namespace: ModuleType = jnp) -> list[Any]:
        """Return the estimate, lower end, upper end and standard error, each as a vector over the parameters.

        The standard error is NaN if the method gave none. The vectors belong to `namespace`, which is jax.numpy or
        NumPy. `rows` is not used, but every `OutputReader` is given it.
        """
        answer = _in_order_of_parts(answer)
        is_sequence = isinstance(answer, tuple | list)
        has_length = is_sequence or getattr(answer, "ndim", 0) > 0
        if not has_length or len(answer) not in (3, 4):
            length = f" of length {len(answer)}" if is_sequence else ""
            raise ElsurveyError(f"{self._requirement} It returned a {type(answer).__name__}{length}.")

        ordered_parts = [self._in_order_of_parameters(part) for part in answer]
        try:
            parts = [namespace.asarray(part, float) for part in ordered_parts]
        except (TypeError, ValueError) as error:
            raise ElsurveyError(f"{self._requirement} Some are not numbers: {error}") from None
        count = len(self.parameter_names)
        if any(part.size != count or part.squeeze().ndim > 1 for part in parts):
            refusal = f"{self._requirement} Their shapes are {[part.shape for part in parts]}."
            if namespace is np and all(part.size < count for part in parts):
                raise _ShortAnswerError(
                    f"{refusal} If a sample may lack some, return pandas Series that are labelled by parameter, such "
                    "as the columns of to_frame()."
                )
            raise ElsurveyError(refusal)

        if len(parts) < _ANSWER_PARTS:
            parts.append(np.full(count, np.nan))
        return [part.ravel() for part in parts]

    def _in_order_of_parameters(self, part: Any) -> Any:
        """Match the labels of a series or a dict to the parameters. A parameter that it lacks gets NaN.

        A series may have names of the user's own, such as "const". It is then read by position, unless that would
        contradict a label that does name a parameter.
        """
        labels = labels_of(part)
        if labels is None or isinstance(part, pd.DataFrame):
            return part
        numbers = [parameter_of(label, self.parameter_names) for label in labels]
        if None not in numbers and len(set(numbers)) == len(numbers):
            value_by_number = {number: value for number, (_, value) in zip(numbers, part.items())}
            return [value_by_number.get(number, np.nan) for number in range(len(self.parameter_names))]
        if isinstance(part, pd.Series) and all(number in (None, place) for place, number in enumerate(numbers)):
            return part
        raise ElsurveyError(
            f"{self._requirement} Its labels are {list_for_message(labels)}, which must be the parameters' names."
        )


class HostFault(NamedTuple):
    """Why an `on_host` method gave no answer in a replicate."""

    text: str
    is_of_form: bool  # whether the answer could not be read; if not, the function raised an exception


@dataclass(frozen=True)
class OnHost:
    """A user's method in plain Python, which takes one replicate's `Design`. `on_host` makes one."""

    f: Callable[[Design], Any]

    def result(
        self, design: Design, read_answer: AnswerReader, *, is_first: bool
    ) -> tuple[MethodResult, HostFault | None]:
        """Run the method, and return its result with the fault that made it fail, if there was one.

        An answer of the wrong form is refused if this `is_first` replicate, unless it is only short. Later it just
        fails its replicate, so that a study is never lost in mid-run.
        """
        fault = None
        answers = np.full((_ANSWER_PARTS, len(read_answer.parameter_names)), np.nan)
        try:
            with _one_at_a_time:
                answer = self.f(design)
        except Exception as error:  # the user's own code
            fault = HostFault(f"{type(error).__name__}: {error}", is_of_form=False)
        else:
            try:
                answers = np.array(read_answer(answer, None, np))
            except ElsurveyError as refusal:
                if is_first and not isinstance(refusal, _ShortAnswerError):
                    raise
                fault = HostFault(str(refusal), is_of_form=True)
        return _result_of_answers(answers[None], is_valid=np.ones(1, bool)), fault


@checked_keywords
def on_host(f: Callable[[Design], Any]) -> OnHost:
    """Wrap any Python function as a method of `simulate`.

    The function runs for one replicate at a time, which costs a few milliseconds each. If it raises an exception, that
    replicate fails, the study goes on, and a warning names the first cause. A function that is written in `jax.numpy`
    needs no wrapper, and is far faster: see `simulate`.

    Parameters
    ----------
    f : callable
        `f(design)` takes the replicate's `Design`, after any `alter` and `calibrate`. It returns
        `(estimate, lower, upper)` or `(estimate, lower, upper, se)`, each with a value for every parameter of the
        study. It gets the whole sample, so it applies `where` and `by` itself. A pandas Series or a dict is matched
        to the parameters by its labels, and then only a parameter that it lacks fails. An array that is too short, as
        when the sample lacks a domain, fails the whole replicate.

    Returns
    -------
    object
        A method to list in the `methods` of `simulate`.

    Notes
    -----
    A checkpoint knows the function by its instructions and by the values that it reads. It does not notice a change in
    the files or libraries that the function uses, in the attributes of a module or of an ordinary object, or in a list
    or dict that the function writes to. Use a new folder when you change those.

    Examples
    --------
    >>> import elsurvey as els
    >>> def two_standard_errors(design):
    ...     y = design.data["y"]
    ...     return y.mean(), y.mean() - 2 * y.sem(), y.mean() + 2 * y.sem()
    >>> methods = {"el": "el", "mine": els.on_host(two_standard_errors)}
    >>> population = {"y": range(1000)}
    >>> study = els.simulate(population, els.sampling.Simple(30), els.mean("y"), methods=methods, replications=40)
    >>> study.summary()[["method", "coverage", "mean_length"]].round(3)
      method  coverage  mean_length
    0     el      0.95      214.212
    1   mine      0.95      214.609
    """
    if not callable(f):
        raise ElsurveyError(f"on_host takes a function f(design), not {f!r}.")
    return OnHost(f)


def _result_of_answers(answers: Floats, is_valid: Mask) -> MethodResult:
    """Give a user's answers their statuses. `answers` has shape (samples, 4, parameters), and `is_valid` (samples,).

    An answer whose estimate is not finite, or whose ends are NaN or in the wrong order, has not converged, but its
    estimate is kept. The standard error may be NaN.
    """
    estimate, lower, upper, se = xp.where(is_valid[:, None, None], answers, np.nan).swapaxes(0, 1)
    status = xp.where(xp.isinf(lower) | xp.isinf(upper), Status.UNBOUNDED, Status.CONVERGED)
    is_interval = xp.isfinite(estimate) & (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    status = xp.where(is_valid[:, None], xp.where(is_interval, status, Status.NOT_CONVERGED), Status.INVALID_INPUT)
    ends = xp.stack([lower, upper], axis=-1)
    return MethodResult(Intervals.checked(estimate, ends, status), se)


def traced_method_result(method: UserFunction | TracedUserFunction, samples: PreparedSamples) -> MethodResult:
    """Run a user's method in jax.numpy on each sample. It sees the altered columns and the calibrated weights."""
    drawn = samples.drawn
    assert drawn.design is not None
    function = method.for_rows(samples.design.rows)
    calibrated = drawn.design._replace(weight=samples.design.weight)
    outputs = function(samples.seeds, calibrated, drawn.columns)
    answers = outputs.reshape(len(outputs), _ANSWER_PARTS, -1)
    return _result_of_answers(answers, is_valid=samples.usable & samples.design.valid)


# A method as the user gives it: the name of a built-in one, a function in jax.numpy, or the result of `on_host`.
GivenMethod: TypeAlias = str | Callable[..., Any] | OnHost


def _default_label(method: object) -> str:
    """Return the label of a method that was given none: a built-in one's name, or the name of the user's function."""
    if isinstance(method, str):
        return method
    return name_of(getattr(method, "f", method))  # a wrapper such as `OnHost` is named after its function


def read_methods(methods: Any) -> dict[str, GivenMethod]:
    """Check `methods=`, which is one method, a list or a dict of them, and return each method by its label."""
    if not isinstance(methods, Mapping):
        is_list = np.iterable(methods) and not isinstance(methods, str)
        distinct = list(dict.fromkeys(methods)) if is_list else [methods]
        methods = {_default_label(method): method for method in distinct}
        if len(methods) < len(distinct):
            raise ElsurveyError("Some methods have the same name. Label them, as in methods={'mine': f, 'other': g}.")

    if not methods:
        check_choice("method", None, METHODS)  # refuses, and lists the choices
    for label, method in methods.items():
        if not isinstance(label, str):
            raise ElsurveyError(f"A method's label must be text, not {label!r}.")
        if not callable(method) and not isinstance(method, OnHost):
            check_choice("method", method, METHODS)
    return dict(methods)
