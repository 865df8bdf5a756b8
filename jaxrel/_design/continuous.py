"""The cheapest design near a start, over the continuous variables. SciPy's SLSQP makes the steps."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel._design.derivatives import typical_sizes
from jaxrel._design.ordinary import Ordinary
from jaxrel._design.target_points import Condition

_ROUNDS, _SORA_CYCLES = 6, 40
# A run ends when this many designs in a row lie within its accuracy of each other.
_STALL = 4
_ACCURACY = 1e-8
# In place of NaN, so that SLSQP's line search steps back from a design that cannot be evaluated.
_UNDEFINED = 1e6


class LocalOptimum(NamedTuple):
    """``shortfall`` is 0 for a feasible design, and else its worst margin. ``stationary`` was tested."""

    d: np.ndarray
    cost: float
    shortfall: float
    stationary: bool

    @property
    def rank(self) -> tuple[float, float]:
        """The better of two designs has the smaller rank."""
        return self.shortfall, self.cost


class _ScaledProblem:
    """The problem near a design, in units that make each variable and each gradient about 1.

    Its inequalities hold when at least 0. The ``conditions`` come first, and their points move with
    the design unless they are ``frozen``.
    """

    def __init__(
        self,
        ordinary: Ordinary,
        conditions: Sequence[Condition],
        centre: np.ndarray,
        free: np.ndarray,
        frozen: bool,
    ) -> None:
        self._ordinary = ordinary
        self._conditions = conditions
        self._centre = centre
        self._free = free
        self.frozen = frozen
        problem = ordinary.problem
        self._sizes = typical_sizes(problem, centre)[free]
        self.lower = (problem.lower - centre)[free] / self._sizes
        self.upper = (problem.upper - centre)[free] / self._sizes
        for condition in conditions:
            condition.rescale(centre)
        self._searched = centre.tobytes()
        slopes = [
            np.linalg.norm(g * self._sizes, axis=-1) for g in ordinary.gradients(centre, free)
        ]
        self.cost_slope = float(slopes[0])
        slopes[0] = np.maximum(slopes[0], 1e-3 * abs(ordinary.values(centre).cost))
        self._units = [np.where((s > 0) & (s < np.inf), s, 1.0) for s in slopes]
        self.noise = conditions[0].margins.noise
        self.accuracy = max(_ACCURACY, 3 * self.noise)

    def design(self, y: np.ndarray) -> np.ndarray:
        problem, d = self._ordinary.problem, self._centre.copy()
        d[self._free] += y * self._sizes
        # Rounding must not leave a variable a hair away from the bound that holds it.
        d[self._free] = np.where(y <= self.lower + 1e-12, problem.lower[self._free], d[self._free])
        d[self._free] = np.where(y >= self.upper - 1e-12, problem.upper[self._free], d[self._free])
        return d

    def _searched_design(self, y: np.ndarray) -> np.ndarray:
        d = self.design(y)
        if not self.frozen and d.tobytes() != self._searched:
            for condition in self._conditions:
                condition.search(d)
            self._searched = d.tobytes()
        return d

    def cost(self, y: np.ndarray) -> float:
        values = self._ordinary.values
        change = (values(self.design(y)).cost - values(self._centre).cost) / self._units[0]
        return float(change) if np.isfinite(change) else _UNDEFINED

    def cost_gradient(self, y: np.ndarray) -> np.ndarray:
        return self._ordinary_gradients(y, 0)

    def _ordinary_gradients(self, y: np.ndarray, part: int) -> np.ndarray:
        rows = self._ordinary.gradients(self.design(y), self._free)[part]
        return _finite(rows * self._sizes / self._units[part][..., None], 0)

    def inequalities(self, y: np.ndarray) -> np.ndarray:
        """Each is aimed a little inside, as SLSQP may end outside by its accuracy."""
        d = self._searched_design(y)
        margins = [condition.margin(d) - 2 * self.accuracy for condition in self._conditions]
        slack = -self._ordinary.values(d).constraints / self._units[1] - 2 * self.accuracy
        return _finite(np.append(margins, slack), -_UNDEFINED)

    def inequality_gradients(self, y: np.ndarray) -> np.ndarray:
        d = self._searched_design(y)
        rows = [c.margin_gradient(d, self._free) * self._sizes for c in self._conditions]
        return np.vstack([_finite(np.array(rows), 0), -self._ordinary_gradients(y, 1)])

    def equalities(self, y: np.ndarray) -> np.ndarray:
        return _finite(
            self._ordinary.values(self.design(y)).equalities / self._units[2], _UNDEFINED
        )

    def equality_gradients(self, y: np.ndarray) -> np.ndarray:
        return self._ordinary_gradients(y, 2)

    def minimise(self, roughly: float) -> np.ndarray:
        y = _slsqp(
            (self.cost, self.cost_gradient),
            (self.inequalities, self.inequality_gradients),
            (self.equalities, self.equality_gradients),
            np.zeros(len(self.lower)),
            np.column_stack([self.lower, self.upper]),
            max(self.accuracy, roughly),
        )
        return self.design(y)

    def raise_least_margin(self) -> np.ndarray:
        """The design whose least margin is greatest, or one where it is positive. It is a last variable."""
        origin = np.zeros(len(self.lower))
        values = self.inequalities(origin)
        is_margin = np.arange(len(values)) < len(self._conditions)
        unit = max(-values[is_margin].min(), 1.0)
        last = np.append(origin, 1.0)
        y = _slsqp(
            (lambda y: -y[-1], lambda y: -last),
            (
                lambda y: self.inequalities(y[:-1]) - unit * y[-1] * is_margin,
                lambda y: np.column_stack([self.inequality_gradients(y[:-1]), -unit * is_margin]),
            ),
            (
                lambda y: self.equalities(y[:-1]),
                lambda y: np.pad(self.equality_gradients(y[:-1]), ((0, 0), (0, 1))),
            ),
            last * min(values[is_margin].min() / unit, 0),
            np.column_stack([np.append(self.lower, -np.inf), np.append(self.upper, 0.1 / unit)]),
            max(self.accuracy, 1e-6),
        )
        return self.design(y[:-1])

    def is_stationary(self) -> bool:
        """Whether the active constraints and bounds balance the cost's gradient at the centre (KKT)."""
        from scipy import optimize

        y = np.zeros(len(self.lower))
        if not np.isfinite(self._ordinary.gradients(self._centre, self._free).cost).all():
            return False
        active = self.inequalities(y) < max(1e-5, 5 * self.accuracy)
        equalities = self.equality_gradients(y)
        axes = np.eye(len(y))
        normals = [self.inequality_gradients(y)[active], equalities, -equalities]
        normals += [axes[self.lower > -1e-8], -axes[self.upper < 1e-8], 0 * axes[:1]]
        residual = optimize.nnls(np.vstack(normals).T, self.cost_gradient(y))[1]
        return bool(residual < max(1e-3, 3 * math.sqrt(self.noise)))


