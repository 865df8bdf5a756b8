"""Which numbers of copies are worth a search.

Give each limited figure a price. Each subsystem then minimises the goal plus what it pays, alone,
and the sum of those minima, less the price of the limits, is a lower bound on the goal. Any prices
give a bound, and a linear program finds good ones. It holds for a system in series. For any other
it only suggests where to look.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxrel._systems.choices import Choices, Question

_MARKUPS = np.geomspace(0.25, 4, 25)


class Listing(NamedTuple):
    """Vectors of copies with their bounds. No vector that was left out has one below ``beyond``."""

    n: np.ndarray
    bounds: np.ndarray
    beyond: float


def _prices(choices: Choices, question: Question, room: np.ndarray) -> np.ndarray:
    """The multipliers of the linear program in which a subsystem may blend its choices."""
    from scipy import optimize, sparse

    table, prices = choices.table[..., :: max(len(choices.places) // 48, 1)], np.zeros(len(room))
    floor, limited = choices.least.min(axis=-1), np.flatnonzero(np.isfinite(room))
    extra, spare = table - floor[..., None, None], room - floor.sum(axis=1)
    fits = (extra <= spare[:, None, None, None]).all(axis=0) & np.isfinite(table[0])
    columns, owners = extra[:, fits], np.nonzero(fits)[0]
    if not len(limited) or len(set(owners)) < choices.size:
        return prices
    units, unit = np.maximum(spare[limited], 1e-300), np.median(columns[question.goal]) or 1.0
    for _ in range(3):
        solved = optimize.linprog(
            np.minimum(columns[question.goal] / unit, 1e9),
            A_ub=columns[limited] / units[:, None],
            b_ub=np.ones(len(limited)),
            A_eq=sparse.csc_array((np.ones(len(owners)), (owners, np.arange(len(owners))))),
            b_eq=np.ones(choices.size),
            options={"presolve": False},
        )
        if solved.status:
            break
        prices[limited] = np.maximum(-solved.ineqlin.marginals, 0) * unit / units
        if not 0 < solved.fun < 1e-3:
            break
        unit *= solved.fun
    return prices


def _lowest(values: np.ndarray) -> np.ndarray:
    """The minimum along the last axis, less twice what a parabola may dip between grid points."""
    lowest = values.min(axis=-1)
    if values.shape[-1] < 3:
        return lowest
    middle = np.clip(values.argmin(axis=-1), 1, values.shape[-1] - 2)[..., None]
    with np.errstate(invalid="ignore"):
        bend = np.take_along_axis(values, middle + np.arange(-1, 2), -1) @ np.array([1, -2, 1])
    return lowest - np.where(np.isfinite(bend), np.abs(bend) / 4, 0)


class Relaxation:
    """The bounds of one question, in the table's terms."""

    def __init__(self, choices: Choices, question: Question) -> None:
        self.choices, self.goal, self.room = choices, question.goal, choices.room(question)
        guide = self.room.copy()
        guide[0] = -np.log(question.target) + 2e-16 if question.target else np.inf
        self.prices = _prices(choices, question, guide)
        self._limits = np.where(self.prices > 0, guide, 0)
        self._usable = np.isfinite(choices.table[0])
        self._table = np.where(self._usable, choices.table, 0)

    def _minima(self, prices: np.ndarray) -> tuple[np.ndarray, float]:
        paid = self._table[self.goal] + np.tensordot(prices, self._table, 1)
        return _lowest(np.where(self._usable, paid, np.inf)), -float(prices @ self._limits)

    def listing(self, most: int, rival: float, complete: bool = False) -> Listing:
        """Up to ``most`` vectors that fit and may beat ``rival``, built a subsystem at a time.

        If it must be ``complete``, it is given up at the first sign that it cannot be.
        """
        choices, (minima, constant) = self.choices, self._minima(self.prices)
        least, floor = choices.least, choices.least.min(axis=-1)
        bounds, beyond = np.array([constant + minima.min(axis=1).sum()]), np.inf
        limited = np.isfinite(self.room)
        spare = (self.room - floor.sum(axis=1))[limited, None]
        steps: list[Any] = []
        for part in range(choices.size):
            options = np.flatnonzero(np.isfinite(minima[part]))
            rises = minima[part, options] - minima[part].min()
            extra = least[limited, part][:, options] - floor[limited, part, None]
            fits = bounds[:, None] + rises < rival
            for left, taken in zip(spare, extra, strict=True):
                fits &= taken <= left[:, None]
            if complete and np.count_nonzero(fits) > most:
                return Listing(np.zeros((0, choices.size), int), np.zeros(0), -np.inf)
            parents, picks = np.nonzero(fits)
            bounds = bounds[parents] + rises[picks]
            if len(bounds) > most:
                order = np.argpartition(bounds, most)
                # The thriftiest stays, so that the list does not run out of room.
                taken = (spare[:, parents] - extra[:, picks]) / np.maximum(
                    spare.max(axis=1)[:, None], 1e-300
                )
                kept = np.union1d(order[:most], taken.min(axis=0, initial=1).argmax())
                beyond = min(beyond, bounds[order[most]])
                parents, picks, bounds = parents[kept], picks[kept], bounds[kept]
            spare = spare[:, parents] - extra[:, picks]
            steps.append((parents.astype(np.int32), options[picks].astype(np.int16)))
        rows, n = np.arange(len(bounds)), np.empty((len(bounds), choices.size), np.int16)
        for part, (parents, picks) in reversed(list(enumerate(steps))):
            n[:, part], rows = choices.fewest[part] + picks[rows], parents[rows]
        return Listing(n, bounds, beyond)

    def tightened(self, listing: Listing) -> np.ndarray:
        """Better bounds for whole vectors: a limit that r cannot move needs no price any more."""
        choices, bounds = self.choices, listing.bounds
        moved = (np.where(self._usable, self._table - choices.least[..., None], 0) > 0).any(
            axis=(1, 2, 3)
        )
        cells = np.arange(choices.size) * choices.copies.shape[1] + listing.n - choices.fewest
        for markup in _MARKUPS:
            minima, constant = self._minima(markup * moved * self.prices)
            bounds = np.maximum(bounds, constant + minima.ravel()[cells].sum(axis=1))
        return bounds


def optimistic(choices: Choices, question: Question, n: np.ndarray, rival: float) -> np.ndarray:
    """The loss of each vector if every subsystem had all that is spare to itself."""
    room = choices.room(question)
    if question.goal and choices.separable:
        room[question.goal] = choices.goal_in_table(question, rival)
    reached = np.minimum(choices.affordable(n, room, 1.0) + 1, len(choices.places) - 1)
    return choices.measure(choices.grid[np.arange(choices.size), reached], n).figures[:, 0]
