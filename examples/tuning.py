"""Tune the two parameters of DE with CMA-ES. Each trial of theirs is eight whole runs of DE."""

import jax
import jax.numpy as jnp

import jaxrel
from jaxrel.algorithms import DE

rastrigin = jaxrel.problems.get("classic/f9", dim=10, shift=1)
BUDGET = {"population": 20, "iterations": 100}


def mean_result(parameters):
    algorithm = DE(scale=parameters[0], crossover=parameters[1])
    solver = jaxrel.solver(rastrigin, algorithm, **BUDGET)
    return jax.vmap(solver.run)(jnp.arange(8)).value.mean()


tuning = jaxrel.Problem(mean_result, lower=[0.1, 0], upper=[1, 1])
scale, crossover = jaxrel.optimize(tuning, "cmaes", evaluations=120).best.x

# The tuned result is flattered by the seeds that it was tuned on, so compare on others.
both = {"scale": [0.5, scale], "crossover": [0.9, crossover]}
usual, tuned = jaxrel.sweep(rastrigin, both, "de", runs=50, seed=100, **BUDGET).value.mean(axis=1)
print(f"F = {scale:.2f} and CR = {crossover:.2f} give {tuned:.1f}, and the defaults {usual:.1f}")