_WithGradient = tuple[
    Callable[[np.ndarray], np.ndarray | float], Callable[[np.ndarray], np.ndarray]
]


def _finite(values: np.ndarray, otherwise: float) -> np.ndarray:
    if np.isfinite(values).all():
        return values
    return np.nan_to_num(values, nan=otherwise, posinf=_UNDEFINED, neginf=-_UNDEFINED)


class _Stalled(Exception):
    """SLSQP is making steps of no length, as it does at a kink or in noise. Each would cost calls."""


def _slsqp(
    objective: _WithGradient,
    inequalities: _WithGradient,
    equalities: _WithGradient,
    start: np.ndarray,
    bounds: np.ndarray,
    accuracy: float,
) -> np.ndarray:
    from scipy import optimize

    tried = [start]

    def watched(y: np.ndarray) -> np.ndarray | float:
        tried.append(y.copy())
        if len(tried) > _STALL + 1 and np.ptp(tried[-_STALL:], axis=0).max() < accuracy:
            raise _Stalled
        return objective[0](y)

    constraints = [{"type": "ineq", "fun": inequalities[0], "jac": inequalities[1]}]
    if np.size(equalities[0](start)):
        constraints.append({"type": "eq", "fun": equalities[0], "jac": equalities[1]})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        try:
            end = optimize.minimize(
                watched,
                start,
                jac=objective[1],
                method="SLSQP",
                bounds=bounds,
                constraints=constraints,
                options={"ftol": accuracy, "maxiter": 30 + 5 * len(start)},
            ).x
        except _Stalled:
            end = tried[-2]
    return end if np.isfinite(end).all() else start


