"""The normal distribution's tails in logarithms, and the roots of monotone functions."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels import vecmath

# Φ(-37) is near the smallest double, so no design point is sought further out.
FURTHEST = 37.0
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def cdf(z: Array) -> Array:
    """Φ(z), to full relative precision in the lower tail."""
    return 0.5 * lax.erfc(-math.sqrt(0.5) * z)


def log_density(z: Array) -> Array:
    return -0.5 * z * z - _LOG_ROOT_TWO_PI


def _underflow_point(z: Array) -> float:
    """Where Φ(-z) is about to underflow."""
    return 35.0 if z.dtype == jnp.float64 else 12.0


@jax.custom_jvp
def log_cdf(z: Array) -> Array:
    """ln Φ(z), to full relative precision in both tails, which JAX's own lacks near z = 7."""
    tail, w = vecmath.once(cdf(-jnp.abs(z))), 1 / (z * z)
    series = 1 - w * (1 - 3 * w * (1 - 5 * w * (1 - 7 * w * (1 - 9 * w))))
    far = z < -_underflow_point(z)
    argument = jnp.where(far, -series / z, jnp.where(z < 0, tail, 1 - tail))
    # What rounding took from 1 - tail is put back, which makes this ln(1 - tail) exactly. It is read
    # from the result of `where`, as a compiler would simplify (1 - tail) - 1 + tail to 0.
    lost = jnp.where(z < 0, 0, (argument - 1 + tail) / argument)
    return vecmath.log(argument) + jnp.where(far, log_density(z), -lost)


log_cdf.defjvps(lambda dz, value, z: jnp.exp(log_density(z) - value) * dz)


def log_log_cdf(z: Array) -> Array:
    """ln(-ln Φ(z)). Far up, -ln Φ(z) is Φ(-z) and would underflow."""
    far = z > _underflow_point(z)
    inner = log_cdf(jnp.where(far, -z, z))
    return jnp.where(far, inner, vecmath.log(jnp.where(far, 1, -inner)))


def solve_monotone(function: Callable[[Array], Array], guess: Array, *box: float) -> Array:
    """The elementwise root of an increasing ``function`` within a box, or NaN. Differentiable."""

    def solve(residual: Callable[[Array], Array], x: Array) -> Array:
        def step(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x, low, high, _ = carry
            value, slope = jax.jvp(residual, (x,), (jnp.ones_like(x),))
            low, high = jnp.where(value < 0, x, low), jnp.where(value > 0, x, high)
            newton = x - value / slope
            inside = (low <= newton) & (newton <= high)
            return jnp.where(inside, newton, (low + high) / 2), low, high, value

        low, high = (jnp.full_like(x, side) for side in box)
        x, _, _, value = lax.fori_loop(0, 40, step, (jnp.clip(x, low, high), low, high, x))
        return jnp.where(jnp.abs(value) < 1e-9, x, jnp.nan)

    return lax.custom_root(function, guess, solve, lambda slope, y: y / slope(jnp.ones_like(y)))
