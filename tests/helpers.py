import contextlib
import subprocess
import sys
import textwrap

import jax
import numpy as np
import pandas as pd


def assert_same_fit(first, second, rtol=1e-9):
    for name in ("estimate", "se", "df"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol=rtol, err_msg=name)
    assert np.isfinite(first.confint()).all()
    np.testing.assert_allclose(first.confint(), second.confint(), rtol=rtol)


def assert_same_replicates(first, second):
    """Two runs of one study agree to 1e-10 of each parameter's size, and in every status and coverage."""
    ours, theirs = first.replicates(), second.replicates()
    numbers = ours.select_dtypes(float).columns
    pd.testing.assert_frame_equal(ours.drop(columns=numbers), theirs.drop(columns=numbers))
    sizes = theirs[["estimate", "lower", "upper"]].abs().replace(np.inf, np.nan).max(axis=1).fillna(0).to_numpy()
    for name in numbers:
        is_close = np.isclose(ours[name], theirs[name], rtol=1e-10, atol=1e-10 * sizes, equal_nan=True)
        assert is_close.all(), f"{name} differs by {(ours[name] - theirs[name]).abs().max():.2g}"
    np.testing.assert_array_equal(first.summary()["coverage"], second.summary()["coverage"])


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
