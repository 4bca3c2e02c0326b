"""What a new process pays before its first answer."""

import subprocess
import sys
import tempfile

from measure import agree, duration, race, report
from workloads import SHARED

_DATA = SHARED / "data" / "nhanes_2017.csv"
_INTERVAL = """
import sys, pandas as pd, elsurvey as els
if sys.argv[2:]:
    els.enable_cache(sys.argv[2])
design = els.Design(pd.read_csv(sys.argv[1]), weight="WTMEC2YR", strata="SDMVSTRA", cluster="SDMVPSU")
print(*design.fit(els.mean("obese"), where="adult", missing="drop").confint()[0])
"""


def startup():
    """A new process reads NHANES and prints one interval."""
    if not _DATA.exists():
        print(f"  skipped: {_DATA} is absent (set ELSURVEY_SHARED)")
        return

    def process(*arguments):
        return lambda: (
            subprocess.run([sys.executable, "-c", *arguments], capture_output=True, text=True, check=True).stdout
        )

    with tempfile.TemporaryDirectory() as folder:
        imports, plain, cached = race(
            process("import jax, pandas"), process(_INTERVAL, _DATA), process(_INTERVAL, _DATA, folder)
        )
    agree("the ends with and without the cache", plain.result.split(), cached.result.split(), 1e-12)
    for what, timing in (
        ("as a multiple of importing jax and pandas", plain),
        ("the same with a filled cache", cached),
    ):
        report(
            what,
            timing.warm / imports.warm,
            at_most=3,
            detail=f"{duration(timing.warm)} against {duration(imports.warm)}",
        )
