"""Which stages follow the search. Their sizes depend on the population, and never on the budget."""

import math
from typing import NamedTuple

import numpy as np

from jaxrel.kernels.algorithms.auto import Auto
from jaxrel.kernels.polish.descent import Descent, most_chain_steps
from jaxrel.kernels.polish.evolution import Evolution
from jaxrel.kernels.polish.integer_moves import IntegerMoves
from jaxrel.kernels.polish.jacobians import DIFFERENCES
from jaxrel.kernels.polish.reevaluation import Reevaluation
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.search.solution import PolishStatus
from jaxrel.kernels.search.stages import Polisher
from jaxrel.kernels.search.task import Task
from jaxrel.problems.problem import Problem, traced_functions_of, whole_in_search

# SQP works on a square table with a row per constraint and two per variable.
_LARGEST_SQP, _LARGEST_FREE_SQP = 600, 30
_LARGEST_JACOBIAN = 4_000_000
_LARGEST_CMA = 100  # variables, as a step factors a square matrix
_MIXED_CHAINS = 16


class Polishing(NamedTuple):
    stages: tuple[Polisher, ...]
    description: str
    status: PolishStatus = PolishStatus.NONE  # if it is known beforehand


class _Shape(NamedTuple):
    """What the choice of stages goes by."""

    dim: int
    free: tuple[int, ...]  # the indices of the continuous variables
    residuals: int
    derivative: str
    population: int
    batch: int

    @property
    def mixed(self) -> bool:
        return len(self.free) < self.dim

    @property
    def smallest_cma(self) -> int:
        return 4 + int(3 * math.log(self.dim))

    def sizes(self, *factors: float) -> tuple[int, ...]:
        """Populations of CMA-ES, as multiples of its usual one, that keep all workers busy."""
        sizes = (round(factor * self.smallest_cma) for factor in factors)
        return tuple(sorted({size + -size % self.batch for size in sizes}))


def polishing_for(
    problem: Problem,
    task: Task,
    residuals: int,
    algorithm: Algorithm,
    population: int,
    workers: int,
) -> Polishing:
    """Only `Auto` searches on with CMA-ES. Any other algorithm gets the last stage alone."""
    if not algorithm.polish:
        return Polishing((), "none")
    free = tuple(np.flatnonzero(~whole_in_search(problem)).tolist())
    derivative = "none" if problem.noisy or not free else _derivative(task)
    batch = max(workers, algorithm.batch if isinstance(algorithm, Auto) else 1)
    shape = _Shape(problem.dim, free, residuals, derivative, population, batch)
    explores = isinstance(algorithm, Auto) and not shape.mixed and shape.dim <= _LARGEST_CMA
    stages: list[Polisher]
    if problem.noisy:
        stages = (
            [Evolution(shape.sizes(2, 4, 8), wide=True, noisy=True, share=0.55)] if explores else []
        )
        stages.append(Reevaluation(batch))
    elif not free:
        stages = [IntegerMoves(problem.dim, batch)]
    elif task.constraints_first is not None and shape.dim <= _LARGEST_CMA:
        # Differences would need the objective on both sides of a constraint.
        stages = [Evolution(shape.sizes(1), wide=False, noisy=False, share=0.5, explores=False)]
    elif (residuals + 1) * problem.dim > _LARGEST_JACOBIAN or (
        derivative == DIFFERENCES and problem.dim**2 > _LARGEST_JACOBIAN
    ):
        return Polishing(
            (), "none, as there are too many variables and constraints", PolishStatus.TOO_LARGE
        )
    else:
        stages = _evolutions(shape) if explores and not residuals else []
        stages.append(_descent(shape, bool(stages)))
    description = ", then ".join(dict.fromkeys(stage.description for stage in stages))
    return Polishing(tuple(stages), description)


def _derivative(task: Task) -> str:
    for mode in ("reverse", "forward"):
        if all(
            traced_function.differentiates(mode)
            for traced_function in filter(None, traced_functions_of(task))
        ):
            return mode
    return DIFFERENCES


def _evolutions(shape: _Shape) -> list[Polisher]:
    """Large populations see through ripples. Small ones follow ridges that have no gradient."""
    factors = [f for f in (4, 8, 16, 32) if f * shape.smallest_cma <= 1.5 * shape.population]
    wide: list[Polisher] = (
        [Evolution(shape.sizes(*factors), wide=True, noisy=False, share=0.4)] if factors else []
    )
    if shape.derivative != DIFFERENCES:
        return wide
    return [*wide, Evolution(shape.sizes(1), wide=False, noisy=False, share=0.25 if wide else 0.35)]


def _descent(shape: _Shape, after_evolution: bool) -> Descent:
    n, by_differences = len(shape.free), shape.derivative == DIFFERENCES
    dense = 2 * n + shape.residuals <= _LARGEST_SQP and (
        shape.residuals > 0 or n <= _LARGEST_FREE_SQP
    )
    chains, share, steps = (
        1,
        0.3,
        max(3000 if shape.residuals else 500, 2 * most_chain_steps(n, dense)),
    )
    if shape.mixed and dense and not by_differences:
        chains, steps = _MIXED_CHAINS, max(600, 2 * most_chain_steps(n, dense))
    if not dense:
        steps = max(200 * n, steps)
    if by_differences:
        chains, share = max(shape.batch // (n + 1), 1), 0.4 if dense else 0.5
        if after_evolution:
            share = 0.1 if shape.population >= 4 * shape.smallest_cma / 1.5 else 0.25
    return Descent(
        shape.free, shape.mixed, shape.derivative, dense, chains, share, steps, shape.batch
    )
