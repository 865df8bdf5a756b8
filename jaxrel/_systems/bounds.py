"""Lower bounds by Lagrangian relaxation, which show the vectors of copies that are worth a search.

Give each limit a multiplier. Each part then minimises its share of the Lagrangian alone, and the sum
of those minima is a lower bound on the objective. Any multipliers give a bound, and a linear program
finds good ones. The bound holds for a system in series. For any other it only suggests where to look.
"""

from typing import NamedTuple

import numpy as np

from jaxrel._systems.design_space import AllocationCase, DesignSpace

_MULTIPLIER_SCALES = np.geomspace(0.25, 4, 25)


class Candidates(NamedTuple):
    """Vectors of copies with their bounds. No vector that was left out has one below ``beyond``."""

    n: np.ndarray
    bounds: np.ndarray
    beyond: float


def _lagrange_multipliers(
    space: DesignSpace, case: AllocationCase, capacity: np.ndarray
) -> np.ndarray:
    """The multipliers of the linear program in which a part may blend its options."""
    from scipy import optimize, sparse

    table = space.table[..., :: max(len(space.positions) // 48, 1)]
    multipliers = np.zeros(len(capacity))
    floor = space.least.min(axis=-1)
    limited = np.flatnonzero(np.isfinite(capacity))
    extra = table - floor[..., None, None]
    slack = capacity - floor.sum(axis=1)
    fits = (extra <= slack[:, None, None, None]).all(axis=0) & np.isfinite(table[0])
    columns, owners = extra[:, fits], np.nonzero(fits)[0]
    if not len(limited) or len(set(owners)) < space.size:
        return multipliers
    units = np.maximum(slack[limited], 1e-300)
    unit = np.median(columns[case.objective]) or 1.0
    for _ in range(3):
        solved = optimize.linprog(
            np.minimum(columns[case.objective] / unit, 1e9),
            A_ub=columns[limited] / units[:, None],
            b_ub=np.ones(len(limited)),
            A_eq=sparse.csc_array((np.ones(len(owners)), (owners, np.arange(len(owners))))),
            b_eq=np.ones(space.size),
            options={"presolve": False},
        )
        if solved.status:
            break
        multipliers[limited] = np.maximum(-solved.ineqlin.marginals, 0) * unit / units
        if not 0 < solved.fun < 1e-3:
            break
        unit *= solved.fun  # the optimum is near the solver's tolerance, so rescale and repeat
    return multipliers


def _safe_minimum(values: np.ndarray) -> np.ndarray:
    """The minimum along the last axis, less twice what a parabola may dip between grid points."""
    lowest = values.min(axis=-1)
    if values.shape[-1] < 3:
        return lowest
    middle = np.clip(values.argmin(axis=-1), 1, values.shape[-1] - 2)[..., None]
    with np.errstate(invalid="ignore"):
        bend = np.take_along_axis(values, middle + np.arange(-1, 2), -1) @ np.array([1, -2, 1])
    return lowest - np.where(np.isfinite(bend), np.abs(bend) / 4, 0)


class Relaxation:
    """The bounds for one case, in the table's terms."""

    def __init__(self, space: DesignSpace, case: AllocationCase, with_multipliers: bool) -> None:
        self.space = space
        self.objective = case.objective
        self.capacity = space.capacity(case)
        guide = self.capacity.copy()
        guide[0] = -np.log(case.target) + 2e-16 if case.target else np.inf
        self.multipliers = (
            _lagrange_multipliers(space, case, guide) if with_multipliers else np.zeros(len(guide))
        )
        self._limits = np.where(self.multipliers > 0, guide, 0)
        self._usable = np.isfinite(space.table[0])
        self._table = np.where(self._usable, space.table, 0)

    def _minima(self, multipliers: np.ndarray) -> tuple[np.ndarray, float]:
        """Each part's least Lagrangian for each number of copies, and the bound's constant term."""
        lagrangian = self._table[self.objective] + np.tensordot(multipliers, self._table, 1)
        return _safe_minimum(np.where(self._usable, lagrangian, np.inf)), -float(
            multipliers @ self._limits
        )

    def list_candidates(self, most: int, incumbent: float, exhaustive: bool = False) -> Candidates:
        """Up to ``most`` vectors that fit and may beat ``incumbent``, built a part at a time.

        This is a beam search. If it must be ``exhaustive``, it gives up once the beam would be cut.
        """
        space = self.space
        minima, constant = self._minima(self.multipliers)
        least = space.least
        floor = least.min(axis=-1)
        bounds = np.array([constant + minima.min(axis=1).sum()])
        beyond = np.inf
        limited = np.isfinite(self.capacity)
        slack = (self.capacity - floor.sum(axis=1))[limited, None]
        steps: list[tuple[np.ndarray, np.ndarray]] = []
        for part in range(space.size):
            options = np.flatnonzero(np.isfinite(minima[part]))
            increases = minima[part, options] - minima[part].min()
            extra = least[limited, part][:, options] - floor[limited, part, None]
            fits = bounds[:, None] + increases < incumbent
            for left, taken in zip(slack, extra, strict=True):
                fits &= taken <= left[:, None]
            if exhaustive and np.count_nonzero(fits) > most:
                return Candidates(np.zeros((0, space.size), int), np.zeros(0), -np.inf)
            parents, picks = np.nonzero(fits)
            bounds = bounds[parents] + increases[picks]
            if len(bounds) > most:
                order = np.argpartition(bounds, most)
                # Keep the vector with the most slack too, so that at least one can be completed.
                taken = (slack[:, parents] - extra[:, picks]) / np.maximum(
                    slack.max(axis=1)[:, None], 1e-300
                )
                kept = np.union1d(order[:most], taken.min(axis=0, initial=1).argmax())
                beyond = min(beyond, bounds[order[most]])
                parents, picks, bounds = parents[kept], picks[kept], bounds[kept]
            slack = slack[:, parents] - extra[:, picks]
            steps.append((parents.astype(np.int32), options[picks].astype(np.int16)))
        rows = np.arange(len(bounds))
        n = np.empty((len(bounds), space.size), np.int16)
        for part, (parents, picks) in reversed(list(enumerate(steps))):
            n[:, part] = space.fewest[part] + picks[rows]
            rows = parents[rows]
        return Candidates(n, bounds, beyond)

    def tighter_bounds(self, candidates: Candidates) -> np.ndarray:
        """Better bounds for whole vectors: a limit that r cannot move needs no multiplier any more."""
        space = self.space
        bounds = candidates.bounds
        moved = (np.where(self._usable, self._table - space.least[..., None], 0) > 0).any(
            axis=(1, 2, 3)
        )
        cells = np.arange(space.size) * space.copies.shape[1] + candidates.n - space.fewest
        for factor in _MULTIPLIER_SCALES:
            minima, constant = self._minima(factor * moved * self.multipliers)
            bounds = np.maximum(bounds, constant + minima.ravel()[cells].sum(axis=1))
        return bounds


def optimistic_loss(
    space: DesignSpace, case: AllocationCase, n: np.ndarray, incumbent: float
) -> np.ndarray:
    """The loss of each vector if every part had all of the slack to itself."""
    capacity = space.capacity(case)
    if case.minimises_resource and space.separable:
        capacity[case.objective] = space.objective_in_table(case, incumbent)
    reached = np.minimum(space.affordable_positions(n, capacity, 1.0) + 1, len(space.positions) - 1)
    return space.evaluate(space.grid[np.arange(space.size), reached], n).metrics[:, 0]
