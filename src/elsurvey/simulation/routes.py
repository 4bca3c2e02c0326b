"""The way that a study's replicates take: NumPy, a kernel that other sample sizes share, or one for its size alone.

See "When work is compiled" in docs/scale.md. The choice adds to this process's tally of work, so a study that is
repeated often enough comes to be compiled.

A *target* is one estimand in one domain, with its true and null values. A *plan* is a sampler that has been matched to
a population. A *room* is the size to which samples are padded, so that several sizes share a kernel.
"""

from collections.abc import Hashable
from typing import NamedTuple

from elsurvey.designs.modes import Mode
from elsurvey.likelihoods.effort import effort
from elsurvey.methods.base import is_bootstrap
from elsurvey.runtime.costs import (
    Cost,
    choose_to_compile,
    cost_of_analysis,
    is_compiled,
    note_compiled,
    passes_over_a_sample,
)
from elsurvey.runtime.forks import can_compile
from elsurvey.sampling.padding import Room
from elsurvey.simulation.compiled_study import CompiledStudy, can_be_padded
from elsurvey.simulation.study import Study

# A keyed draw in NumPy takes this long for each number that it works on, and its kernel this long to compile.
_SECONDS_PER_DRAWN_NUMBER = 2e-8
_SECONDS_TO_COMPILE_A_DRAW = 1.2
# A kernel is about this many times faster than NumPy. If it knows its samples' layout, it gains a fifth more.
_KERNEL_SPEED = 6
_SLOWING_BY_PADDING = 1.2
# A study that would take NumPy this many compilations keeps the host out of its loop, however cheap its draws are.
_COMPILATIONS_IN_A_LARGE_STUDY = 2


class Route(NamedTuple):
    """Which parts of a study are compiled. By default, everything is done in NumPy."""

    compiled: bool = False  # whether the study is worth compiling, as far as it can be
    room: Room | None = None  # to which the kernel's samples are padded
    compiles_draws: bool = False  # whether a kernel draws the samples, which needs a key


def choose_route(study: Study, replicates: int, compile: bool | None) -> Route:
    """Return the route on which this many replicates are done soonest, compiling included, unless `compile` says."""
    if compile is False or not replicates:
        return Route()
    if not compile and not can_compile():
        return Route()

    plan = study.draws.plan
    source = study.recipe.source
    room = Room.around(plan) if can_be_padded(study) else None
    kernel = CompiledStudy(study, room)
    kinds_of_target = max(len(kernel.target_groups), 1)
    passes = replicates * passes_in_a_replicate(study)
    generated_rows = 0 if source.model is None else source.population_size
    cost = cost_of_analysis(passes * (plan.rows + generated_rows), kinds_of_target)

    is_large = cost.without_kernel >= _COMPILATIONS_IN_A_LARGE_STUDY * cost.compiling
    stays_on_the_device = bool(compile) or is_large
    compiles_draws = study.draws.has_key and _compiles_draws(study, replicates, stays_on_the_device)

    if room is not None:
        # The time that a shared kernel loses to its padding, counted in the rows that NumPy analyses in that time.
        wasted_rows = passes * (_SLOWING_BY_PADDING * room.rows - plan.rows) / _KERNEL_SPEED
        waste = min(cost_of_analysis(wasted_rows, kinds_of_target), cost)
        if _deserves_its_own_kernel(kernel.shape, plan.counts, waste, compile):
            return Route(compiled=True, room=None, compiles_draws=compiles_draws)
    return Route(compiled=choose_to_compile(kernel.shape, cost, compile), room=room, compiles_draws=compiles_draws)


def passes_in_a_replicate(study: Study) -> float:
    """Return the work in one replicate, counted in plain analyses of a mean on its sample."""
    mode = Mode(study.recipe.small_sample)
    total_effort = sum(effort(target.reading.estimator, mode) for target in study.targets)
    bootstraps = sum(map(is_bootstrap, study.methods.values()))
    return total_effort * passes_over_a_sample(bootstraps, study.request.resamples)


def _deserves_its_own_kernel(shape: Hashable, counts: tuple[int, ...], waste: Cost, compile: bool | None) -> bool:
    """Say whether padding would `waste` more than it costs to compile the analysis for this sample size alone.

    `shape` is that of the padded kernel, and `counts` are the sample's first-stage draws in each stratum.
    `compile=True` asks for the fastest kernel, so the first size that it is given gets one. Later sizes share a second.
    """
    this_size = (shape, counts)
    any_size = (shape, None)  # stands in the tally for whichever size came first
    if compile and not is_compiled(shape) and not is_compiled(any_size):
        note_compiled(any_size)
        return choose_to_compile(this_size, waste, True)
    return choose_to_compile(this_size, waste)


def _compiles_draws(study: Study, replicates: int, stays_on_the_device: bool) -> bool:
    """Say whether a kernel should draw the samples, as it always does if the study `stays_on_the_device`.

    This is judged apart from the analysis. Some designs visit every unit of the population, so that the draws can be
    large where the analysis is small.
    """
    plan = study.draws.plan
    cost = Cost(replicates * plan.numbers_per_draw * _SECONDS_PER_DRAWN_NUMBER, _SECONDS_TO_COMPILE_A_DRAW)
    shape: tuple[object, ...] = (type(plan), plan.counts, plan.numbers_per_draw)
    return choose_to_compile(shape, cost, True if stays_on_the_device else None)
