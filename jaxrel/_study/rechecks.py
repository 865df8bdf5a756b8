"""Whether a problem still gives the values that a study stored: at its probes, and at its results.

Rounding is allowed for, but never in proportion to the largest value, which is often a penalty.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxrel._study.fingerprints import PROBES, costs_and_residuals
from jaxrel.problems.black_box import BlackBox, Reading
from jaxrel.problems.problem import Problem, as_task, functions_in, sign_of, whole_in_search
from jaxrel.problems.variables import as_places

StoredResults = Mapping[str, np.ndarray]
ARRAYS_NEEDED = ("x", "value", "violation", "slack", "history_value")
FRONT_ARRAYS = ("front_size", "front_x", "front_value")
# All the probes may lie where a huge penalty applies, so a scale taken from them is capped.
_LARGEST_SCALE = 1e4
# The distances from a stored result at which it is evaluated again, as shares of the box.
_NEIGHBOURS = np.geomspace(1e-15, 1e-7, 9)
# A difference is ignored if it is below this share of one that would be refused.
_NEGLIGIBLE = 1e-3
# A black box that gives another value is called this many more times, to tell noise from a change.
_REPEATS = 3


class Recheck(NamedTuple):
    """Whether an entry is shown to be the ``same``, or else the words of a ``change`` or a ``doubt``.

    If nothing is set, the comparison found nothing either way.
    """

    same: bool = False
    change: str = ""
    doubt: str = ""


def results_in(arrays: StoredResults) -> StoredResults:
    """What the rechecks read of a piece. A front stands in as its middle point, with no slacks."""
    if "front_size" not in arrays:
        # The histories of two cells may differ in length, and only their first entries are needed.
        return {**arrays, "history_value": arrays["history_value"][:, :1]}
    middle = np.arange(len(arrays["x"])), arrays["front_size"] // 2
    has_front, value = arrays["front_size"][:, None] > 0, arrays["front_value"][middle]
    x = np.where(has_front, arrays["front_x"][middle], arrays["x"])
    return {**arrays, "x": x, "value": value, "history_value": value[:, None]}


def _typical_sizes(rows: np.ndarray) -> np.ndarray:
    """The lower quartile of each row's distinct sizes, other than 0."""
    sizes = (np.unique(np.abs(row[np.isfinite(row) & (row != 0)])) for row in rows)
    return np.array([own[(len(own) - 1) // 4] if len(own) else 0 for own in sizes])[:, None]


def _scales(probes: np.ndarray) -> np.ndarray:
    """For each function, the size of the terms that may cancel where it is near 0."""
    return np.minimum(_typical_sizes(probes), _LARGEST_SCALE)


def same_probes(before: np.ndarray, after: np.ndarray) -> bool:
    """Each has a row of values for each function, with NaN for those that are not finite."""
    if before.shape != after.shape or not before.size:
        return before.shape == after.shape
    # A large constant must not hide a change in the rest.
    spread = _typical_sizes(before - np.fmin.reduce(before, axis=1, keepdims=True))
    rounding = 1e-9 * np.minimum(abs(before), spread) + 1e-12 * (abs(before) + _scales(before))
    return bool(((abs(after - before) <= rounding) | (np.isnan(before) & np.isnan(after))).all())


def recheck_functions(
    problem: Problem, probes: np.ndarray, stored: StoredResults, signed: bool
) -> Recheck:
    """Evaluate a problem written with JAX at its stored results, which may lie where no probe does.

    ``signed`` says that the stored probes have signed residuals. Early releases stored only their
    sizes, and then only the results can show that a constraint's sign was flipped.
    """
    rows = np.linspace(0, len(stored["x"]) - 1, PROBES).round().astype(int)
    task = as_task(problem, np.float64)
    points = as_places(problem.choices, stored["x"][rows])
    generator = np.random.default_rng(0)
    widths = (task.upper - task.lower) * ~whole_in_search(problem)

    def cost_and_violation(distance: float) -> np.ndarray:
        moved = points + distance * widths * generator.uniform(-1, 1, points.shape)
        costs, residuals = costs_and_residuals(task, np.clip(moved, task.lower, task.upper))
        return np.array([*costs.T, np.maximum(residuals, 0).sum(axis=1)])

    sign = np.nan if problem.noisy else sign_of(problem)
    before = np.vstack([(sign * stored["value"][rows]).T, stored["violation"][rows]])
    now = np.array([cost_and_violation(distance) for distance in (0, *_NEIGHBOURS)])
    scales = _scales(probes)
    with np.errstate(invalid="ignore"):
        excess = abs(now - before).min(axis=0) - 1e-6 * abs(before) - 1e-12 * scales
        # The neighbours show what rounding could do. At a discontinuity it could give either side.
        variation = 4 * np.nan_to_num(abs(now - now[0]), nan=0, posinf=np.inf)
    differs_off_an_edge = (excess > variation.max(axis=0)).any()
    rounding = variation.max(axis=0, where=variation <= 1e-7 * scales, initial=0)
    differs = (excess > rounding).any(axis=0)[np.isfinite(before[-1])]
    sign_flipped = not signed and ((before[-1] == 0) & (now[0, -1] > 0)).mean() > 0.5
    if differs_off_an_edge or (len(differs) and differs.all()) or sign_flipped:
        return Recheck(change="its functions give other values at the stored results")
    return Recheck(same=True)


def _value_and_slack(problem: Problem, x: np.ndarray, slacks: int, dtype: str) -> np.ndarray:
    """The value and the slacks at ``x``, as a run reports them. It calls each black box once."""
    point = as_places(problem.choices, x).astype(dtype)
    task = as_task(problem, np.dtype(dtype).type, lambda *_: x)
    (cost,), (residuals,) = costs_and_residuals(task, point[None])
    # An equality has two residuals.
    below, above, under = np.split(residuals, [2 * slacks - len(residuals), slacks])
    return np.hstack([task.sign * cost, -below, -np.maximum(above, under)], dtype=float)


def _are_black_boxes(*functions: Callable[..., object] | None) -> bool:
    """Whether JAX computes no part of them. If it does, rounding depends on the compilation."""
    return all(isinstance(function, BlackBox | Reading) for function in functions_in(*functions))


def _scaled_gaps(
    problem: Problem, before: np.ndarray, now: np.ndarray, first: np.ndarray, dtype: str
) -> np.ndarray:
    """The change in the value and each slack, where 1 is the most that rounding could explain.

    Near 0 a number may be all rounding, so there a scale takes the place of its own size.
    """
    share, of_slack = (1e-6, 1e5) if dtype == "float64" else (1e-3, np.inf)
    if _are_black_boxes(problem.constraints, problem.equalities):
        of_slack = 1e-3
    of_value = np.where(first == 0, 1, np.fmin(abs(first), 1))
    scales = np.append(of_value, np.full(len(before) - of_value.size, of_slack))
    with np.errstate(invalid="ignore"):
        gaps = abs(now - before) / (share * np.maximum(abs(before), scales))
    return np.where(np.isfinite(before), np.nan_to_num(gaps, nan=np.inf), 0)


def recheck_black_box(problem: Problem, stored: StoredResults, dtype: str) -> Recheck:
    """Call a black box at one stored result, and a few more times only if that differs."""
    count, slacks = problem.objectives, stored["slack"].shape[1]
    values = stored["value"].reshape(-1, count)
    sign, value = sign_of(problem).flat[0], values[:, 0]
    if problem.noisy or not np.isfinite(value).any():
        return Recheck()
    # The worst result tells most: at an optimum, and at 0, many changes have no effect.
    row = np.lexsort((sign * value, value != 0, np.isfinite(value)))[-1]
    x, before = stored["x"][row], np.append(values[row], stored["slack"][row])
    try:
        now = _value_and_slack(problem, x, slacks, dtype)
        gaps = _scaled_gaps(problem, before, now, stored["history_value"][row, 0], dtype)
        has_its_digits = np.allclose(now[:count], before[:count], rtol=1e-5, atol=0)
        if (gaps <= _NEGLIGIBLE).all() and (
            has_its_digits or not _are_black_boxes(problem.objective)
        ):
            return Recheck(same=has_its_digits and bool(before[:count].all()))
        for _ in range(_REPEATS):
            again = _value_and_slack(problem, x, slacks, dtype)
            if not np.array_equal(now, again, equal_nan=True):
                return Recheck()
    except Exception:  # It may run only on a cluster's workers. If it is broken, its cells fail.
        return Recheck()
    worst = int(np.argmax(gaps))
    found = (
        f"at a stored result its {'slack' if worst >= count else 'objective'} is now {now[worst]:.12g}, "
        f"and was {before[worst]:.12g}"
    )
    # A call that fails may do so for a passing reason, such as a licence that is in use.
    failed = not np.isfinite(now[np.isfinite(before)]).all()
    return Recheck(doubt=found) if failed or gaps[worst] <= 1 else Recheck(change=found)
