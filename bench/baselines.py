"""Our baselines beside independent implementations, or published runs, on CEC2017.

Each function's errors are compared by the rank-sum test, with Holm's correction over the functions.
"""

import argparse
import functools
import json
from pathlib import Path

import minionpy
import numpy as np
from scipy import stats

import jaxrel

FUNCTIONS = [1, 5, 7, 8, 10, 11, 12, 15, 17, 21, 24, 30]
LEAST_ERROR = 1e-8
PUBLISHED = json.loads((Path(__file__).parent / "rde26_errors.json").read_text())["errors"]


def in_minionpy(name, function, dim, evaluations, seed):
    options = {"x_tol": -1.0, "f_tol": -1.0} if name != "RCMAES" else {}
    box = [(-100, 100)] * dim
    return (
        minionpy.Minimizer(function, box, None, name, evaluations, seed=seed, options=options)
        .optimize()
        .fun
    )


def gwo_in_pygmo(function, dim, evaluations, seed):
    import pygmo

    class Problem:
        def fitness(self, x):
            return function([x.tolist()])

        def get_bounds(self):
            return [-100] * dim, [100] * dim

        def __deepcopy__(self, memo):
            return self

    wolves = pygmo.algorithm(pygmo.gwo(evaluations // 30 - 1, seed))
    return wolves.evolve(pygmo.population(Problem(), 30, seed=seed)).champion_f[0]


def ga_in_pymoo(function, dim, evaluations, seed):
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Batched(Problem):
        def _evaluate(self, x, out):
            out["F"] = np.array(function(x.tolist()))

    return minimize(Batched(dim, xl=-100.0, xu=100.0), GA(), ("n_eval", evaluations), seed=seed).F[
        0
    ]


def clpso_in_pypop7(function, dim, evaluations, seed):
    from pypop7.optimizers.pso.clpso import CLPSO

    problem = {
        "fitness_function": lambda x: function([x.tolist()])[0],
        "ndim_problem": dim,
        "lower_boundary": np.full(dim, -100.0),
        "upper_boundary": np.full(dim, 100.0),
    }
    options = {"max_function_evaluations": evaluations, "seed_rng": seed, "verbose": 0}
    size = jaxrel.algorithms.CLPSO().default_population(dim)
    return CLPSO(problem, options | {"n_individuals": size}).optimize()["best_so_far_y"]


# Our algorithm, its peer, the dimension and the budget. The peers in Python get less, as they are slow.
PAIRS = {
    "jso": ("jso", functools.partial(in_minionpy, "jSO"), 10, 100_000),
    "lsrtde": ("lsrtde", functools.partial(in_minionpy, "LSRTDE"), 10, 100_000),
    "jade": ("jade", functools.partial(in_minionpy, "JADE"), 10, 100_000),
    "rdex": (
        jaxrel.algorithms.RDE26(variant="rdex"),
        functools.partial(in_minionpy, "RDEX"),
        10,
        100_000,
    ),
    "rcmaes": ("rcmaes", functools.partial(in_minionpy, "RCMAES"), 10, 100_000),
    "gwo": ("gwo", gwo_in_pygmo, 10, 15_000),
    "ga": ("ga", ga_in_pymoo, 10, 5_000),
    "clpso": ("clpso", clpso_in_pypop7, 10, 5_000),
    "rde26": ("rde26", None, 30, 300_000),
}


def compare(name, runs):
    algorithm, peer, dim, evaluations = PAIRS[name]
    problems = [f"cec2017/f{number}" for number in FUNCTIONS]
    study = jaxrel.run_study(
        problems, algorithm, runs=runs, dim=dim, evaluations=evaluations, history=2
    )
    print(f"{name}: median errors of jaxrel and of the peer, and p")
    chances = []
    for number, problem in zip(FUNCTIONS, problems, strict=True):
        ours = study.table.value[study.table.problem == problem] - 100 * number
        if peer is None:
            # Those have six digits, and rounding must not tell equal errors apart.
            ours, theirs = [float(f"{error:.6g}") for error in ours], PUBLISHED[str(number)]
        else:
            function = minionpy.CEC2017Functions(number, dim)
            theirs = [
                peer(function, dim, evaluations, 1 + seed) - 100 * number for seed in range(runs)
            ]
        errors = [np.round(own, 8).clip(LEAST_ERROR) for own in (ours, theirs)]
        chances.append(stats.mannwhitneyu(*errors).pvalue if np.ptp(np.hstack(errors)) else 1.0)
        medians = "".join(f"{np.median(own):>11.3g}" for own in errors)
        print(f"  f{number:<4}{medians}{chances[-1]:>9.4f}", flush=True)
    corrected = np.maximum.accumulate(np.sort(chances) * np.arange(len(chances), 0, -1))
    print(f"  {(corrected < 0.05).sum()} of {len(chances)} differ at the 5% level")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=16)
    parser.add_argument("names", nargs="*", default=list(PAIRS))
    options = parser.parse_args()
    for name in options.names:
        compare(name, options.runs)