def assess(ordinary: Ordinary, conditions: Sequence[Condition], d: np.ndarray) -> LocalOptimum:
    """Search each condition's point at d, and say how far d is from being feasible."""
    margins = []
    for condition in conditions:
        condition.search(d)
        condition.rescale(d)
        margins.append(condition.margin(d) + 2 * condition.margins.noise)
    cost = float(ordinary.values(d).cost)
    if np.isnan(margins).any() or not math.isfinite(cost):
        return LocalOptimum(d, math.inf, math.inf, False)
    shortfall = max(0.0, -min(margins))
    if ordinary.violated(d):  # that is worse than any margin
        _, constraints, equalities = ordinary.values(d)
        excess = np.maximum(constraints, 0).sum() + np.abs(equalities).sum()
        shortfall += _UNDEFINED * (1 + np.nan_to_num(excess, nan=np.inf))
    return LocalOptimum(d, cost, shortfall, False)


def minimise_locally(
    ordinary: Ordinary,
    conditions: Sequence[Condition],
    start: np.ndarray,
    free: np.ndarray,
    sora: bool,
) -> LocalOptimum:
    """Run SLSQP, and again in fresh units until the design passes the test of an optimum.

    With ``sora`` the points are frozen during each run, which is then one of SORA's cycles.
    """
    if not free.any():
        return assess(ordinary, conditions, start)._replace(stationary=True)
    if not sora:
        assess(ordinary, conditions, start)
    scaled = _ScaledProblem(ordinary, conditions, start, free, sora)
    first_slope = scaled.cost_slope
    best = last = LocalOptimum(start, math.inf, math.inf, False)
    for cycle in range(_SORA_CYCLES if sora else _ROUNDS):
        # SORA's first cycle only finds where to put the points, so it needs no precision.
        d = scaled.minimise(1e-2 if sora and not cycle else 0)
        # SORA's design is infeasible until its points settle, which is no failure of the run.
        has_failed = (
            not sora or min(c.margin(d) for c in conditions) < -1e-3 or ordinary.violated(d)
        )
        found = assess(ordinary, conditions, d)
        if has_failed and found.shortfall > 1e-3 + 10 * scaled.noise:
            found = _seek_feasible(ordinary, conditions, found, start, free)
            if found.shortfall > 1e-3 + 10 * scaled.noise:
                return min(best, found, key=lambda optimum: optimum.rank)
        scaled = _ScaledProblem(ordinary, conditions, found.d, free, sora)
        sizes = typical_sizes(ordinary.problem, found.d)
        has_moved = (np.abs(found.d - last.d) > 1e-7 * sizes).any()
        # At a minimum of the cost itself, its gradient has no size to be compared with but the first.
        is_flat = not has_moved and scaled.cost_slope <= 1e-6 * first_slope
        if not found.shortfall and (scaled.is_stationary() or is_flat):
            return found._replace(stationary=True)
        best = min(best, found, key=lambda optimum: optimum.rank)
        if not has_moved and not found.shortfall and last.cost < math.inf:
            break
        last = found
    return best


def _seek_feasible(
    ordinary: Ordinary,
    conditions: Sequence[Condition],
    failed: LocalOptimum,
    start: np.ndarray,
    free: np.ndarray,
) -> LocalOptimum:
    """After a run that ended infeasible, raise the least margin and leave the cost aside."""
    from_start = assess(ordinary, conditions, start)
    best = min(failed, from_start, key=lambda optimum: optimum.rank)
    if 0 < best.shortfall < math.inf:
        assess(ordinary, conditions, best.d)
        d = _ScaledProblem(ordinary, conditions, best.d, free, False).raise_least_margin()
        best = min(best, assess(ordinary, conditions, d), key=lambda optimum: optimum.rank)
    return assess(ordinary, conditions, best.d)
