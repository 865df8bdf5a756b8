"""Evaluation alone: the CEC2017 functions at D = 30 beside minionpy's native ones, on one core."""

import statistics
import time

import timing

timing.use_one_core()

import jax  # noqa: E402
import minionpy  # noqa: E402
import numpy as np  # noqa: E402

import jaxrel  # noqa: E402
from jaxrel._runtime import programs  # noqa: E402
from jaxrel._runtime.layout import lay_out  # noqa: E402

# As many points as a group of runs evaluates in one step.
POINTS, TURNS = np.random.default_rng(0).uniform(-100, 100, (240, 30)), 50


def evaluate(objective, points):
    def turn(_, values):  # each turn needs the last, so that none is skipped
        return jax.vmap(objective, 1)((points + 1e-300 * values[:, None]).T)

    return jax.lax.fori_loop(0, TURNS, turn, 0 * points[:, 0])


def nanoseconds(work):
    began = time.perf_counter()
    work()
    return 1e9 * (time.perf_counter() - began) / (len(POINTS) * TURNS)


def measure(number):
    """Our time and theirs, which includes passing the points from Python."""
    objective = jaxrel.problems.get(f"cec2017/f{number}").objective
    layout = lay_out(1, 1, 1)
    program = programs.compile_for(layout.devices, evaluate, objective, POINTS).on(layout.lanes[0])
    function, rows = minionpy.CEC2017Functions(number, 30).cpp_func, POINTS.tolist()
    np.testing.assert_allclose(program(objective, POINTS), function(rows), rtol=1e-9)
    contestants = (
        lambda: program(objective, POINTS).block_until_ready(),
        lambda: [function(rows) for _ in range(TURNS)],
    )
    return np.median([[nanoseconds(work) for work in contestants] for _ in range(5)], axis=0)


if __name__ == "__main__":
    print(f"{'ns per point':<14}{'jaxrel':>8}{'minionpy':>10}{'ratio':>8}")
    ratios = []
    for number in range(1, 31):
        ours, theirs = measure(number)
        ratios.append(theirs / ours)
        print(f"{f'F{number}':<14}{ours:>8.0f}{theirs:>10.0f}{ratios[-1]:>8.1f}", flush=True)
    timing.verdict(f"the mean ratio (the least is {min(ratios):.1f})", statistics.mean(ratios), 3)
