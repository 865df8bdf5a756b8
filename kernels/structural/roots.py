"""The root of an increasing function within a bracket, in as few steps as it needs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels.lockstep import any_in_batch

_MOST_STEPS = 200
_ROUNDING = 4e-16


def solve_bracketed(
    function: Callable[[Array], Array], low: Array, high: Array, start: Array, halvings: int = 0
) -> Array:
    """Where an elementwise increasing ``function`` crosses 0, or jumps over it. Differentiable.

    It is Newton's method, with bisection for the first ``halvings`` steps, and then wherever a step
    would leave the bracket or gains too little. Each element stops on its own.
    """

    def solve(residual: Callable[[Array], Array], start: Array) -> Array:
        def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x, low, high, last, before_last, active, count = carry
            value, slope = jax.jvp(residual, (x,), (jnp.ones_like(x),))
            low, high = jnp.where(value < 0, x, low), jnp.where(value > 0, x, high)
            newton = x - value / slope
            usable = (low <= newton) & (newton <= high) & (slope < jnp.inf) & (count >= halvings)
            usable &= 2 * jnp.abs(newton - x) <= before_last
            ahead = jnp.where(value == 0, x, jnp.where(usable, newton, (low + high) / 2))
            ahead = jnp.where(jnp.isnan(value), jnp.nan, ahead)
            move = jnp.abs(ahead - x)
            # After a Newton step, the error is of the order of that step's square.
            unsettled = move > jnp.where(usable, 1e-10, _ROUNDING * (1 + jnp.abs(x)))
            return jnp.where(active, ahead, x), low, high, move, last, active & unsettled, count + 1

        def unfinished(carry: tuple[Array, ...]) -> Array:
            *_, active, count = carry
            return any_in_batch(active) & (count < _MOST_STEPS)

        far = jnp.full_like(start, jnp.inf)
        first: tuple[Array, ...] = (start, low, high, far, far, start == start, jnp.int32(0))
        x, *_, active, _ = lax.while_loop(unfinished, step, first)
        return jnp.where(active, jnp.nan, x)

    low, high, start = lax.stop_gradient(jnp.broadcast_arrays(low, high, start))
    return lax.custom_root(function, start, solve, lambda slope, y: y / slope(jnp.ones_like(y)))
