"""Empirical likelihood as plain JAX functions, which work inside your own `jit`, `vmap` and `grad`.

Only the names in `__all__` are public. The modules of this package hold the library's mathematics, and are internal.
"""

from elsurvey.engine.status import Status
from elsurvey.engine.traceable import Solution, crossing, deviance, solve

__all__ = ["Solution", "Status", "crossing", "deviance", "solve"]
