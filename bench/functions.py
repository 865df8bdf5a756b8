"""Evaluation alone: the CEC2017 functions at D = 30 beside minionpy's native ones, on one core."""

import statistics
import time

import timing

timing.use_one_core()

import jax  # noqa: E402
import minionpy  # noqa: E402
import numpy as np  # noqa: E402

import jaxrel  # noqa: E402
from jaxrel._runtime.layout import lay_out  # noqa: E402
from jaxrel.kernels.compiler import programs  # noqa: E402

# One tile of points, which lie along the last axis.
POINTS, TURNS = np.random.default_rng(0).uniform(-100, 100, (256, 30)), 50
TILE = jax.device_put(POINTS.T.copy())


def evaluate(objective, tile):
    return jax.vmap(objective, -1)(tile)


def nanoseconds(work):
    began = time.perf_counter()
    work()
    return 1e9 * (time.perf_counter() - began) / (len(POINTS) * TURNS)


def measure(number):
    """Our time and theirs, each with its calls from Python, and our seconds to compile."""
    objective = jax.device_put(jaxrel.problems.get(f"cec2017/f{number}").objective)
    layout, began = lay_out(1, 1, 1), time.perf_counter()
    program = programs.compile_for(layout.devices, evaluate, objective, TILE).on(layout.workers[0])
    program.compiled.result()
    compiling = time.perf_counter() - began
    function, rows = minionpy.CEC2017Functions(number, 30).cpp_func, POINTS.tolist()
    np.testing.assert_allclose(program(objective, TILE), function(rows), rtol=1e-9)
    contestants = (
        lambda: jax.block_until_ready([program(objective, TILE) for _ in range(TURNS)]),
        lambda: [function(rows) for _ in range(TURNS)],
    )
    times = np.median([[nanoseconds(work) for work in contestants] for _ in range(5)], axis=0)
    return *times, compiling


if __name__ == "__main__":
    print(f"{'ns per point':<14}{'jaxrel':>8}{'minionpy':>10}{'ratio':>8}{'s to compile':>14}")
    ratios = []
    for number in range(1, 31):
        ours, theirs, compiling = measure(number)
        ratios.append(theirs / ours)
        figures = f"{ours:>8.0f}{theirs:>10.0f}{ratios[-1]:>8.1f}{compiling:>14.2f}"
        print(f"{f'F{number}':<14}{figures}", flush=True)
    timing.verdict(f"the mean ratio (the least is {min(ratios):.1f})", statistics.mean(ratios), 3)
