"""Whether a problem still gives the values that a study stored: at its probes, and at its results.

Rounding is allowed for, but never in proportion to the largest value, which is often a penalty.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxrel._study.entries import PROBES, measured
from jaxrel.problems.black_box import BlackBox, Reading
from jaxrel.problems.problem import Problem, as_task, functions_in, whole_in_search
from jaxrel.problems.variables import as_places

Stored = Mapping[str, np.ndarray]
STORED = ("x", "value", "violation", "slack", "history_value")
_LARGEST_SCALE = 1e4  # as all the probes may lie in a penalty
_NEIGHBOURS = np.geomspace(1e-15, 1e-7, 9)  # their distances, as shares of the box
_NEGLIGIBLE = 1e-3  # of the difference that is refused
_REPEATS = 3  # of a black box's call, to tell noise from a change


class Recheck(NamedTuple):
    """What was found. If nothing is set, the stored results could not tell."""

    same: bool = False
    change: str = ""
    doubt: str = ""


def _typical(rows: np.ndarray) -> np.ndarray:
    """The lower quartile of each row's distinct sizes, other than 0."""
    sizes = (np.unique(np.abs(row[np.isfinite(row) & (row != 0)])) for row in rows)
    return np.array([own[(len(own) - 1) // 4] if len(own) else 0 for own in sizes])[:, None]


def _scales(probes: np.ndarray) -> np.ndarray:
    """For each function, the size of the terms that may cancel where it is near 0."""
    return np.minimum(_typical(probes), _LARGEST_SCALE)


def same_probes(before: np.ndarray, after: np.ndarray) -> bool:
    """Each has a row of values for each function, with NaN for those that are not finite."""
    if before.shape != after.shape or not before.size:
        return before.shape == after.shape
    # A large constant must not hide a change in the rest.
    spread = _typical(before - np.fmin.reduce(before, axis=1, keepdims=True))
    rounding = 1e-9 * np.minimum(abs(before), spread) + 1e-12 * (abs(before) + _scales(before))
    return bool(((abs(after - before) <= rounding) | (np.isnan(before) & np.isnan(after))).all())


def of_functions(problem: Problem, probes: np.ndarray, stored: Stored, signed: bool) -> Recheck:
    """For a problem that is written with JAX. Its results may lie where no probe does.

    Unless its stored probes are ``signed``, only these can show that a constraint was turned round.
    """
    rows = np.linspace(0, len(stored["x"]) - 1, PROBES).round().astype(int)
    task, points = as_task(problem, np.float64), as_places(problem.choices, stored["x"][rows])
    generator = np.random.default_rng(0)
    widths = (task.upper - task.lower) * ~whole_in_search(problem)

    def at(distance: float) -> np.ndarray:
        moved = points + distance * widths * generator.uniform(-1, 1, points.shape)
        costs, residuals = measured(task, np.clip(moved, task.lower, task.upper))
        return np.array([costs, np.maximum(residuals, 0).sum(axis=1)])

    sign = np.nan if problem.noisy else -1 if problem.maximize else 1
    before = np.array([sign * stored["value"][rows], stored["violation"][rows]])
    now, scales = np.array([at(distance) for distance in (0, *_NEIGHBOURS)]), _scales(probes)
    with np.errstate(invalid="ignore"):
        excess = abs(now - before).min(axis=0) - 1e-6 * abs(before) - 1e-12 * scales
        # The neighbours show how much rounding matters: on the edge of a step, it decides all.
        moves = 4 * np.nan_to_num(abs(now - now[0]), nan=0, posinf=np.inf)
    differs_off_an_edge = (excess > moves.max(axis=0)).any()
    rounding = moves.max(axis=0, where=moves <= 1e-7 * scales, initial=0)
    differs = (excess > rounding).any(axis=0)[np.isfinite(before[1])]
    turned = not signed and ((before[1] == 0) & (now[0, 1] > 0)).mean() > 0.5
    if differs_off_an_edge or (len(differs) and differs.all()) or turned:
        return Recheck(change="its functions give other values at the stored results")
    return Recheck(same=True)


def _value_and_slack(problem: Problem, x: np.ndarray, slacks: int, dtype: str) -> np.ndarray:
    """As a run reports them, by one call of each black box."""
    point = as_places(problem.choices, x).astype(dtype)
    task = as_task(problem, np.dtype(dtype).type, lambda *_: x)
    (cost,), (residuals,) = measured(task, point[None])
    # An equality has two residuals.
    below, above, under = np.split(residuals, [2 * slacks - len(residuals), slacks])
    return np.hstack([task.sign * cost, -below, -np.maximum(above, under)], dtype=float)


def _are_boxes(*functions: Callable[..., object] | None) -> bool:
    """Whether JAX has no part in them, whose rounding depends on how they were compiled."""
    return all(isinstance(function, BlackBox | Reading) for function in functions_in(*functions))


def _gaps(
    problem: Problem, before: np.ndarray, now: np.ndarray, first: float, dtype: str
) -> np.ndarray:
    """Of the value and each slack, in units of the most that another machine could explain.

    Near 0 a number may be all rounding, so there a scale takes the place of its own size.
    """
    share, of_slack = (1e-6, 1e5) if dtype == "float64" else (1e-3, np.inf)
    if _are_boxes(problem.constraints, problem.equalities):
        of_slack = 1e-3
    scales = np.append(np.fmin(abs(first), 1) or 1, np.full(len(before) - 1, of_slack))
    with np.errstate(invalid="ignore"):
        gaps = abs(now - before) / (share * np.maximum(abs(before), scales))
    return np.where(np.isfinite(before), np.nan_to_num(gaps, nan=np.inf), 0)


def of_black_box(problem: Problem, stored: Stored, dtype: str) -> Recheck:
    """By one call at a stored result. Only if that differs are a few more made, to rule out noise."""
    sign, value = -1 if problem.maximize else 1, stored["value"]
    if problem.noisy or not np.isfinite(value).any():
        return Recheck()
    # The worst result tells most: at an optimum, and at 0, many changes have no effect.
    row = np.lexsort((sign * value, value != 0, np.isfinite(value)))[-1]
    x, before = stored["x"][row], np.append(value[row], stored["slack"][row])
    try:
        now = _value_and_slack(problem, x, len(before) - 1, dtype)
        gaps = _gaps(problem, before, now, stored["history_value"][row, 0], dtype)
        has_its_digits = math.isclose(now[0], before[0], rel_tol=1e-5)
        if (gaps <= _NEGLIGIBLE).all() and (has_its_digits or not _are_boxes(problem.objective)):
            return Recheck(same=has_its_digits and bool(before[0]))
        for _ in range(_REPEATS):
            again = _value_and_slack(problem, x, len(before) - 1, dtype)
            if not np.array_equal(now, again, equal_nan=True):
                return Recheck()
    except Exception:  # it may run only on a cluster's workers. If not, its cells will say why.
        return Recheck()
    worst = int(np.argmax(gaps))
    found = (
        f"at a stored result its {'slack' if worst else 'objective'} is now {now[worst]:.12g}, "
        f"and was {before[worst]:.12g}"
    )
    # A call that fails may do so for a passing reason, such as a licence that is in use.
    failed = not np.isfinite(now[np.isfinite(before)]).all()
    return Recheck(doubt=found) if failed or gaps[worst] <= 1 else Recheck(change=found)
