"""What the benchmarks share: one core, alternating repeats, and a table of medians."""

import json
import os
import statistics
import subprocess
import time

# A cold time must not find programs on disk. A script that wants the cache names a folder itself.
os.environ.setdefault("JAXREL_CACHE_DIR", "")

ALL_CORES = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None


def use_one_core():
    """Call this before JAX computes anything. Child processes inherit it."""
    if ALL_CORES is None:
        print("This system cannot pin a process to a core, so the figures are not per core.")
    else:
        os.sched_setaffinity(0, {min(ALL_CORES)})


def timed(work):
    """Turn ``work() -> (count, quality)`` into a contestant, which adds the seconds it took."""

    def contestant():
        began = time.perf_counter()
        count, quality = work()
        return time.perf_counter() - began, count, quality

    return contestant


def in_process(*command):
    """A contestant that times itself in another process, and prints its triple as JSON."""
    return lambda: json.loads(subprocess.check_output([*map(str, command)]).splitlines()[-1])


def race(title, unit, contestants, repeats=5):
    """Run each once from cold, then in turn. Print and return the median warm seconds per unit."""
    cold = {name: run()[0] for name, run in contestants.items()}
    rounds = [{name: run() for name, run in contestants.items()} for _ in range(repeats)]
    heads = f"{'ns per ' + unit:>20}{'range':>30}{'ratio':>9}{'cold s':>8}{'warm s':>8}"
    print(f"\n{title}\n  {'':<24}{heads}  quality")
    medians = {}
    for name in contestants:
        times = [results[name][0] / results[name][1] for results in rounds]
        medians[name] = statistics.median(times)
        spread = f"{min(times) * 1e9:,.1f} - {max(times) * 1e9:,.1f}"
        ratio = medians[name] / next(iter(medians.values()))
        figures = f"{medians[name] * 1e9:>20,.1f}{spread:>30}{ratio:>9,.1f}"
        figures += f"{cold[name]:>8.2f}{medians[name] * rounds[-1][name][1]:>8.2f}"
        print(f"  {name:<24}{figures}  {rounds[-1][name][2]}", flush=True)
    return medians


def verdict(what, measured, target, *, at_least=True):
    met = measured >= target if at_least else measured <= target
    bound = "at least" if at_least else "at most"
    print(f"  {what}: {measured:,.2f} (target: {bound} {target:,.4g}) {'met' if met else 'MISSED'}")
