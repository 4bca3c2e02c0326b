"""The traceable core. Its public names are those below; its modules are internal."""

from elsurvey.engine.status import Status
from elsurvey.engine.traceable import Solution, crossing, deviance, solve

__all__ = ["Solution", "Status", "crossing", "deviance", "solve"]
