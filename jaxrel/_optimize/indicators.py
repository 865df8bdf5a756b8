"""Fronts and their indicators on the host, by moocore. A ``sign`` turns values into costs."""

from collections.abc import Sequence

import numpy as np

HYPERVOLUME, IGD_PLUS = INDICATORS = ("hypervolume", "igd+")


def undominated(cost: np.ndarray) -> np.ndarray:
    """The rows that no other dominates, in the order of their first cost. Equal rows count once."""
    import moocore

    if not len(cost):
        return np.zeros(0, int)
    rows = np.flatnonzero(moocore.is_nondominated(cost))
    return rows[np.lexsort(cost[rows].T[::-1])]


def front_rows(cost: np.ndarray, feasible: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each run, the rows of its population's front and then padding, and how many they are."""
    rows, sizes = np.zeros(feasible.shape, int), np.zeros(len(feasible), int)
    for run, usable in enumerate(map(np.flatnonzero, feasible)):
        front = usable[undominated(cost[run, usable])]
        rows[run, : len(front)], sizes[run] = front, len(front)
    return rows, sizes


def hypervolumes(fronts: Sequence[np.ndarray], sign: np.ndarray, point: np.ndarray) -> np.ndarray:
    """An empty front has 0."""
    import moocore

    return np.array(
        [moocore.hypervolume(sign * f, ref=sign * point) if len(f) else 0.0 for f in fronts]
    )


def igd_plus(fronts: Sequence[np.ndarray], sign: np.ndarray, true: np.ndarray) -> np.ndarray:
    """An empty front is infinitely far."""
    import moocore

    return np.array(
        [moocore.igd_plus(sign * f, ref=sign * true) if len(f) else np.inf for f in fronts]
    )


def joint_front(fronts: Sequence[np.ndarray], sign: np.ndarray) -> np.ndarray:
    """The values that no value of any front dominates."""
    values = np.concatenate(fronts)
    return values[undominated(sign * values)]


def point_beyond(front: np.ndarray, sign: np.ndarray) -> np.ndarray:
    """A reference point for a problem that states none: a tenth of the range past the worst values."""
    worst, span = (sign * front).max(axis=0), np.ptp(front, axis=0)
    span = np.where(span > 0, span, np.where(worst != 0, abs(worst), 1))
    return sign * (worst + span / 10)


def attainment_surface(fronts: Sequence[np.ndarray], sign: np.ndarray, share: float) -> np.ndarray:
    """The best values that at least this share of the runs reach or beat, for 2 or 3 objectives.

    A run with an empty front reaches none.
    """
    import moocore

    found = [sign * front for front in fronts if len(front)]
    needed = max(int(np.ceil(share * len(fronts) - 1e-9)), 1)
    if needed > len(found):
        return np.zeros((0, len(sign)))
    owners = np.repeat(np.arange(len(found)), list(map(len, found)))
    # moocore rounds a percentile up to a number of runs, so half a run less is safe from rounding.
    level = [100 * (needed - 0.5) / len(found)]
    cost = moocore.eaf(np.concatenate(found), sets=owners, percentiles=level)[:, :-1]
    return sign * cost[undominated(cost)]
