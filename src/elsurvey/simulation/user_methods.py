"""Users' methods of making an interval: traced into the kernel, or run on the host."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

from elsurvey.api.design import Design
from elsurvey.engine.arrays import Floats, Mask
from elsurvey.engine.namespace import xp
from elsurvey.engine.status import Status
from elsurvey.errors import ElsurveyError, check_choice, list_for_message
from elsurvey.methods import METHODS
from elsurvey.methods.base import Intervals
from elsurvey.simulation.replicate import PreparedSamples
from elsurvey.simulation.targets import MethodResult
from elsurvey.simulation.user_functions import TracedUserFunction, UserFunction, name_of

# A method's answer is its estimate, lower end, upper end and standard error.
_ANSWER_PARTS = 4
# A user's Python need not be safe in threads, and a Dask worker may have several.
_one_at_a_time = threading.RLock()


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
        is_sequence = isinstance(answer, tuple | list)
        has_length = is_sequence or getattr(answer, "ndim", 0) > 0
        if not has_length or len(answer) not in (3, 4):
            length = f" of length {len(answer)}" if is_sequence else ""
            raise ElsurveyError(f"{self._requirement} It returned a {type(answer).__name__}{length}.")

        try:
            parts = [namespace.asarray(part, float) for part in answer]
        except (TypeError, ValueError) as error:
            raise ElsurveyError(f"{self._requirement} Some are not numbers: {error}") from None
        count = len(self.parameter_names)
        if any(part.size != count or part.squeeze().ndim > 1 for part in parts):
            raise ElsurveyError(f"{self._requirement} Their shapes are {[part.shape for part in parts]}.")

        if len(parts) < _ANSWER_PARTS:
            parts.append(np.full(count, np.nan))
        return [part.ravel() for part in parts]


@dataclass(frozen=True)
class OnHost:
    """A user's method in plain Python, which takes one replicate's `Design`. `on_host` makes one."""

    f: Callable[[Design], Any]

    def result(self, design: Design, read_answer: AnswerReader) -> tuple[MethodResult, str]:
        """Run the method, and return its result with the text of the exception that it raised, or "" if none."""
        exception = ""
        try:
            with _one_at_a_time:
                answer = self.f(design)
        except Exception as error:  # the user's own code
            answer = np.full((3, len(read_answer.parameter_names)), np.nan)
            exception = f"{type(error).__name__}: {error}"
        answers = np.array(read_answer(answer, None, np))[None]
        return _result_of_answers(answers, is_valid=np.ones(1, bool)), exception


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
        study. It gets the whole sample, so it applies `where` and `by` itself.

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
