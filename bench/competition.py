"""CEC2022 in 10 variables by its whole protocol, for five algorithms, beside minionpy's C++.

Each side is a fresh process on all cores, with nothing cached. Ours ends with the report. minionpy's
own driver runs without Python, and writes no report.
"""

import os
import sys

import timing
from tables import fresh

OURS = """
import jaxrel
rivals = ["lshade", "jso", "lsrtde", "jade", {"name": "rde26", "variant": "rdex"}]
import time; began = time.perf_counter()
study = jaxrel.run_study("cec2022/*", rivals, dim=10, protocol="cec2022", out="study")
ran = time.perf_counter()
assert study.ok
study.report()
print(f"{study.table.evaluations.sum():,} evaluations in {ran - began:.0f} s, and the report in "
      f"{time.perf_counter() - ran:.0f} s")
"""
THEIRS = """
import sys, minionpy
for name in ("LSHADE", "jSO", "LSRTDE", "JADE", "RDEX"):
    minionpy.benchmark("cec", 30, 10, name, 0, 2022, 200_000, int(sys.argv[1]))
"""

if __name__ == "__main__":
    output, ours = fresh(sys.executable, "-c", OURS)
    print(f"jaxrel: {ours:.0f} s, with {output.decode().strip()}", flush=True)
    cores = len(timing.ALL_CORES) if timing.ALL_CORES else os.cpu_count()
    _, theirs = fresh(sys.executable, "-c", THEIRS, str(cores))
    print(f"minionpy: {theirs:.0f} s")
    timing.verdict("times as fast as minionpy", theirs / ours, 2)
