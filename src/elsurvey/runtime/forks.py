"""Care for forked processes, which have their parent's objects but none of its threads."""

import os
from collections.abc import Callable

from elsurvey.errors import ElsurveyError

# Whether this process was forked from one in which JAX had started.
_inherited_jax = False


def after_fork(action: Callable[[], object]) -> None:
    """Have `action` run in each child that is forked from this process, on systems that can fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=action)


def _note_fork() -> None:
    """Record, in a new child, whether JAX had started in the parent."""
    global _inherited_jax
    from jax._src import xla_bridge

    _inherited_jax = bool(xla_bridge._backends)  # read without its lock, which a thread of the parent may hold


after_fork(_note_fork)


def can_compile() -> bool:
    """Return whether compiled code can run in this process."""
    return not _inherited_jax


def require_usable_jax() -> None:
    """Refuse to go on in a process where XLA would wait for ever for the threads that it started in the parent."""
    if _inherited_jax:
        raise ElsurveyError(
            "This needs compiled code, which cannot run in a process that was forked after JAX had started. Start the "
            'workers with multiprocessing.get_context("spawn"), or before the first use of JAX.'
        )
