"""Estimates of how much work a job is, and the choices that rest on them."""

import math
from typing import NamedTuple

import numpy as np

from jaxrel._optimize.planning import Setup
from jaxrel.kernels.search.contract import ShrinkingAlgorithm

# The widths of a shrinking population's arrays, over its first. About 1.5 rows are then computed
# for each that counts, and not 3 to 6.
_NARROWINGS = (1 / 2, 1 / 5, 1 / 16)
# A search that a polish follows is shorter, and repays only one.
_NARROWING_BEFORE_POLISH = (1 / 4,)
_NARROWEST = 6
# In evaluations times variables, the work that repays the compiling of narrower steps.
_WORTH_NARROWING = 5e8
# A single call with so many runs and so much work is made to run at full speed, narrowed and fused.
# People repeat such a call with other seeds or settings, and the disk cache then has its programs.
_MANY_RUNS, _MUCH_WORK = 16, 4e6


class Workload(NamedTuple):
    """How many runs this problem gets, and how many all the problems that share its solver do."""

    runs: int
    solver_runs: int
    at_full_speed: bool = False

    @classmethod
    def of_call(cls, setup: Setup, runs: int) -> "Workload":
        return cls(runs, runs, runs >= _MANY_RUNS and runs * _work(setup) >= _MUCH_WORK)


def _shrinks(setup: Setup) -> bool:
    """Whether the search may go on in narrower arrays as its population shrinks.

    A user's subclass may keep more in its state, and beside a black box's calls nothing is gained.
    """
    return isinstance(setup.algorithm, ShrinkingAlgorithm) and not (
        setup.plan.step_digest or setup.boxes
    )


def usual_rows(setup: Setup) -> int:
    """How many points a run mostly has in a step."""
    rows = len(setup.plan.given)
    if setup.algorithm.cost(rows) == 1:
        return 1
    return max(rows // 3, min(rows, 30)) if _shrinks(setup) else rows


def _steps_and_evaluations(setup: Setup) -> tuple[float, float]:
    limits, rows = setup.plan.limits, len(setup.plan.given)
    cost = float(np.max(setup.algorithm.cost(rows)))
    cost /= max(math.log(rows / 4), 1) if _shrinks(setup) else 1
    steps = min(float(limits.iterations), float(limits.evaluations) / max(cost, 1))
    return steps, steps * cost


def _work(setup: Setup) -> float:
    """A run's evaluations times its variables."""
    return _steps_and_evaluations(setup)[1] * setup.problem.dim


def requests_of(setup: Setup) -> float:
    """About how many times a run evaluates."""
    rows = len(setup.plan.given)
    return math.ceil(np.max(setup.algorithm.cost(rows)) / rows) * _steps_and_evaluations(setup)[0]


def narrower_rows(setup: Setup, workload: Workload) -> list[int]:
    """The rows of each narrower set of arrays in which a shrinking population goes on."""
    rows, repays = len(setup.plan.given), workload.solver_runs * _work(setup) >= _WORTH_NARROWING
    if not (_shrinks(setup) and (repays or workload.at_full_speed)):
        return []
    shares = _NARROWING_BEFORE_POLISH if setup.plan.polishers else _NARROWINGS
    return [round(rows * share) for share in shares if rows * share >= _NARROWEST]
