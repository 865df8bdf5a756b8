"""The values and the Jacobian of a function of the design: automatic, or else by differences."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler import programs
from jaxrel.kernels.compiler.machine import chosen_devices
from jaxrel.problems.problem import Problem
from jaxrel.problems.tracing import FORWARD_LIMIT, ProblemFunction, trace


@dataclasses.dataclass(frozen=True)
class _ValuesAndJacobian:
    mode: str

    def __call__(self, function: ProblemFunction, x: Array) -> Array:
        def twice(x: Array) -> tuple[Array, Array]:
            values = function(x, jnp.zeros((), jnp.uint64), jnp.array(True))
            return values, values

        transform = jax.jacfwd if self.mode == "forward" else jax.jacrev
        jacobian, values = transform(twice, has_aux=True)(x)
        return jnp.column_stack([values, jacobian])


def compile_jacobian(
    role: str, function: Callable[[Array], object], dim: int
) -> Callable[[np.ndarray], np.ndarray] | None:
    """A program with a row for each value of ``function``: the value, and then its gradient.

    None if JAX cannot trace or differentiate it. A true fault in it shows when it is called plainly.
    """
    try:
        traced = trace(role, function, dim, np.float64, size=None)
    except InputError:
        return None
    modes = ("forward", "reverse") if dim <= FORWARD_LIMIT else ("reverse", "forward")
    if traced.traced_function.calls_python or traced.traced_function.boxes:
        return None
    if (mode := next(filter(traced.traced_function.differentiates, modes), None)) is None:
        return None
    device = chosen_devices()[0]
    program = programs.compile_for(
        [device], _ValuesAndJacobian(mode), traced, np.zeros(dim), effort="brief"
    ).on(device)
    return lambda x: np.asarray(program(traced, x))


def typical_sizes(problem: Problem, d: np.ndarray) -> np.ndarray:
    """The length over which each design variable is taken to matter, near d."""
    width = problem.upper - problem.lower
    near_zero = np.where(problem.lower * problem.upper > 0, 0, 0.01 * width)
    return np.minimum(np.maximum(np.abs(d), near_zero), width)


def design_differences(
    function: Callable[[np.ndarray], np.ndarray],
    problem: Problem,
    d: np.ndarray,
    free: np.ndarray,
    step: float,
    central: bool,
) -> np.ndarray:
    """The Jacobian in the ``free`` variables. No point leaves the bounds."""
    columns = []
    for k, size in zip(np.flatnonzero(free), typical_sizes(problem, d)[free], strict=True):
        ahead, behind = d.copy(), d.copy()
        ahead[k] = min(d[k] + step * size, problem.upper[k])
        if central or ahead[k] < d[k] + step * size:
            behind[k] = max(d[k] - step * size, problem.lower[k])
        columns.append((function(ahead) - function(behind)) / (ahead[k] - behind[k]))
    return np.column_stack(columns)
