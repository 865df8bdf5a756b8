"""Shift and mirror a problem, to expose a method that favours the origin or the diagonal."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel.kernels import random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import default_config
from jaxrel.problems.problem import Problem

_FURTHEST = 0.4  # in widths of the box


def _moved(function: Partial, signs: Array, origin: Array, box: Array, y: Array, *key: Any) -> Any:
    x = signs * jnp.asarray(y) + origin
    # Rounding may step over a bound. The clip undoes that, and must not flatten the slope there.
    inside = jax.lax.stop_gradient(jnp.clip(x, box[0], box[1]))
    return function(inside + (x - jax.lax.stop_gradient(x)), *key)


@default_config()
def shifted(problem: Problem, seed: Any = 0) -> Problem:
    """Return ``problem`` with a random half of its axes mirrored, and each axis shifted.

    A shift is up to 0.4 of the box's width. The best value stays the same. A ``centred`` problem
    keeps its box, and its optimum moves inside it. Any other takes its box along, so that its
    functions are still called only within their own bounds.

    Examples:
        >>> import jaxrel
        >>> sphere = jaxrel.problems.shifted(jaxrel.problems.get("classic/f1", dim=2), seed=1)
        >>> bool(sphere.objective(sphere.lower * 0) > 0), sphere.best_known
        (True, 0.0)
    """
    if not isinstance(problem, Problem):
        raise InputError(f"shifted takes a jaxrel.Problem, not {problem!r}")
    if problem.choices:
        raise InputError(
            "a problem with choices cannot be shifted, as rounding would move its values"
        )
    generator = np.random.default_rng(int(random.key(seed)))
    lower, upper, width = problem.lower, problem.upper, problem.upper - problem.lower
    signs = generator.permutation(np.resize([-1.0, 1.0], problem.dim))
    middle = (lower + upper) / 2
    origin = middle - signs * (middle + _FURTHEST * width * generator.uniform(-1, 1, problem.dim))
    origin = np.where(problem.integer, np.round(origin), origin)

    def carried(box: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        low, high = box if problem.centred else np.sort(signs * (np.array(box) - origin), axis=0)
        return low, high

    box = np.array([[-np.inf], [np.inf]] if problem.centred else [lower, upper])

    def moved(function: Callable[..., Any] | None) -> Any:
        inner = function if function is None or isinstance(function, Partial) else Partial(function)
        return inner and Partial(_moved, inner, signs, origin, box)

    label = seed if isinstance(seed, int | np.integer) else int(random.key(seed))
    return Problem(
        moved(problem.objective),
        *carried((lower, upper)),
        moved(problem.constraints),
        problem.integer,
        problem.maximize,
        equalities=moved(problem.equalities),
        equality_tolerance=problem.equality_tolerance,
        noisy=problem.noisy,
        start_box=problem.start_box and carried(problem.start_box),
        name=f"{problem.name} shifted by seed {label}".strip(),
        variable_names=[f"{name}'" for name in problem.variable_names],
        constraint_names=problem.constraint_names,
        best_known=problem.best_known,
        source=problem.source,
        constraints_first=problem.constraints_first,
    )
