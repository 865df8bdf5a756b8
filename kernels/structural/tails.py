"""The normal distribution's tails in logarithms, and the quantiles that have no closed form."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy import special

from jaxrel.kernels import vecmath

# Φ(-37) is near the smallest double, so no design point is sought further out.
FURTHEST = 37.0
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def cdf(z: Array) -> Array:
    """Φ(z), to full relative precision in the lower tail."""
    return 0.5 * lax.erfc(-math.sqrt(0.5) * z)


def log_density(z: Array) -> Array:
    return -0.5 * z * z - _LOG_ROOT_TWO_PI


def _far(z: Array) -> float:
    """Where Φ(-z) is about to underflow."""
    return 35.0 if z.dtype == jnp.float64 else 12.0


@jax.custom_jvp
def log_cdf(z: Array) -> Array:
    """ln Φ(z), to full relative precision in both tails, which JAX's own lacks near z = 7."""
    tail, w = vecmath.once(cdf(-jnp.abs(z))), 1 / (z * z)
    series = 1 - w * (1 - 3 * w * (1 - 5 * w * (1 - 7 * w * (1 - 9 * w))))
    far, near = z < -_far(z), 1 - tail
    logarithm = vecmath.log(jnp.where(far, -series / z, jnp.where(z < 0, tail, near)))
    # What rounding took from 1 - tail is put back, which makes this ln(1 - tail) exactly.
    lost = jnp.where(z < 0, 0, (vecmath.once(near) - 1 + tail) / near)
    return logarithm + jnp.where(far, log_density(z), -lost)


log_cdf.defjvps(lambda dz, value, z: jnp.exp(log_density(z) - value) * dz)


def log_log_cdf(z: Array) -> Array:
    """ln(-ln Φ(z)). Far up, -ln Φ(z) is Φ(-z) and would underflow."""
    far = z > _far(z)
    inner = log_cdf(jnp.where(far, -z, z))
    return jnp.where(far, inner, vecmath.log(jnp.where(far, 1, -inner)))


def solve_monotone(function: Callable[[Array], Array], guess: Array, *box: float) -> Array:
    """The elementwise root of an increasing ``function`` within a box, or NaN. Differentiable."""

    def solve(residual: Callable[[Array], Array], x: Array) -> Array:
        def step(_: Any, carry: tuple[Array, ...]) -> tuple[Array, ...]:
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


