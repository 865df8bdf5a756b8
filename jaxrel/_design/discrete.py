"""Designs with whole numbers or listed values. The model is never called between those values.

Few combinations are all tried. Among many, `optimize` chooses with the target points frozen, as in
SORA. Every point of the sphere must be safe, so the points of earlier cycles stay as constraints.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxrel._design.continuous import LocalOptimum, minimise_locally
from jaxrel._design.margins import MarginPoint
from jaxrel._design.ordinary import Ordinary
from jaxrel._design.target_points import Condition, TargetPoint
from jaxrel._optimize.optimize import optimize
from jaxrel.problems.black_box import BlackBoxError, black_box
from jaxrel.problems.problem import Problem, whole_in_search

# The most combinations that are all tried, by whether gradients are exact, then whether any variable
# is continuous.
_MOST_TRIED = {(True, False): 20_000, (True, True): 64, (False, False): 1000, (False, True): 12}
_EVALUATIONS_A_VARIABLE = {True: 1500, False: 100}
_CYCLES, _MOST_MOVES = 6, 50


def _allowed_values(problem: Problem) -> dict[int, Sequence[float]]:
    """Those of each discrete variable, in rising order."""
    allowed: dict[int, Sequence[float]] = {}
    for k in np.flatnonzero(whole_in_search(problem)).tolist():
        whole = range(math.ceil(problem.lower[k]), math.floor(problem.upper[k]) + 1)
        allowed[k] = sorted(problem.choices[k].tolist()) if k in problem.choices else whole
    return allowed


def continuous_variables(problem: Problem) -> np.ndarray:
    return ~whole_in_search(problem) & (problem.lower < problem.upper)


def nearest_allowed(problem: Problem, d: np.ndarray) -> np.ndarray:
    d = d.copy()
    for k, values in _allowed_values(problem).items():
        if isinstance(values, range):
            d[k] = min(max(round(d[k]), values[0]), values[-1])
        else:
            d[k] = values[np.abs(np.subtract(values, d[k])).argmin()]
    return d


def tries_all(problem: Problem, exact: bool) -> bool:
    count = math.prod(map(len, _allowed_values(problem).values()))
    return count <= _MOST_TRIED[exact, bool(continuous_variables(problem).any())]


class DiscreteSearch:
    def __init__(
        self, ordinary: Ordinary, conditions: Sequence[Condition], sora: bool, seed: int
    ) -> None:
        self._ordinary = ordinary
        self._problem = ordinary.problem
        self._conditions = conditions
        self._margins = conditions[0].margins
        self._sora = sora
        self._seed = seed
        self._allowed = _allowed_values(self._problem)
        self._free = continuous_variables(self._problem)
        self._solved: dict[bytes, LocalOptimum] = {}

    def minimise(self, start: np.ndarray) -> LocalOptimum:
        if not tries_all(self._problem, self._margins.exact):
            return self._descend(self._sora_cycles(start))
        designs = np.tile(start, (math.prod(map(len, self._allowed.values())), 1))
        designs[:, list(self._allowed)] = list(itertools.product(*self._allowed.values()))
        if self._free.any():
            return _best([self._solve(d) for d in designs])
        return self._cheapest_feasible(list(designs), start)

    def _solve(self, d: np.ndarray) -> LocalOptimum:
        """The best design with the discrete values of d."""
        if (key := d[~self._free].tobytes()) not in self._solved:
            self._solved[key] = minimise_locally(
                self._ordinary, self._conditions, d, self._free, self._sora
            )
        return self._solved[key]

    def _cheapest_feasible(self, designs: list[np.ndarray], start: np.ndarray) -> LocalOptimum:
        """Go up in cost. A design that fails at a known target point needs no search of its own."""
        ordinary = self._ordinary
        designs = [d for d in designs if not ordinary.violated(d)]
        designs.sort(key=lambda d: np.nan_to_num(ordinary.values(d).cost, nan=np.inf))
        screens = [c for c in self._conditions if isinstance(c, TargetPoint) and c.target >= 0]
        solved = [self._solve(start)]
        nearest, least = start, math.inf
        for d in designs:
            failed = next((c for c in screens if c.margin(d) < -2 * self._margins.noise), None)
            if failed is None:
                solved.append(self._solve(d))
                if not solved[-1].shortfall:
                    return solved[-1]
            else:
                screens.sort(key=lambda condition: condition is not failed)
                if -failed.margin(d) < least:
                    nearest, least = d, -failed.margin(d)
        return _best([*solved, self._solve(nearest)])

    def _sora_cycles(self, start: np.ndarray) -> LocalOptimum:
        best = self._solve(start)
        frozen: list[list[MarginPoint]] = [[] for _ in self._conditions]
        d = best.d
        for cycle in range(_CYCLES):
            for points, condition in zip(frozen, self._conditions, strict=True):
                search = TargetPoint(
                    self._margins, condition.mode, condition.target, condition.point
                )
                search.search(d)
                if all(np.linalg.norm(search.point.u - point.u) > 1e-2 for point in points):
                    points.append(search.point)
            d = self._minimise_frozen(frozen, best.d, cycle)
            is_known = d[~self._free].tobytes() in self._solved
            best = _best([best, self._solve(d)])
            if is_known:
                break
        return best

    def _minimise_frozen(
        self, frozen: list[list[MarginPoint]], start: np.ndarray, cycle: int
    ) -> np.ndarray:
        problem, ordinary, margins = self._problem, self._ordinary, self._margins
        modes = [condition.mode for condition in self._conditions]
        lengths = [
            np.linalg.norm(margins.gradient(start, own[-1])[m])
            for m, own in zip(modes, frozen, strict=True)
        ]
        units = np.where(np.greater(lengths, 0) & np.isfinite(lengths), lengths, 1)

        def constraints(d: np.ndarray) -> np.ndarray:
            least = [
                np.min([margins.values(d, point)[mode] for point in points])
                for mode, points in zip(modes, frozen, strict=True)
            ]
            return np.append(-np.array(least) / units, ordinary.values(d).constraints)

        def boxed(function: Callable[[np.ndarray], np.ndarray]) -> Callable[..., object]:
            return black_box(function, size=np.size(function(start)))

        subproblem = Problem(
            black_box(lambda d: ordinary.values(d).cost),
            problem.lower,
            problem.upper,
            boxed(constraints),
            problem.integer,
            equalities=problem.equalities and boxed(lambda d: ordinary.values(d).equalities),
            equality_tolerance=problem.equality_tolerance,
            choices=problem.choices,
        )
        budget = _EVALUATIONS_A_VARIABLE[margins.exact] * problem.dim
        try:
            runs = optimize(
                subproblem, evaluations=budget, seed=self._seed + cycle, start=start, progress=False
            )
        except BlackBoxError as error:  # the user's own error is the one to show
            cause = error.__cause__ or error
            raise cause from cause.__cause__
        return np.array(runs.best.x, float)

    def _descend(self, best: LocalOptimum) -> LocalOptimum:
        """Move to a better neighbour, one value away in one variable, until there is none."""
        for _ in range(_MOST_MOVES):
            neighbours = []
            for k, values in self._allowed.items():
                place = values.index(int(best.d[k]) if isinstance(values, range) else best.d[k])
                for other in (place - 1, place + 1):
                    if 0 <= other < len(values):
                        neighbours.append(
                            np.where(np.arange(len(best.d)) == k, values[other], best.d)
                        )
            better = _best([best, *map(self._solve, neighbours)])
            if better is best:
                return best
            best = better
        return best._replace(stationary=False)


def _best(optima: Sequence[LocalOptimum]) -> LocalOptimum:
    return min(optima, key=lambda optimum: optimum.rank)
