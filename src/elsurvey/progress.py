"""Progress for work that turns out to take more than a few seconds. Quick work shows nothing, and imports nothing."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")
QUIET_SECONDS = 2.0
_SECONDS_BETWEEN_DRAWINGS = 0.25
_WITHOUT_A_TOTAL = "{desc} [{elapsed}]"

_this_thread = threading.local()
# One entry for each compilation that is going on, in whichever thread.
_compilations: list[None] = []


def bars_may_show() -> bool:
    """Only where someone is watching: in a log or a pipe, a bar leaves a line for each time that it is redrawn."""
    if type(sys.stderr).__module__.partition(".")[0] in ("ipykernel", "marimo"):
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False


class Progress:
    """What is being done. The work keeps `done` up to date, and `total` too if it knows how much there is."""

    def __init__(self, what: str, unit: str) -> None:
        self.what = what
        self.unit = unit
        self.done = 0
        self.total: int | None = None


class _Display(threading.Thread):
    """It has a thread of its own, so that it also shows during one long step."""

    def __init__(self, progress: Progress) -> None:
        super().__init__(daemon=True)
        self.progress = progress
        self.began = time.time()
        self.finished = threading.Event()

    def _description(self) -> str:
        return f"elsurvey: {self.progress.what}" + (" (compiling)" if _compilations else "")

    def run(self) -> None:
        if self.finished.wait(QUIET_SECONDS) or not bars_may_show():
            return
        from tqdm import tqdm

        progress = self.progress
        options = {"unit": f" {progress.unit}", "initial": progress.done, "mininterval": 0, "miniters": 0}
        with tqdm(desc=self._description(), leave=False, bar_format=_WITHOUT_A_TOTAL, **options) as bar:
            bar.start_t = self.began
            while not self.finished.is_set():
                bar.total = progress.total
                bar.bar_format = _WITHOUT_A_TOTAL if progress.total is None else None
                bar.set_description_str(self._description(), refresh=False)
                bar.update(progress.done - bar.n)
                self.finished.wait(_SECONDS_BETWEEN_DRAWINGS)


@contextlib.contextmanager
def progress_display(what: str, unit: str = "steps", *, visible: bool = True) -> Iterator[Progress]:
    """Shows what is being done and for how long, and says when that is compiling.

    Only the outermost one shows. If that one is not `visible`, nothing does.
    """
    progress = Progress(what, unit)
    if getattr(_this_thread, "progress", None) is not None:
        yield progress
        return
    _this_thread.progress = progress
    display = _Display(progress)
    if visible:
        display.start()
    try:
        yield progress
    finally:
        _this_thread.progress = None
        display.finished.set()
        if visible and time.time() - display.began >= QUIET_SECONDS:
            display.join()


def shown(steps: Iterable[T], count: int, what: str) -> Iterator[T]:
    """`progress_display`, with the share of steps done. It also counts for an outer display that has no total."""
    with progress_display(what) as progress:
        if _this_thread.progress.total is None:
            progress = _this_thread.progress
        progress.total = count
        for progress.done, step in enumerate(steps, start=1):
            yield step
        progress.total = None


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Has any display say so, since no work is seen to be done meanwhile."""
    _compilations.append(None)
    try:
        yield
    finally:
        _compilations.pop()
