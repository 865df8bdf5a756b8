"""Where the runs start: the points that the caller gave, and the box that the rest are drawn from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxrel.kernels import checks, random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler import programs
from jaxrel.kernels.search import driver
from jaxrel.kernels.search.choices import chosen
from jaxrel.kernels.types import AnyArray, Key, Seed
from jaxrel.problems.problem import Problem, choices_of, whole_in_search
from jaxrel.problems.variables import as_places


class Initialisation(NamedTuple):
    """``given`` is the first population, with NaN where it is drawn from ``lower`` to ``upper``."""

    given: Array
    lower: Array
    upper: Array


def given_points(
    problem: Problem, start: ArrayLike | None, rows: int, conditions: checks.Conditions
) -> AnyArray:
    """Check the option ``start``, and pad it with rows of NaN to the first population's size."""
    if start is None:
        return np.full((rows, problem.dim), np.nan)
    xp = checks.arrays_for(start)
    points = xp.atleast_2d(checks.numbers("start", start))
    if points.shape[1:] != (problem.dim,) or len(points) > rows:
        raise InputError(
            f"start must be a point of {problem.dim} numbers, or up to {rows} such "
            f"rows, not shape {jnp.asarray(start).shape}"
        )

    def entry(row: int, column: int) -> str:
        return f"start has {problem.variable_names[column]} = {points[row, column]}, which"

    inside = (problem.lower <= points) & (points <= problem.upper)
    conditions.refuse(~inside, lambda *at: f"{entry(*at)} is outside its bounds")
    fractional = problem.integer & (points != xp.round(points))
    conditions.refuse(fractional, lambda *at: f"{entry(*at)} must be a whole number")
    for index, values in problem.choices.items():
        unlisted = ~xp.isin(points, values) & (np.arange(problem.dim) == index)
        conditions.refuse(unlisted, lambda *at: f"{entry(*at)} is not one of its choices")
    blank_rows = np.full((rows - len(points), problem.dim), np.nan)
    return xp.concatenate([as_places(problem.choices, points), blank_rows])


def initialisation(problem: Problem, given: AnyArray, lower: Array, upper: Array) -> Initialisation:
    """Clip the given points and the problem's ``start_box`` to the bounds of the search."""

    def clip(points: AnyArray) -> Array:
        # Points that are all NaN stay plain numbers, even if the bounds are traced.
        if not checks.is_traced(points) and np.isnan(points).all():
            return checks.arrays_for(points).asarray(points).astype(lower.dtype)
        return checks.arrays_for(points, lower).clip(points.astype(lower.dtype), lower, upper)

    low, high = lower, upper
    if problem.start_box:
        low, high = (clip(as_places(problem.choices, side)) for side in problem.start_box)
    return Initialisation(clip(given), low, high)


@programs.jit
def _first_population(key: Key, whole: Array, given: Array, lower: Array, upper: Array) -> Array:
    points = driver.first_population(random.fold_in(key, 0), given, lower, upper)
    return jnp.where(whole, jax.lax.round(points), points)


def first_points(key: Seed, start: Initialisation, problem: Problem) -> np.ndarray:
    """The points that run 0 evaluates first, as the user's functions receive them."""
    points = np.asarray(_first_population(key, whole_in_search(problem), *start))
    return chosen(choices_of(problem), points, np).astype(np.float64)
