import contextlib
import subprocess
import sys
import textwrap

import jax
import numpy as np


def assert_same_fit(first, second, rtol=1e-9):
    for name in ("estimate", "se", "df"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol=rtol, err_msg=name)
    assert np.isfinite(first.confint()).all()
    np.testing.assert_allclose(first.confint(), second.confint(), rtol=rtol)


@contextlib.contextmanager
def compilations():
    """Collects one entry for each program that XLA compiles."""
    seen = []

    def listen(event, _seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def run_python(code, *arguments, env=None):
    result = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code), *arguments], capture_output=True, text=True, env=env
    )
    assert result.returncode == 0, result.stderr
    return result.stdout
