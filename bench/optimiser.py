"""The batch optimiser on rrap/series: speed beside plain JAX and mealpy, cold start and memory."""

import argparse
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import timing
from peers import series

import jaxrel

RUNS, POPULATION, ITERATIONS = 96, 100, 300


def plain_run(key):
    """DE/rand/1/bin as one would first write it, with jax.random and no rejection sampling."""
    measure = jax.vmap(lambda x: series.penalised(x, jnp))
    shape, own = (POPULATION, len(series.LOWER)), jnp.arange(POPULATION)

    def step(state, key):
        x, value = state
        index_key, cross_key, forced_key = jax.random.split(key, 3)
        others = (own + jax.random.randint(index_key, (3, POPULATION), 1, POPULATION)) % POPULATION
        mutant = x[others[0]] + 0.5 * (x[others[1]] - x[others[2]])
        forced = jnp.arange(shape[1]) == jax.random.randint(forced_key, (shape[0], 1), 0, shape[1])
        crossed = (jax.random.uniform(cross_key, shape) < 0.9) | forced
        trial = jnp.clip(jnp.where(crossed, mutant, x), series.LOWER, series.UPPER)
        tried = measure(trial)
        return (jnp.where((tried <= value)[:, None], trial, x), jnp.minimum(tried, value)), None

    keys = jax.random.split(key, ITERATIONS + 1)
    x = jax.random.uniform(keys[0], shape, minval=series.LOWER, maxval=series.UPPER)
    return -jax.lax.scan(step, (x, measure(x)), keys[1:])[0][1].min()


plain_runs = jax.jit(jax.vmap(plain_run))


def plain():
    values = plain_runs(jax.random.split(jax.random.key(0), RUNS))
    return RUNS * POPULATION * (ITERATIONS + 1), f"{values.mean():.6f} on average"


def ours():
    budget = {"population": POPULATION, "iterations": ITERATIONS}
    runs = jaxrel.optimize("rrap/series", "de", runs=RUNS, progress=False, **budget)
    return int(runs.evaluations.sum()), f"{runs.value.mean():.6f} on average"


def fresh_process(*arguments):
    """The seconds and the peak bytes of a Python process that finds no compiled program."""
    began = time.perf_counter()
    cold = {**os.environ, "JAXREL_CACHE_DIR": ""}
    child = subprocess.Popen([sys.executable, *arguments], env=cold, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{arguments} failed")
    return time.perf_counter() - began, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mealpy", required=True, help="a Python that has mealpy")
    mealpy = parser.parse_args().mealpy, Path(__file__).parent / "peers" / "mealpy_de.py"

    print("HSSATLBO on rrap/series from a cold start, on all cores")
    demo = ["-m", "jaxrel", "run", "rrap/series", "--algorithm", "hssatlbo", "--runs", "100"]
    seconds = statistics.median(fresh_process(*demo)[0] for _ in range(5))
    timing.verdict("seconds for the 100-run command", seconds, 5, at_least=False)
    many = "import jaxrel; jaxrel.optimize('rrap/series', 'hssatlbo', runs=10_000)"
    seconds, peak = fresh_process("-c", many)
    timing.verdict(f"GB for 10,000 runs, in {seconds:.0f} s", peak / 1e9, 1, at_least=False)

    timing.use_one_core()
    contestants = {
        "jaxrel": timing.timed(ours),
        "plain JAX": timing.timed(plain),
        "mealpy": timing.in_process(*mealpy),
    }
    times = timing.race("DE on rrap/series, warm, on one core", "evaluation", contestants)
    timing.verdict("times plain JAX", times["plain JAX"] / times["jaxrel"], 3)
    timing.verdict("times mealpy", times["mealpy"] / times["jaxrel"], 400)
