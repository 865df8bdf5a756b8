"""pymoo's runs for ``bench/pareto.py``, in a process for each core. It imports neither JAX nor jaxrel.

Its arguments are an algorithm, a problem, a reference point as JSON, and the first and last seed. It
prints the seconds that the runs took, their evaluations and their hypervolumes.
"""

import json
import multiprocessing
import os
import sys
import time
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import moocore
import numpy as np
from pymoo.algorithms.moo import gde3, moead, nsga2, nsga3, sms
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

ALLOCATIONS = Path(__file__).parents[2] / "problems/catalog/rrap.json"


class Allocation(Problem):
    """Subsystems in series. As in jaxrel, the copies are rounded when a point is evaluated."""

    def __init__(self, name):
        self.given = json.loads(ALLOCATIONS.read_text())[name]
        ends = np.repeat(
            [[0.5, 1], [0.999999, self.given["most_copies"]]], len(self.given["alpha"]), 1
        )
        super().__init__(n_var=ends.shape[1], n_obj=2, n_ieq_constr=3, xl=ends[0], xu=ends[1])

    def _evaluate(self, x, out, *_, **__):
        r, n = np.split(x, 2, axis=1)
        n = np.floor(n + 0.5)
        cost = ((-1000 / np.log(r)) ** 1.5 * (n + np.exp(n / 4))) @ self.given["alpha"]
        volume, weight = n**2 @ self.given["volume"], n * np.exp(n / 4) @ self.given["weight"]
        most_volume, _, most_weight = self.given["limits"]
        out["F"] = np.column_stack([1 - (1 - (1 - r) ** n).prod(axis=1), cost])
        out["G"] = np.column_stack([volume - most_volume, cost - 500, weight - most_weight])


def problem_of(name):
    if name in ("series", "overspeed"):
        return Allocation(name)
    if name.startswith("dtlz"):
        return get_problem(name, n_var={"dtlz1": 7, "dtlz7": 22}.get(name, 12), n_obj=3)
    return get_problem(name.replace("-", "_"))


def algorithm_of(name, objectives):
    if name in ("nsga3", "moead"):
        steps = 99 if objectives == 2 else 12
        lines = get_reference_directions("das-dennis", objectives, n_partitions=steps)
        return nsga3.NSGA3(lines) if name == "nsga3" else moead.MOEAD(lines)
    return {"nsga2": nsga2.NSGA2, "sms-emoa": sms.SMSEMOA, "gde3": gde3.GDE3}[name](pop_size=100)


def run(algorithm, problem, seed):
    problem = problem_of(problem)
    done = minimize(problem, algorithm_of(algorithm, problem.n_obj), ("n_eval", 25_000), seed=seed)
    values, violation = done.pop.get("F", "CV")
    return done.algorithm.evaluator.n_eval, values[violation[:, 0] <= 0]


if __name__ == "__main__":
    algorithm, problem, point, first, last = sys.argv[1:]
    with multiprocessing.Pool(len(os.sched_getaffinity(0))) as pool:
        began = time.perf_counter()
        seeds = range(int(first), int(last) + 1)
        done = pool.starmap(run, [(algorithm, problem, seed) for seed in seeds], 1)
        seconds = time.perf_counter() - began
    volumes = [moocore.hypervolume(f, ref=json.loads(point)) if len(f) else 0 for _, f in done]
    print(json.dumps([seconds, sum(count for count, _ in done), volumes]))
