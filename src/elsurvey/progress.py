"""Progress for work that turns out to take more than a few seconds. Quick work shows nothing, and imports nothing."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

# Nothing shows until the work has taken this long.
QUIET_SECONDS = 2.0
_SECONDS_BETWEEN_DRAWINGS = 0.25
_FORMAT_WITHOUT_A_TOTAL = "{desc} [{elapsed}]"
_NOTEBOOK_PACKAGES = ("ipykernel", "marimo")


class Progress:
    """What is being done. The work keeps `done` up to date, and `total` too if it knows how much there is."""

    def __init__(self, what: str, unit: str) -> None:
        self.what = what  # such as "fitting"
        self.unit = unit  # what `done` and `total` count, such as "replicates"
        self.done = 0
        self.total: int | None = None


class _ThreadState(threading.local):
    """For each thread, the progress of the outermost `progress_display` that it is in, if any."""

    outermost: Progress | None = None


_this_thread = _ThreadState()
# One entry for each compilation that is going on, in whichever thread. Unlike a counter, a list needs no lock.
_compilations: list[None] = []


def bars_may_show() -> bool:
    """Whether standard error is a notebook or a terminal, where someone is watching.

    In a log or a pipe, a bar would leave a line for each time that it is redrawn.
    """
    stream_package = type(sys.stderr).__module__.partition(".")[0]
    if stream_package in _NOTEBOOK_PACKAGES:
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is no stream, or it is closed
        return False


class _Display(threading.Thread):
    """Draws a bar until `finished` is set. It has a thread of its own, so that it also shows during one long step."""

    def __init__(self, progress: Progress) -> None:
        super().__init__(daemon=True)
        self.progress = progress
        self.start_time = time.time()
        self.finished = threading.Event()

    def _description(self) -> str:
        suffix = " (compiling)" if _compilations else ""
        return f"elsurvey: {self.progress.what}{suffix}"

    def run(self) -> None:
        """Wait out the quiet seconds, and then redraw the bar a few times a second."""
        finished_quickly = self.finished.wait(QUIET_SECONDS)
        if finished_quickly or not bars_may_show():
            return
        from tqdm import tqdm

        progress = self.progress
        with tqdm(
            desc=self._description(),
            leave=False,
            bar_format=_FORMAT_WITHOUT_A_TOTAL,
            unit=f" {progress.unit}",
            initial=progress.done,
            mininterval=0,
            miniters=0,
        ) as bar:
            # The elapsed time counts from the start of the work, and not from that of the bar.
            bar.start_t = self.start_time
            while not self.finished.is_set():
                bar.total = progress.total
                bar.bar_format = _FORMAT_WITHOUT_A_TOTAL if progress.total is None else None
                bar.set_description_str(self._description(), refresh=False)
                bar.update(progress.done - bar.n)
                self.finished.wait(_SECONDS_BETWEEN_DRAWINGS)


@contextlib.contextmanager
def progress_display(what: str, unit: str = "steps", *, visible: bool = True) -> Iterator[Progress]:
    """While the block runs, show what is being done and for how long, and say when that is compiling.

    Of nested displays only the outermost shows. If that one is not `visible`, nothing does.
    """
    progress = Progress(what, unit)
    if _this_thread.outermost is not None:
        yield progress
        return

    _this_thread.outermost = progress
    display = _Display(progress)
    if visible:
        display.start()
    try:
        yield progress
    finally:
        _this_thread.outermost = None
        display.finished.set()
        # A bar that may have been drawn must be cleared before anything else is printed.
        if visible and time.time() - display.start_time >= QUIET_SECONDS:
            display.join()


def with_progress(steps: Iterable[T], count: int, what: str) -> Iterator[T]:
    """Yield the `count` steps inside a `progress_display` that shows how many are done.

    If an outer display is showing and has no total, the steps are counted on that one.
    """
    with progress_display(what) as progress:
        outermost = _this_thread.outermost
        if outermost is not None and outermost.total is None:
            progress = outermost
        progress.total = count
        for done, step in enumerate(steps, start=1):
            progress.done = done
            yield step
        progress.total = None


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """While the block runs, have any display say "(compiling)", since no work is seen to be done meanwhile."""
    _compilations.append(None)
    try:
        yield
    finally:
        _compilations.pop()
