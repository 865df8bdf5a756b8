"""The peers that are compiled code: pygmo, minionpy and the C yardstick."""

import subprocess
from pathlib import Path

import minionpy
import numpy as np
import pygmo


def pygmo_de(population, iterations, runs=10):
    """On CEC2014 F9, which is F5 of CEC2017 with other data. Its least value is 900, not 500."""
    problem, ends = pygmo.problem(pygmo.cec2014(9, 30)), []
    for seed in range(runs):
        method = pygmo.de(iterations, F=0.5, CR=0.9, variant=7, ftol=0, xtol=0, seed=seed)
        ends.append(
            pygmo.algorithm(method).evolve(pygmo.population(problem, population, seed=seed))
        )
    mean = np.mean([end.champion_f for end in ends]) - 400
    return sum(end.problem.get_fevals() for end in ends), f"{mean:.7g}, {runs} runs"


def minion_lshade(number, population, evaluations, runs=10):
    function = minionpy.CEC2017Functions(number, 30)
    options = {"population_size": population, "x_tol": -1.0}
    ends = [
        minionpy.LSHADE(
            function.cpp_func, function.bounds, None, evaluations, seed=seed, options=options
        ).optimize()
        for seed in range(runs)
    ]
    return sum(end.nfev for end in ends), f"{np.mean([end.fun for end in ends]):.7g}, {runs} runs"


def yardstick(folder, problem, level):
    """Build de.c, and return the program's path."""
    program = Path(folder, f"de{level}")
    flags = [level, "-march=native", *["-DSERIES"] * ("series" in problem)]
    subprocess.run(
        ["cc", *flags, Path(__file__).with_name("de.c"), "-o", program, "-lm"], check=True
    )
    return program
