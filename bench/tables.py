"""Whole tables from a cold start, one large warm cell, and the papers. All cores, nothing cached.

With ``--release PYTHON``, another installation of jaxrel does the same work in turn with this one.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import timing

SIZE = {"problems": "cec2017/*", "runs": 30, "evaluations": 30_000, "progress": False}
TABLES = {
    "30 points": SIZE | {"algorithms": ["de", "pso", "hssatlbo", "slcoa"], "population": 30},
    "own populations": SIZE | {"algorithms": ["de", "pso", "hssatlbo", "lshade"]},
}
WARM_TARGETS = {"own populations": 1.6}
CELLS = [("rrap/series", "de", 100, 300), ("rrap/series", "hssatlbo", 100, 300)]
CELLS += [(f"cec2017/f{number}", "de", 30, 1000) for number in (5, 30)]
# How many times as fast as the release each should be.
PAPERS = {"hssatlbo": 2, "ciaoa": 2, "slcoa": 1, "bso": 1, "refined-form": 1}

# The first time includes the imports.
TABLE = """
import json, sys, time
began, seconds = time.perf_counter(), []
import jaxrel
for _ in range(2):
    assert jaxrel.run_study(**json.loads(sys.argv[1])).failures.empty
    seconds.append(time.perf_counter() - began - sum(seconds))
print(json.dumps(seconds))
"""
CELL = """
import json, statistics, sys, time
import jaxrel
def seconds(problem, algorithm, population, iterations):
    began = time.perf_counter()
    jaxrel.optimize(problem, algorithm, runs=320, population=population, iterations=iterations)
    return time.perf_counter() - began
warm = [[seconds(*cell) for _ in range(4)][1:] for cell in json.loads(sys.argv[1])]
print(json.dumps(list(map(statistics.median, warm))))
"""


def fresh(python, *arguments, cache=""):
    """The output and the seconds of a process, in an empty folder."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        output = subprocess.check_output(
            [python, *arguments], cwd=folder, env=environment | {"JAXREL_CACHE_DIR": cache}
        )
        return output, time.perf_counter() - began


def in_turn(pythons, repeats, script, work):
    """For each Python, the median of each time that the script prints."""
    rounds = [
        [json.loads(fresh(python, "-c", script, json.dumps(work))[0]) for python in pythons]
        for _ in range(repeats)
    ]
    return [
        [statistics.median(times) for times in zip(*own, strict=True)]
        for own in zip(*rounds, strict=True)
    ]


def tables(pythons, repeats, names):
    for name in names:
        (cold, warm), *others = in_turn(pythons, repeats, TABLE, TABLES[name])
        print(f"CEC2017, {name}: {cold:.1f} s cold, {warm:.1f} s warm", flush=True)
        timing.verdict("cold over warm", cold / warm, 1.3, at_least=False)
        for other in others:
            what = "times as fast as the release, at {:.1f} s cold and {:.1f} s warm".format(*other)
            timing.verdict(f"cold, {what}", other[0] / cold, 1)
            timing.verdict("warm, likewise", other[1] / warm, WARM_TARGETS.get(name, 1))


def cells(pythons, repeats):
    for cell, ours, *others in zip(CELLS, *in_turn(pythons, repeats, CELL, CELLS), strict=True):
        print(f"320 runs of {cell[1]} on {cell[0]}: {ours:.2f} s warm", flush=True)
        for other in others:
            timing.verdict("times as fast as the release", other / ours, 1)


def papers(pythons, names, keep):
    for name in names:
        command = "-m", "jaxrel", "reproduce", name, "--out"
        ours_folder = Path(keep, name).resolve() if keep else Path("report")
        if ours_folder.exists():
            sys.exit(f"{ours_folder} exists, so the run would only be resumed")
        folders = [ours_folder, "report"]
        # Each begins with an empty disk cache, as a new user does.
        ours, *others = (
            fresh(python, *command, folder, cache="cache")[1]
            for python, folder in zip(pythons, folders, strict=False)
        )
        print(f"jaxrel reproduce {name}: {ours:.0f} s", flush=True)
        for other in others:
            timing.verdict(
                f"times as fast as the release, at {other:.0f} s", other / ours, PAPERS[name]
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", help="a Python that has the release to compare with")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--keep", help="a folder in which to keep our reports on the papers")
    parser.add_argument("work", nargs="*", help=f"some of {[*TABLES, 'cells', *PAPERS]}")
    options = parser.parse_args()
    work = options.work or [*TABLES, "cells"]
    if unknown := set(work) - {*TABLES, "cells", *PAPERS}:
        parser.error(f"there is no such work as {unknown.pop()!r}")
    pythons = [sys.executable, *filter(None, [options.release])]
    tables(pythons, options.repeats, [name for name in work if name in TABLES])
    if "cells" in work:
        cells(pythons, options.repeats)
    papers(pythons, [name for name in work if name in PAPERS], options.keep)


if __name__ == "__main__":
    main()
