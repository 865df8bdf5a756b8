"""Each algorithm's median error on a sphere, with its optimum at the origin and at a random point."""

import sys

import numpy as np
from jax.tree_util import Partial

import jaxrel
from jaxrel.kernels.search.contract import ShrinkingAlgorithm

DIM = 30
OPTIMA = np.zeros(DIM), np.random.default_rng(0).uniform(-80, 80, DIM)


def sphere(optimum, x):
    return ((x - optimum) ** 2).sum()


def median_error(name, optimum):
    shrinks = isinstance(jaxrel.algorithms.get(name), ShrinkingAlgorithm)
    problem = jaxrel.Problem(Partial(sphere, optimum), [-100] * DIM, 100)
    budget = {"population": None if shrinks else 30, "evaluations": 15_000}
    return np.median(jaxrel.optimize(problem, name, runs=16, progress=False, **budget).value)


if __name__ == "__main__":
    print(f"{'':<15}{'centred':>9}{'shifted':>9}")
    for name in sys.argv[1:] or [name for name in jaxrel.algorithms.names() if name != "ciaoa"]:
        errors = "".join(f"{median_error(name, optimum):>9.0e}" for optimum in OPTIMA)
        print(f"{name:<15}{errors}", flush=True)
