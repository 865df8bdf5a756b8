"""Shift and mirror a problem, to expose a method that favours the origin or the diagonal."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel.kernels import random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import default_config
from jaxrel.kernels.types import Seed
from jaxrel.problems.problem import Problem

_FURTHEST = 0.4  # in widths of the box


def _moved(
    function: Partial, signs: Array, origin: Array, box: Array, y: Array, *key: Array
) -> Array:
    """The function at the point that y stands for. Stored studies hold this function's name."""
    x = signs * jnp.asarray(y) + origin
    # Rounding may step over a bound. The clip undoes that, and must not zero the gradient there.
    inside = jax.lax.stop_gradient(jnp.clip(x, box[0], box[1]))
    return function(inside + (x - jax.lax.stop_gradient(x)), *key)


def require_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"shifted takes a jaxrel.Problem, not {problem!r}")
    return problem


@default_config()
def shifted(problem: Problem, seed: Seed = 0) -> Problem:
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
    if require_problem(problem).choices:
        raise InputError(
            "a problem with choices cannot be shifted, as rounding would move its values"
        )
    generator = np.random.default_rng(int(random.key(seed)))
    lower, upper = problem.lower, problem.upper
    width = upper - lower
    signs = generator.permutation(np.resize([-1.0, 1.0], problem.dim))
    middle = (lower + upper) / 2
    origin = middle - signs * (middle + _FURTHEST * width * generator.uniform(-1, 1, problem.dim))
    origin = np.where(problem.integer, np.round(origin), origin)

    def shift_box(box: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        low, high = box if problem.centred else np.sort(signs * (np.array(box) - origin), axis=0)
        return low, high

    box = np.array([[-np.inf], [np.inf]] if problem.centred else [lower, upper])

    def shift_function(function: Callable[..., object]) -> Partial:
        inner = function if isinstance(function, Partial) else Partial(function)
        return Partial(_moved, inner, signs, origin, box)

    label = seed if isinstance(seed, int | np.integer) else int(random.key(seed))
    return Problem(
        shift_function(problem.objective),
        *shift_box((lower, upper)),
        None if problem.constraints is None else shift_function(problem.constraints),
        problem.integer,
        problem.maximize,
        equalities=None if problem.equalities is None else shift_function(problem.equalities),
        equality_tolerance=problem.equality_tolerance,
        noisy=problem.noisy,
        start_box=None if problem.start_box is None else shift_box(problem.start_box),
        name=f"{problem.name} shifted by seed {label}".strip(),
        variable_names=[f"{name}'" for name in problem.variable_names],
        constraint_names=problem.constraint_names,
        best_known=problem.best_known,
        source=problem.source,
        constraints_first=problem.constraints_first,
        objectives=problem.objectives,
        objective_names=problem.objective_names,
        reference_point=problem.reference_point,
        known_front=problem.known_front,
    )
