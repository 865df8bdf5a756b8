"""The quantiles of the gamma and beta distributions, as functions of a standard normal z.

They are found in s, which is ln X for a gamma variable and ln(X / (1 - X)) for a beta one. Its
density is log-concave, so Newton's method is safe on the logarithm of a tail. Each tail is the
density over a continued fraction. JAX's own functions take several loops for that, and most of
the time of compiling a limit state.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxrel.kernels.lockstep import any_in_batch
from jaxrel.kernels.structural.tails import FURTHEST, log_cdf, log_density

_MOST_STEPS = 200
# About 9·√shape are needed near the median.
_MOST_TERMS = 10**6


class _Fraction(NamedTuple):
    """b₀ + a₁ / (b₁ + a₂ / ...), the density over the ``upper`` tail or else over the lower."""

    upper: Array
    first: Array
    terms: Callable[[Array], tuple[Array, Array]]  # aₖ and bₖ

    def value(self) -> Array:
        """By Lentz's method. Each element stops on its own, whatever it is batched with."""

        def extend(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            k, value, c, d, going = carry
            a, b = self.terms(k)
            c, d = b + a / c, 1 / (b + a * d)
            value = jnp.where(going, value * (c * d), value)
            return k + 1, value, c, d, going & (jnp.abs(c * d - 1) > 1e-15)

        first = self.first
        start: tuple[Array, ...] = (jnp.ones(()), first, first, 0 * first, first == first)
        _, value, _, _, going = lax.while_loop(
            lambda c: any_in_batch(c[-1]) & (c[0] < _MOST_TERMS), extend, start
        )
        return jnp.where(going, jnp.nan, value)


class _Law(NamedTuple):
    """Each takes the shapes last. ``guess(z, ln Φ(-|z|))`` gives a first s and the mode."""

    log_pdf: Callable[..., Array]
    fraction: Callable[..., _Fraction]
    guess: Callable[..., tuple[Array, Array]]


def _tail_and_density(law: _Law, s: Array, z: Array, *shapes: Array) -> tuple[Array, Array]:
    """In logarithms. The tail is the one on the side of z."""
    density, fraction = law.log_pdf(s, *shapes), law.fraction(s, *shapes)
    tail = density - jnp.log(fraction.value())
    return jnp.where(fraction.upper == (z > 0), tail, jnp.log(-jnp.expm1(tail))), density


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_tail(law: _Law, s: Array, z: Array, *shapes: Array) -> Array:
    return _tail_and_density(law, s, z, *shapes)[0]


def _by_shapes(law: _Law, s: Array, z: Array, shapes: Any, changes: Any) -> Any:
    """The change of `_log_tail`, by differences, as it has no closed form."""
    total: Any = 0.0
    for index, change in enumerate(changes):
        if not isinstance(change, SymbolicZero):
            step = 1e-4 * jnp.minimum(shapes[index], jnp.sqrt(shapes[index]))
            moved = [*shapes]
            moved[index] = shapes[index] + jnp.stack([step, -step])
            above, below = _log_tail(law, *jnp.broadcast_arrays(s, z, *moved))
            total += (above - below) / (2 * step) * change
    return total


@functools.partial(_log_tail.defjvp, symbolic_zeros=True)
def _tail_change(law: _Law, primals: Any, changes: Any) -> tuple[Array, Array]:
    (s, z, *shapes), tail = primals, _log_tail(law, *primals)
    change = jnp.zeros_like(tail) + _by_shapes(law, s, z, shapes, changes[2:])
    if not isinstance(changes[0], SymbolicZero):
        change += jnp.where(z > 0, -1, 1) * jnp.exp(law.log_pdf(s, *shapes) - tail) * changes[0]
    return tail, change


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _quantile(law: _Law, z: Array, *shapes: Array) -> Array:
    z = jnp.clip(z, -FURTHEST, FURTHEST)
    target = log_cdf(-jnp.abs(z))
    first, mode = law.guess(z, target, *shapes)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        s, going, turn = carry
        tail, density = _tail_and_density(law, s, z, *shapes)
        move = jnp.where(z > 0, 1, -1) * (tail - target) * jnp.exp(tail - density)
        room = 1 + 2 * jnp.abs(s - mode)
        move = jnp.where(tail == -jnp.inf, (mode - s) / 4, jnp.clip(move, -room, room))
        return jnp.where(going, s + move, s), going & (jnp.abs(tail - target) > 1e-8), turn + 1

    start: tuple[Array, ...] = (first, first == first, jnp.int32(0))
    s, going, _ = lax.while_loop(lambda c: any_in_batch(c[1]) & (c[2] < _MOST_STEPS), step, start)
    return jnp.where(going, jnp.nan, s)


@functools.partial(_quantile.defjvp, symbolic_zeros=True)
def _quantile_change(law: _Law, primals: Any, changes: Any) -> tuple[Array, Array]:
    (z, *shapes), s = primals, _quantile(law, *primals)
    z = jnp.clip(z, -FURTHEST, FURTHEST)
    density, change = law.log_pdf(s, *shapes), jnp.zeros_like(s)
    if not isinstance(changes[0], SymbolicZero):
        change += jnp.exp(log_density(z) - density) * changes[0]
    if not all(isinstance(part, SymbolicZero) for part in changes[1:]):
        rate = jnp.where(z > 0, 1, -1) * jnp.exp(log_cdf(jnp.where(z > 0, -z, z)) - density)
        change += rate * _by_shapes(law, s, z, shapes, changes[1:])
    return s, change


def _in_doubles(law: _Law, z: Array, *shapes: Array) -> Array:
    arguments = jnp.broadcast_arrays(*(a.astype(jnp.float64) for a in (z, *shapes)))
    return _quantile(law, *arguments).astype(z.dtype)


def _gamma_density(s: Array, shape: Array) -> Array:
    return shape * s - jnp.exp(s) - lax.lgamma(shape)


def _gamma_fraction(s: Array, shape: Array) -> _Fraction:
    """Legendre's for the upper tail. For the lower one, Euler's form of the power series."""
    x = jnp.exp(s)
    upper = x > jnp.maximum(shape, 1)

    def terms(k: Array) -> tuple[Array, Array]:
        a = jnp.where(upper, k * (shape - k), -(shape + (k - 1)) * x)
        return a, x + jnp.where(upper, 2 * k + 1 - shape, shape + k)

    return _Fraction(upper, jnp.where(upper, x + 1 - shape, shape), terms)


def _gamma_guess(z: Array, tail: Array, shape: Array) -> tuple[Array, Array]:
    """Wilson and Hilferty's approximation, or the lower tail's leading term."""
    cube_root = jnp.maximum(1 - 1 / (9 * shape) + z / (3 * jnp.sqrt(shape)), 0)
    below = jnp.where(z > 0, jnp.log1p(-jnp.exp(tail)), tail)
    leading = (below + lax.lgamma(shape) + jnp.log(shape)) / shape
    ceiling = shape + jnp.abs(z) * jnp.sqrt(shape) + z * z / 2
    usual = jnp.log(jnp.minimum(shape * cube_root**3, ceiling))
    return jnp.maximum(usual, leading), jnp.log(shape)


def _beta_density(s: Array, a: Array, b: Array) -> Array:
    of_a, of_b, of_both = lax.lgamma(jnp.stack([a, b, a + b]))
    return -a * jax.nn.softplus(-s) - b * jax.nn.softplus(s) - (of_a + of_b - of_both)


def _beta_fraction(s: Array, a: Array, b: Array) -> _Fraction:
    """DiDonato and Morris's. The upper tail is the lower one of the mirrored variable."""
    upper = s > jnp.log((a + 1) / (b + 1))
    s, a, b = jnp.where(upper, -s, s), jnp.where(upper, b, a), jnp.where(upper, a, b)
    x = jax.nn.sigmoid(s)
    lead = a * jax.nn.sigmoid(-s) - b * x + 1

    def terms(k: Array) -> tuple[Array, Array]:
        width = a + (2 * k - 1)
        part = k * (b - k) * x / width
        above = (a + (k - 1)) * (a + b + (k - 1)) * part * x / width
        return above, k + part + (a + k) * (lead + k * (2 - x)) / (width + 2)

    return _Fraction(upper, a * lead / (a + 1), terms)


def _beta_guess(z: Array, tail: Array, a: Array, b: Array) -> tuple[Array, Array]:
    return jnp.log(a / b) + z * jnp.sqrt(1 / a + 1 / b), jnp.log(a / b)


def log_gamma(z: Array, shape: Array) -> Array:
    """ln X, for the X of a gamma distribution that has Φ(z) below it."""
    return _in_doubles(_Law(_gamma_density, _gamma_fraction, _gamma_guess), z, shape)


def logit_beta(z: Array, a: Array, b: Array) -> Array:
    """ln(X / (1 - X)), for the X of a beta distribution that has Φ(z) below it."""
    return _in_doubles(_Law(_beta_density, _beta_fraction, _beta_guess), z, a, b)
