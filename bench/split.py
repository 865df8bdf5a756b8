"""Where a warm CEC2017 table's time goes, and each part beside its limit. One core, 30 variables."""

import subprocess
import tempfile
from pathlib import Path

import timing

timing.use_one_core()

import jax  # noqa: E402
import numpy as np  # noqa: E402
from jax import lax  # noqa: E402

import jaxrel  # noqa: E402
from jaxrel.kernels import random, vecmath  # noqa: E402
from jaxrel.kernels.compiler import programs  # noqa: E402
from jaxrel.kernels.evaluation import LARGEST_TILE  # noqa: E402
from jaxrel.kernels.rotation import rotate  # noqa: E402
from jaxrel.kernels.search.members import Members, order_of  # noqa: E402
from jaxrel.problems.catalog import functions  # noqa: E402

DIM, TURNS = 30, 2000
ALGORITHMS = ["de", "pso", "hssatlbo", "lshade"]
BUDGET = {"runs": 32, "evaluations": 30_000, "progress": False}
DRAW = np.random.default_rng(0)
TILE = DRAW.uniform(-100, 100, (DIM, LARGEST_TILE))
GROUP = DRAW.uniform(-100, 100, (2, 2400, DIM))  # DE's parents and trials in eight runs


class Idle(jaxrel.algorithms.Algorithm):
    """It proposes the same points again, which leaves only the bookkeeping."""

    def step(self, key, state, search):
        return state, search.evaluate(state.x)[1]


def in_jax(function, points, *arrays, turns=TURNS):
    """``function(turn, *arrays)`` again and again, compiled as a solver's loop is."""

    def loop(*arrays):
        def again(turn, _):
            turn, hidden = lax.optimization_barrier((turn, arrays))
            return vecmath.once(function(turn, *hidden))

        return lax.fori_loop(1, turns, again, again(0, None))

    def work():
        jax.block_until_ready(programs.call(loop, *arrays, effort="long"))
        return points * turns, ""

    return timing.timed(work)


def in_numpy(function, points, turns=TURNS):
    def work():
        for _ in range(turns):
            function()
        return points * turns, ""

    return timing.timed(work)


def on_a_tile(function):
    return in_jax(lambda _, x: jax.vmap(function, -1, -1)(x), LARGEST_TILE, TILE)


def searching(problem, algorithm, **options):
    def work():
        runs = jaxrel.optimize(problem, algorithm, **BUDGET, **options)
        return runs.run_seconds, int(runs.evaluations.sum()), ""

    return work


def parts(in_c):
    """For each part, jaxrel's own code and its limit."""
    matrix = jaxrel.problems.get("cec2017/f5").objective.args[2]
    product = np.empty_like(TILE)
    yield (
        "A rotation",
        {
            "jaxrel": in_jax(
                lambda _, m, x: jax.vmap(rotate, (None, -1), -1)(m, x), LARGEST_TILE, matrix, TILE
            ),
            "a dense product by XLA": on_a_tile(lambda x: rotate(matrix.dense, x)),
            "a dense product by BLAS": in_numpy(
                lambda: np.matmul(matrix.dense, TILE, product), LARGEST_TILE
            ),
        },
    )
    yield "Rastrigin's sum", {"jaxrel": on_a_tile(functions.rastrigin), "C": in_c("rastrigin")}
    draws = in_jax(lambda turn: random.uniform(turn, TILE.shape), LARGEST_TILE)
    yield "A draw for each coordinate", {"jaxrel": draws, "C": in_c("draws")}

    costs = DRAW.random((8, 540))
    sort = in_jax(lambda _, c: jax.vmap(order_of)(0 * c, c), costs.size, costs, turns=200)
    yield "Sorting 540", {"jaxrel": sort, "NumPy": in_numpy(costs.argsort, costs.size, 200)}

    parents, trials = (Members(x, x[:, 0].copy(), np.zeros(len(x))) for x in GROUP)
    rows, target = len(parents.x), parents.x.copy()
    yield (
        "Selection",
        {
            "jaxrel": in_jax(lambda _, old, new: old.greedy(new), rows, parents, trials, turns=200),
            "a copy of the points": in_numpy(lambda: np.copyto(target, trials.x), rows, 200),
        },
    )


def whole_searches():
    """On a function that costs nothing, a search's time is its algorithm's and the bookkeeping."""
    bare = jaxrel.Problem(lambda x: x[0] + x[1], np.full(DIM, -100), 100)
    contestants = {"bookkeeping alone": searching(bare, Idle(), population=300)}
    contestants |= {name: searching(bare, name) for name in ALGORITHMS}
    timing.race("Searches on a bare function", "evaluation", contestants, repeats=3)


def the_functions():
    objectives = [jaxrel.problems.get(f"cec2017/f{n}").objective for n in range(1, 31)]
    times = []
    for objective in objectives:
        run = in_jax(
            lambda _, f, x: jax.vmap(f, -1, -1)(x), LARGEST_TILE, objective, TILE, turns=500
        )
        times.append(np.median([run()[0] for _ in range(4)][1:]) / 500 / LARGEST_TILE * 1e9)
    print(
        f"\nThe 30 functions: {min(times):.0f} to {max(times):.0f} ns, {np.mean(times):.0f} on average"
    )


def the_host():
    """A table whose runs end at once leaves the work of Python: planning, launching and collecting."""
    budget = BUDGET | {"evaluations": None, "iterations": 1}

    def work():
        study = jaxrel.run_study("cec2017/f[1-9]", ALGORITHMS, **budget)
        return len(study.table) * BUDGET["evaluations"], ""

    timing.race("The host", "evaluation", {"jaxrel": timing.timed(work)}, repeats=3)


def main():
    with tempfile.TemporaryDirectory() as folder:
        program, source = Path(folder, "limits"), Path(__file__).parent / "peers" / "limits.c"
        subprocess.run(["cc", "-Ofast", "-march=native", source, "-o", program, "-lm"], check=True)
        for title, contestants in parts(lambda part: timing.in_process(program, part)):
            timing.race(title, "point", contestants)
    the_functions()
    whole_searches()
    the_host()


if __name__ == "__main__":
    main()
