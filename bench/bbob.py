"""``auto`` beside pycma's BIPOP on the 24 BBOB functions of ``ioh``, as black boxes.

Both get 10,000 evaluations a variable, and one run on each instance. The figure is the share of
the 51 targets from 1e2 to 1e-8 that the best value reaches.
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import ioh
import numpy as np
import timing

TARGETS = np.logspace(2, -8, 51)
EVALUATIONS_PER_VARIABLE = 10_000
INSTANCES = {5: 5, 20: 3}  # for each number of variables
KINDS = {"f1-5": (1, 5), "f6-9": (6, 9), "f10-14": (10, 14), "f15-19": (15, 19), "f20-24": (20, 24)}
_present = []


class Finished(Exception):
    """The budget is spent, or the last target is reached."""


class Counted:
    def __init__(self, number, instance, dim):
        self.function, self.left = (
            ioh.get_problem(number, instance, dim),
            EVALUATIONS_PER_VARIABLE * dim,
        )
        self.gap = np.inf

    def __call__(self, points):
        if not self.left or self.gap <= TARGETS[-1]:
            raise Finished
        values = np.array(self.function(points.tolist()))
        self.gap = min(self.gap, values[: self.left].min() - self.function.optimum.y)
        self.left = max(self.left - len(points), 0)
        return values


def ours(function, dim, seed):
    import jaxrel

    if not _present:  # one box for all functions, so that it is compiled once
        _present[:] = jaxrel.black_box(lambda points: _present[1](points), vectorized=True), None
    _present[1] = function
    problem = jaxrel.Problem(_present[0], np.full(dim, -5), 5)
    try:
        jaxrel.optimize(problem, evaluations=function.left, seed=seed, history=2, progress=False)
    except jaxrel.BlackBoxError as error:
        if not isinstance(error.__cause__, Finished):
            raise


def bipop(function, dim, seed):
    """The settings of pycma's own BBOB examples."""
    import cma

    starts = np.random.default_rng(seed)
    try:
        while True:
            options = {"verbose": -9, "seed": int(starts.integers(1, 2**31)), "verb_log": 0}
            cma.fmin2(
                None, lambda: starts.uniform(-4, 4, dim), 2, options, restarts=9, bipop=True,
                parallel_objective=lambda points: function(np.array(points)).tolist(),
            )  # fmt: skip
    except Finished:
        return


METHODS = {"auto": ours, "bipop": bipop}


def share_reached(job):
    method, number, instance, dim = job
    function = Counted(number, instance, dim)
    METHODS[method](function, dim, 100 * number + instance)
    return (function.gap <= TARGETS).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=list(INSTANCES))
    parser.add_argument("--instances", type=int, nargs=2, help="first and last")
    parser.add_argument("--functions", type=int, nargs="+", default=list(range(1, 25)))
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=list(METHODS))
    options = parser.parse_args()
    numbers = np.array(options.functions)
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for dim in options.dims:
            first, last = options.instances or (1, INSTANCES.get(dim, 5))
            instances, shares = range(first, last + 1), {}
            for method in options.methods:
                jobs = [(method, int(n), instance, dim) for n in numbers for instance in instances]
                shares[method] = own = np.reshape(
                    list(pool.map(share_reached, jobs)), (len(numbers), -1)
                )
                kinds = {
                    kind: own[(a <= numbers) & (numbers <= b)] for kind, (a, b) in KINDS.items()
                }
                by_kind = ", ".join(
                    f"{kind} {part.mean():.3f}" for kind, part in kinds.items() if part.size
                )
                error = np.sqrt(own.var(axis=1, ddof=1).sum() / own.shape[1]) / len(own)
                print(f"{dim} variables, {method}: {own.mean():.3f} ± {error:.3f} ({by_kind})")
                unsolved = (
                    f"f{n} {s:.2f}" for n, s in zip(numbers, own.mean(axis=1), strict=True) if s < 1
                )
                print(f"  short of 1: {', '.join(unsolved)}", flush=True)
            if len(shares) == 2:
                timing.verdict(
                    "auto over BIPOP, in %",
                    100 * shares["auto"].mean() / shares["bipop"].mean(),
                    100,
                )
            if dim == 5 and "auto" in shares:
                timing.verdict("% of the targets reached", 100 * shares["auto"].mean(), 90)


if __name__ == "__main__":
    main()
