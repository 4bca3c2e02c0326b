"""The papers' simulation tables, run again beside the published figures."""

from collections.abc import Callable

from elsurvey.studies import poverty, rhc, unified
from elsurvey.studies.base import Report, Settings

# By the name that `elsurvey study` takes.
STUDIES: dict[str, Callable[[Settings], Report]] = {
    "unified-1": unified.table_1,
    "unified-2": unified.table_2,
    "rhc-1": rhc.table_1,
    "rhc-2": rhc.table_2,
    "rhc-3": rhc.table_3,
    "poverty": poverty.table,
}