def _quantile(
    log_tail: Callable[..., Array], log_pdf: Callable[..., Array], guess: Callable[..., Any]
) -> Callable[..., Array]:
    """Build s(z, *shapes) for a log-concave density, on whose log tails Newton's method is safe.

    ``log_tail(s, upper, *shapes)`` is the logarithm of one tail. ``guess`` gives a first s and
    the mode.
    """

    @jax.custom_jvp
    def quantile(z: Array, *shapes: Array) -> Array:
        z = jnp.clip(z, -FURTHEST, FURTHEST)
        target, (first, mode) = log_cdf(-jnp.abs(z)), guess(z, *shapes)

        def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            s, going, turn = carry
            tail = log_tail(s, z > 0, *shapes)
            move = jnp.where(z > 0, 1, -1) * (tail - target) * jnp.exp(tail - log_pdf(s, *shapes))
            room = 1 + 2 * jnp.abs(s - mode)
            move = jnp.where(tail == -jnp.inf, (mode - s) / 4, jnp.clip(move, -room, room))
            return jnp.where(going, s + move, s), going & (jnp.abs(tail - target) > 1e-8), turn + 1

        start: tuple[Array, ...] = (first, jnp.ones(first.shape, bool), jnp.int32(0))
        s, going, _ = lax.while_loop(lambda c: c[1].any() & (c[2] < 200), step, start)
        return jnp.where(going, jnp.nan, s)

    @functools.partial(quantile.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        (z, *shapes), s = primals, quantile(*primals)
        z = jnp.clip(z, -FURTHEST, FURTHEST)
        density, change = log_pdf(s, *shapes), jnp.zeros_like(s)
        if not isinstance(tangents[0], SymbolicZero):
            change += jnp.exp(log_density(z) - density) * tangents[0]
        for index, tangent in enumerate(tangents[1:]):
            if isinstance(tangent, SymbolicZero):
                continue
            # JAX has no derivative of the incomplete beta function in its shapes.
            step = 1e-4 * jnp.minimum(shapes[index], jnp.sqrt(shapes[index]))
            moved = [*shapes]
            moved[index] = shapes[index] + jnp.stack([step, -step])
            above, below = log_tail(s, z > 0, *moved)
            rate = (above - below) / (2 * step) * jnp.exp(log_cdf(-jnp.abs(z)) - density)
            change += jnp.where(z > 0, rate, -rate) * tangent
        return s, change

    def in_doubles(z: Array, *shapes: Array) -> Array:
        arguments = jnp.broadcast_arrays(*(a.astype(jnp.float64) for a in (z, *shapes)))
        return quantile(*arguments).astype(z.dtype)

    return in_doubles


def _gamma_tail(s: Array, upper: Array, shape: Array) -> Array:
    x, leading = jnp.exp(s), shape * s - lax.lgamma(shape + 1)
    low = jnp.where(s < -40, leading, jnp.log(special.gammainc(shape, jnp.where(upper, 0, x))))
    high = jnp.where(s < -40, -jnp.expm1(leading), special.gammaincc(shape, jnp.where(upper, x, 0)))
    return jnp.where(upper, jnp.log(high), low)


def _gamma_guess(z: Array, shape: Array) -> tuple[Array, Array]:
    """Wilson and Hilferty's approximation, or the lower tail's leading term."""
    cube_root = jnp.maximum(1 - 1 / (9 * shape) + z / (3 * jnp.sqrt(shape)), 0)
    leading = (log_cdf(z) + lax.lgamma(shape + 1)) / shape
    ceiling = shape + jnp.abs(z) * jnp.sqrt(shape) + z * z / 2
    usual = jnp.log(jnp.minimum(shape * cube_root**3, ceiling))
    return jnp.maximum(usual, leading), jnp.log(shape)


def _beta_tail(s: Array, upper: Array, a: Array, b: Array) -> Array:
    # Work from the nearer end of (0, 1), whose distance from x has not been rounded away.
    a, b, own = jnp.where(s > 0, b, a), jnp.where(s > 0, a, b), upper == (s > 0)
    x, leading = jax.nn.sigmoid(-jnp.abs(s)), -a * jnp.abs(s) - jnp.log(a) - _log_beta(a, b)
    direct = own | (x < (a + 1) / (a + b + 2))
    tail = special.betainc(*(jnp.where(direct, p, q) for p, q in ((a, b), (b, a), (x, 1 - x))))
    tail = jnp.where(jnp.abs(s) > 60, leading, jnp.log(tail))
    return jnp.where(own | ~direct, tail, jnp.log(-jnp.expm1(tail)))


def _log_beta(a: Array, b: Array) -> Array:
    return lax.lgamma(a) + lax.lgamma(b) - lax.lgamma(a + b)


def _beta_density(s: Array, a: Array, b: Array) -> Array:
    return -a * jax.nn.softplus(-s) - b * jax.nn.softplus(s) - _log_beta(a, b)


def _beta_guess(z: Array, a: Array, b: Array) -> tuple[Array, Array]:
    return jnp.log(a / b) + z * jnp.sqrt(1 / a + 1 / b), jnp.log(a / b)


# ln X for X of a gamma distribution, and ln(X / (1 - X)) for X of a beta distribution.
log_gamma_quantile = _quantile(
    _gamma_tail, lambda s, shape: shape * s - jnp.exp(s) - lax.lgamma(shape), _gamma_guess
)
logit_beta_quantile = _quantile(_beta_tail, _beta_density, _beta_guess)
