"""About a thousand points of each true front of `pareto`, from its closed form."""

import math

import numpy as np

from jaxrel.kernels.algorithms.directions import lattice
from jaxrel.kernels.types import AnyArray

_POINTS = 1000
_SHARES = np.linspace(0, 1, _POINTS)


def _undominated(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    points = np.column_stack([first, second])[np.lexsort((second, first))]
    best_before = np.minimum.accumulate(np.append(np.inf, points[:-1, 1]))
    return points[points[:, 1] < best_before]


def zdt(number: int) -> np.ndarray:
    if number == 6:
        turn = math.atan(9 * math.pi)  # 6πx, where the first objective is least
        first = np.linspace(
            1 - math.exp(-2 * turn / (3 * math.pi)) * math.sin(turn) ** 6, 1, _POINTS
        )
    else:  # about a quarter of ZDT3's curve is undominated
        first = np.linspace(0, 1, _POINTS * (4 if number == 3 else 1))
    drop = first**2 if number in (2, 6) else np.sqrt(first)
    if number == 3:
        drop += first * np.sin(10 * np.pi * first)
    return _undominated(first, 1 - drop)


def dtlz(number: int, objectives: int) -> np.ndarray | None:
    """None for DTLZ5 to DTLZ7 above three objectives. The first two have no closed form there."""
    if number <= 4:
        points = lattice(_POINTS, objectives)
        return points / (2 if number == 1 else np.linalg.norm(points, axis=1, keepdims=True))
    if objectives > 3:
        return None
    if number < 7:
        across, up = np.cos(np.pi / 2 * _SHARES), np.sin(np.pi / 2 * _SHARES)
        return np.column_stack([across / math.sqrt(objectives - 1)] * (objectives - 1) + [up])
    # The last objective is a sum of a term for each other one, so each is undominated on its own.
    p = np.linspace(0, 1, 2 * round(_POINTS ** (1 / (objectives - 1))))
    curve = _undominated(p, -p * (1 + np.sin(3 * np.pi * p)))
    grid = curve[np.indices([len(curve)] * (objectives - 1)).reshape(objectives - 1, -1).T]
    return np.column_stack([grid[..., 0], 2 * objectives + grid[..., 1].sum(axis=1)])


def bnh_objectives(x: AnyArray) -> list[AnyArray]:
    return [4 * (x**2).sum(axis=0), ((x - 5) ** 2).sum(axis=0)]


def bnh() -> np.ndarray:
    return np.column_stack(bnh_objectives(np.array([5 * _SHARES, np.minimum(5 * _SHARES, 3)])))


def tnk() -> np.ndarray:
    angle = np.linspace(0, np.pi / 2, 2 * _POINTS)
    x = np.sqrt(1 + 0.1 * np.cos(16 * angle)) * np.array([np.sin(angle), np.cos(angle)])
    return _undominated(*x[:, ((x - 0.5) ** 2).sum(axis=0) <= 0.5])


def osy_objectives(x: AnyArray) -> list[AnyArray]:
    others = (x[1] - 2) ** 2 + (x[2] - 1) ** 2 + (x[3] - 4) ** 2 + (x[4] - 1) ** 2
    return [-25 * (x[0] - 2) ** 2 - others, (x**2).sum(axis=0)]


def osy() -> np.ndarray:
    ends = [
        [(5, 1, 1, 0, 5, 0), (5, 1, 5, 0, 5, 0)],
        [(5, 1, 1, 0, 1, 0), (5, 1, 5, 0, 1, 0)],
        [(2, 0, 1, 0, 1, 0), (5, 1, 1, 0, 1, 0)],
        [(0, 2, 1, 0, 1, 0), (0, 2, 5, 0, 1, 0)],
        [(0, 2, 1, 0, 1, 0), (2, 0, 1, 0, 1, 0)],
    ]
    x = np.concatenate([np.linspace(start, end, 300) for start, end in ends])
    return _undominated(*np.array(osy_objectives(x.T)))
