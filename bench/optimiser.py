"""The optimisers beside mealpy, evosax, pygmo, minionpy, plain JAX and C, on one core or device.

Quality is the mean best value: a reliability on rrap/series, where more is better, and a cost on
CEC2017. All in JAX get jaxrel's own objective on CEC2017, which is quicker than a plain one.
"""

import argparse
import functools
import tempfile
from pathlib import Path

import timing

timing.use_one_core()

import jax  # noqa: E402
import numpy as np  # noqa: E402
from peers import in_jax, native, objectives  # noqa: E402

import jaxrel  # noqa: E402

RUNS = 100
WORK = {"rrap/series": (100, 300), **{f"cec2017/f{n}": (30, 1000) for n in (5, 13, 15, 30)}}
MEALPY_TARGETS = {"rrap/series": 400, "cec2017/f5": 200}
ON_A_CPU = jax.default_backend() == "cpu"


def ours(problem, method, **budget):
    population, iterations = WORK[problem]

    def work():
        runs = jaxrel.optimize(
            problem,
            method,
            runs=RUNS,
            population=population,
            progress=False,
            **budget or {"iterations": iterations},
        )
        return int(runs.evaluations.sum()), f"{runs.value.mean():.7g}, {RUNS} runs"

    return timing.timed(work)


def jax_peer(problem, run, runs=RUNS):
    stated, (population, iterations) = jaxrel.problems.get(problem), WORK[problem]
    objective = stated.objective
    if problem == "rrap/series":
        objective = functools.partial(objectives.series, xp=jax.numpy)
    one = functools.partial(run, jax.vmap(objective), stated.lower, stated.upper, *WORK[problem])
    runs = runs if ON_A_CPU else RUNS
    values = in_jax.batched(one, runs, min(runs, 10) if ON_A_CPU else runs)
    count = runs * population * (iterations + 1)
    return timing.timed(lambda: (count, f"{abs(values().mean()):.7g}, {runs} runs"))


def contests(problem, mealpy, folder):
    """For each method, the peers with the least ratio that is asked against each, if any."""
    population, iterations = WORK[problem]
    table, on_series = Path(folder, "f5.txt"), problem == "rrap/series"
    peers = {"de": {}, "pso": {}, "tlbo": {}, "coa": {}, "lshade": {}}
    peers["de"]["plain JAX"] = jax_peer(problem, in_jax.plain_de, 20), 3 if on_series else None
    for method, runs, target in (("de", 4, 10), ("pso", RUNS, 1.2)):
        run = functools.partial(in_jax.evosax, method)
        peers[method]["evosax"] = jax_peer(problem, run, runs), target
    if problem in MEALPY_TARGETS:
        script = Path(__file__).parent / "peers" / "in_mealpy.py"
        for method in ("de", "tlbo", "coa") if mealpy else ():
            run = timing.in_process(mealpy, script, method, problem, *WORK[problem], table)
            peers[method]["mealpy"] = run, MEALPY_TARGETS[problem]
        for level, target in (("-O3", 1), ("-Ofast", 1)):
            program = native.yardstick(folder, problem, level)
            peers["de"][f"C {level}"] = (
                timing.in_process(program, RUNS, *WORK[problem], table),
                target,
            )
    if problem == "cec2017/f5":
        peers["de"]["pygmo"] = timing.timed(lambda: native.pygmo_de(*WORK[problem])), 4
    if not on_series:
        number, evaluations = int(problem.split("f")[1]), population * (iterations + 1)
        run = functools.partial(native.minion_lshade, number, population, evaluations, 5)
        peers["lshade"]["minionpy"] = timing.timed(run), 2
    return {method: rivals for method, rivals in peers.items() if rivals}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mealpy", help="a Python that has mealpy, which is otherwise left out")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("problems", nargs="*", default=list(WORK))
    arguments = parser.parse_args()
    print(f"jaxrel and the peers in JAX run on: {jax.devices()[0].device_kind}")
    with tempfile.TemporaryDirectory() as folder:
        _, shifts, matrix = jaxrel.problems.get("cec2017/f5").objective.args
        np.savetxt(Path(folder, "f5.txt"), np.vstack([shifts, matrix.dense]))
        for problem in arguments.problems:
            population, iterations = WORK[problem]
            for method, rivals in contests(problem, arguments.mealpy, folder).items():
                # L-SHADE's population shrinks, so both sides get a number of evaluations.
                budget = (
                    {"evaluations": population * (iterations + 1)} if method == "lshade" else {}
                )
                contestants = {"jaxrel": ours(problem, method, **budget)}
                contestants |= {name: run for name, (run, _) in rivals.items()}
                title = f"{method} on {problem}"
                times = timing.race(title, "evaluation", contestants, arguments.repeats)
                for name, (_, target) in rivals.items():
                    if target:
                        timing.verdict(f"times {name}", times[name] / times["jaxrel"], target)


if __name__ == "__main__":
    main()
