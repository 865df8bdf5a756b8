"""How a study scales with its runs, its cells and the cores. Each is a new process, on a new folder."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time

import numpy as np
import tables
import timing

SMALL = {
    "problems": ["rrap/series", "design/spring"],
    "algorithms": ["de", "hssatlbo"],
    "evaluations": 30_000,
}
WIDE = {
    "problems": ["classic/f[1-9]", "classic/f1[0-9]", "classic/f20"],
    "algorithms": ["de", "pso", "woa", "ssa", "tlbo", "sca", "coa", "ooa", "rime", "aoa"],
    **{"dim": 10, "runs": 30, "evaluations": 3000},
}


def measure(cores, plans):
    """The seconds of each plan in turn, and the peak memory in GB."""
    os.sched_setaffinity(0, sorted(timing.ALL_CORES)[:cores])
    import jaxrel

    seconds = []
    for plan in plans:
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            assert jaxrel.run_study(**plan, out=folder).failures.empty
            seconds.append(time.perf_counter() - began)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def elsewhere(cores, plans):
    return json.loads(
        subprocess.check_output([sys.executable, __file__, json.dumps([cores, plans])])
    )


def table_on_one_and_two_cores():
    """Both processes share a disk cache, as only their second, warm tables are compared."""
    table = tables.TABLES["own populations"]
    with tempfile.TemporaryDirectory() as os.environ["JAXREL_CACHE_DIR"]:
        two, one = (elsewhere(cores, 2 * [table])[0][1] for cores in (2, 1))
    os.environ["JAXREL_CACHE_DIR"] = ""
    print(f"120 cells, warm: {two:.1f} s, and on one core {one:.1f} s")
    timing.verdict("two cores against one", one / two, 1.85)


def main():
    table_on_one_and_two_cores()
    plans = [SMALL | {"runs": runs} for runs in (100, 100, 1000)]
    two, one = np.median([[elsewhere(cores, plans)[0] for cores in (2, 1)] for _ in range(5)], 0)
    few, many, alone = two[1], two[2], one[2]
    print(
        f"Four cells, warm: 100 runs {few:.2f} s, 1,000 runs {many:.2f} s, and on one core {alone:.2f} s"
    )
    print(f"  Cold, 100 runs: {two[0]:.2f} s, and on one core {one[0]:.2f} s")
    timing.verdict("ten times the runs", many / few, 11, at_least=False)
    timing.verdict("two cores against one", alone / many, 1.7)
    (seconds,), memory = elsewhere(2, [WIDE])
    timing.verdict(
        f"GB at the peak of 200 different cells, in {seconds:.0f} s", memory, 2, at_least=False
    )


if __name__ == "__main__":
    print(json.dumps(measure(*json.loads(sys.argv[1])))) if sys.argv[1:] else main()
