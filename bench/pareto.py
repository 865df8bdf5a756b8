"""Several objectives beside pymoo, on all cores: speed, memory and hypervolume.

A run has 100 members and 25,000 evaluations. With three objectives, NSGA-III and MOEA/D have 91
members, which is what pymoo's directions allow. pymoo's MOEA/D takes no constraints.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
import timing
from scipy import stats

import jaxrel
from jaxrel._optimize.batch import Batch
from jaxrel._optimize.planning import prepare
from jaxrel._runtime import layout

PEER = Path(__file__).with_name("peers") / "pymoo_fronts.py"
ALGORITHMS = jaxrel.algorithms.names(pareto=True)
PROBLEMS = [f"zdt{k}" for k in (1, 2, 3, 4, 6)] + [f"dtlz{k}" for k in range(1, 8)]
PROBLEMS += ["bnh", "tnk", "osy", "welded-beam", "series", "overspeed"]
# At this budget few runs of either library get within the usual reference point of these.
FURTHER = {"dtlz3": 30, "dtlz6": 5}
FEW, MANY = 11, 31
COLD = "import jaxrel; jaxrel.pareto('pareto/{}', 'nsga2', runs=100).hypervolume()"


def reference_point(problem):
    return FURTHER.get(problem, 1) * jaxrel.problems.get(f"pareto/{problem}").reference_point


def by_pymoo(algorithm, problem, first, last):
    """The seconds of its runs with these seeds, their evaluations and their hypervolumes."""
    point = json.dumps(reference_point(problem).tolist())
    return timing.in_process(sys.executable, PEER, algorithm, problem, point, first, last)()


def pymoo_hypervolumes(algorithm, problem, known):
    """Those of 11 runs, and of 31 if the median of 11 has a standard error above 0.15%."""
    volumes = known or by_pymoo(algorithm, problem, 1, FEW)[2]
    error = 1.25 * np.std(volumes, ddof=1) / np.sqrt(FEW)
    if len(volumes) == FEW and error > 0.0015 * np.median(volumes):
        volumes += by_pymoo(algorithm, problem, FEW + 1, MANY)[2]
    return volumes


def seconds_of(work):
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def speed(problem):
    """pymoo's 100 runs take minutes, so ours are timed before and after them."""

    cold = [sys.executable, "-c", COLD.format(problem)]
    # An installed package has its bytecode, as pymoo does.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}

    def ours():
        return [
            (
                seconds_of(lambda: subprocess.run(cold, env=environment, check=True))[0],
                seconds_of(lambda: jaxrel.pareto(f"pareto/{problem}", runs=100, progress=False))[0],
            )
            for _ in range(3)
        ]

    spent = jaxrel.pareto(f"pareto/{problem}", runs=100, progress=False).evaluations.sum()
    before = ours()
    whole, (running, theirs_spent, _) = seconds_of(lambda: by_pymoo("nsga2", problem, 1, 100))
    cold, warm = map(statistics.median, zip(*before, *ours(), strict=True))
    print(f"NSGA-II, 100 runs on {problem}: {warm:.2f} s warm and {cold:.1f} s as a process.")
    print(f"pymoo: {running:.1f} s and {whole:.1f} s")
    timing.verdict("times as fast for each evaluation", running / theirs_spent * spent / warm, 50)
    timing.verdict("times as fast as a whole process", whole / cold, 15)


def batch_of(algorithm, problem, population, runs=1):
    setup = prepare(f"pareto/{problem}", algorithm, population=population, fronts=True)
    return Batch(setup, np.uint64(0), runs)


def bytes_of_a_run(batch):
    """What the compiler says that the largest program needs, for each run of a group."""
    executables = (e for p in batch.pipeline.programs() for e in p.executables.values())
    sizes = [executable.compiled.result().memory_analysis() for executable in executables]
    each = (s.argument_size_in_bytes + s.output_size_in_bytes + s.temp_size_in_bytes for s in sizes)
    return max(each) / batch.layout.width


def memory():
    for algorithm in ALGORITHMS:
        for problem in ("zdt1", "dtlz2"):
            sizes = [bytes_of_a_run(batch_of(algorithm, problem, n)) for n in (500, 1000, 2000)]
            print(f"{algorithm} on {problem}: {sizes[1] / 1e6:.1f} MB a run with 1,000 members")
            power = np.log2(np.divide(sizes[1:], sizes[:-1])).max().round(2)
            timing.verdict("power of the population, 500 to 2,000", power, 2, at_least=False)
            with mock.patch.object(layout, "host_memory", lambda: 5e8):
                batch = batch_of(algorithm, problem, 1000, runs=1000)
            at_once = batch.layout.width * len(batch.layout.workers)
            used = at_once * bytes_of_a_run(batch) / 1e6
            timing.verdict(f"MB for {at_once} runs at once, given 500", used, 500, at_least=False)


def hypervolumes(algorithms, problems, kept):
    """A miss comes with the p of a rank-sum test, as some problems scatter by far more than 0.5%."""
    known = json.loads(kept.read_text()) if kept and kept.exists() else {}
    print("The median hypervolume of our 100 runs, and that of pymoo's")
    for algorithm in algorithms:
        for name in problems:
            problem = jaxrel.problems.get(f"pareto/{name}")
            if algorithm == "moead" and problem.constraints:
                continue
            key = f"{algorithm} {name}"
            known[key] = pymoo_hypervolumes(algorithm, name, known.get(key))
            if kept:
                kept.write_text(json.dumps(known))
            size = 91 if problem.objectives == 3 and algorithm in ("nsga3", "moead") else 100
            fronts = jaxrel.pareto(problem, algorithm, runs=100, population=size, progress=False)
            volumes = fronts.hypervolume(reference_point(name)), known[key]
            ours, theirs = map(np.median, volumes)
            gain = f"{ours / theirs - 1:+.2%}" if theirs else ""
            p = stats.mannwhitneyu(*volumes).pvalue
            verdict = "met" if ours >= 0.995 * theirs else f"MISSED, p = {p:.2g}"
            verdict = (
                verdict if ours or theirs else "not compared, as neither gets inside the point"
            )
            print(
                f"  {algorithm:<9}{name:<12}{ours:>10.5g}{theirs:>10.5g}{gain:>10}  {verdict}",
                flush=True,
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", nargs="*", help="some of speed, memory and hypervolume")
    parser.add_argument("--algorithms", nargs="+", choices=ALGORITHMS, default=ALGORITHMS)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS)
    parser.add_argument("--keep", type=Path, help="a file for pymoo's hypervolumes, to go on from")
    options = parser.parse_args()
    work = options.work or ["speed", "memory", "hypervolume"]
    if unknown := set(work) - {"speed", "memory", "hypervolume"}:
        parser.error(f"there is no such work as {unknown.pop()!r}")
    if "speed" in work:
        for problem in options.problems or ["zdt1", "dtlz2", "osy"]:
            speed(problem)
    if "memory" in work:
        memory()
    if "hypervolume" in work:
        hypervolumes(options.algorithms, options.problems or PROBLEMS, options.keep)


if __name__ == "__main__":
    main()
