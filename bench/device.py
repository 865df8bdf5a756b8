"""Time the same jobs on the accelerator and on all the cores of one machine, with no disk cache.

Each device works in a process of its own, one after the other. A result stands beside each time.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time

import timing  # noqa: F401, as it turns the disk cache off

import jaxrel


def table(runs):
    algorithms = ["de", "pso", "hssatlbo", "slcoa"]
    size = {"runs": runs, "evaluations": 30_000, "population": 30, "progress": False}
    study = jaxrel.run_study("cec2017/*", algorithms, **size)
    assert study.failures.empty
    return study.to_frame().query("problem == 'cec2017/f5' and algorithm == 'de'").value.mean()


def search(problem, algorithm, runs, **options):
    return jaxrel.optimize(problem, algorithm, runs=runs, progress=False, **options).value.mean()


def fronts(runs):
    return jaxrel.pareto("pareto/zdt1", runs=runs, progress=False).hypervolume().mean()


def sampling(calls):
    return jaxrel.failure_probability("structural/rp8", "monte-carlo", None, max_calls=calls).pf


SERIES = {"population": 100, "iterations": 300}
JOBS = {
    "table, 30 runs": lambda: table(30),
    "table, 300 runs": lambda: table(300),
    "de, 100 runs": lambda: search("rrap/series", "de", 100, **SERIES),
    "de, 10,000 runs": lambda: search("rrap/series", "de", 10_000, **SERIES),
    "de, 10,000 runs, float32": lambda: search(
        "rrap/series", "de", 10_000, dtype="float32", **SERIES
    ),
    "lshade, 1,000 runs": lambda: search("cec2017/f5", "lshade", 1000, evaluations=100_000),
    "auto, 1 run": lambda: search("rrap/series", "auto", 1),
    "auto, 1,000 runs": lambda: search("rrap/series", "auto", 1000),
    "nsga2, 100 runs": lambda: fronts(100),
    "nsga2, 4,000 runs": lambda: fronts(4000),
    "form": lambda: jaxrel.form("structural/rp8").beta,
    "monte-carlo, 1e9 samples": lambda: sampling(10**9),
}


def measure(names, repeats):
    """Print a line for each job: its name, its cold and median warm seconds, and its result."""
    for name in names:
        seconds = []
        for _ in range(1 + repeats):
            began = time.perf_counter()
            result = float(JOBS[name]())
            seconds.append(time.perf_counter() - began)
        print(json.dumps([name, seconds[0], statistics.median(seconds[1:]), result]), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="the jobs whose names start with this")
    parser.add_argument("--repeats", type=int, default=3, help="of each warm job")
    parser.add_argument("--here", action="store_true", help="measure in this process")
    options = parser.parse_args()
    if options.here:
        measure([name for name in JOBS if name.startswith(options.only)], options.repeats)
        return
    print(f"{'':<28}{'device':>8}{'cold s':>9}{'warm s':>9}  result")
    for device, hidden in (("default", {}), ("cpu", {"JAX_PLATFORMS": "cpu"})):
        command = [sys.executable, *sys.argv, "--here"]
        with subprocess.Popen(command, env=os.environ | hidden, stdout=subprocess.PIPE) as child:
            for name, cold, warm, result in map(json.loads, child.stdout):
                print(f"{name:<28}{device:>8}{cold:>9.2f}{warm:>9.3f}  {result:.8g}", flush=True)
        if child.returncode:
            sys.exit(child.returncode)


if __name__ == "__main__":
    main()
