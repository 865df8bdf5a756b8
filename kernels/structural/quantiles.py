"""The quantiles of the gamma and beta distributions, as functions of a standard normal z.

They are found in s, which is ln X for a gamma variable and ln(X / (1 - X)) for a beta one. Its
density is log-concave, so Newton's method is safe on the logarithm of a tail. Each tail is the
density over a continued fraction. JAX's own functions take several loops for that, and most of
the time of compiling a limit state.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxrel.kernels.lockstep import any_in_batch
from jaxrel.kernels.structural.tails import FURTHEST, log_cdf, log_density

_MOST_STEPS = 200
# About 9·√shape are needed near the median.
_MOST_TERMS = 10**6


class _ContinuedFraction(NamedTuple):
    """b₀ + a₁ / (b₁ + a₂ / ...), the density over the ``upper`` tail or else over the lower."""

    upper: Array
    first: Array
    terms: Callable[[Array], tuple[Array, Array]]  # aₖ and bₖ

    def value(self) -> Array:
        """By Lentz's method. Each element stops on its own, whatever it is batched with."""

        def extend(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            k, value, c, d, active = carry
            a, b = self.terms(k)
            c, d = b + a / c, 1 / (b + a * d)
            value = jnp.where(active, value * (c * d), value)
            return k + 1, value, c, d, active & (jnp.abs(c * d - 1) > 1e-15)

        def unfinished(carry: tuple[Array, ...]) -> Array:
            k, *_, active = carry
            return any_in_batch(active) & (k < _MOST_TERMS)

        first = self.first
        # An element that is NaN is inactive from the start.
        start: tuple[Array, ...] = (jnp.ones(()), first, first, 0 * first, first == first)
        _, value, _, _, active = lax.while_loop(unfinished, extend, start)
        return jnp.where(active, jnp.nan, value)


class _QuantileFunctions(NamedTuple):
    """What Newton's method needs of a family. Each function takes the shape parameters last."""

    log_pdf: Callable[..., Array]
    fraction: Callable[..., _ContinuedFraction]
    guess: Callable[..., tuple[Array, Array]]  # a first s and the mode, from z and ln Φ(-|z|)


def _tail_and_density(
    family: _QuantileFunctions, s: Array, z: Array, *shapes: Array
) -> tuple[Array, Array]:
    """The logarithms of the tail probability and the density at s. It is the upper tail if z > 0."""
    density, fraction = family.log_pdf(s, *shapes), family.fraction(s, *shapes)
    tail = density - jnp.log(fraction.value())
    return jnp.where(fraction.upper == (z > 0), tail, jnp.log(-jnp.expm1(tail))), density


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_tail(family: _QuantileFunctions, s: Array, z: Array, *shapes: Array) -> Array:
    return _tail_and_density(family, s, z, *shapes)[0]


def _shape_tangent(
    family: _QuantileFunctions,
    s: Array,
    z: Array,
    shapes: Sequence[Array],
    tangents: Sequence[Array | SymbolicZero],
) -> Array | float:
    """The tangent of `_log_tail` due to the shapes, by central differences: it has no closed form."""
    total: Array | float = 0.0
    for index, tangent in enumerate(tangents):
        if not isinstance(tangent, SymbolicZero):
            step = 1e-4 * jnp.minimum(shapes[index], jnp.sqrt(shapes[index]))
            moved = [*shapes]
            moved[index] = shapes[index] + jnp.stack([step, -step])
            above, below = _log_tail(family, *jnp.broadcast_arrays(s, z, *moved))
            total += (above - below) / (2 * step) * tangent
    return total


@functools.partial(_log_tail.defjvp, symbolic_zeros=True)
def _log_tail_jvp(
    family: _QuantileFunctions, primals: Sequence[Array], tangents: Sequence[Array | SymbolicZero]
) -> tuple[Array, Array]:
    s, z, *shapes = primals
    tail = _log_tail(family, *primals)
    tangent = jnp.zeros_like(tail) + _shape_tangent(family, s, z, shapes, tangents[2:])
    if not isinstance(tangents[0], SymbolicZero):
        tangent += (
            jnp.where(z > 0, -1, 1) * jnp.exp(family.log_pdf(s, *shapes) - tail) * tangents[0]
        )
    return tail, tangent


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _quantile(family: _QuantileFunctions, z: Array, *shapes: Array) -> Array:
    z = jnp.clip(z, -FURTHEST, FURTHEST)
    target = log_cdf(-jnp.abs(z))
    first, mode = family.guess(z, target, *shapes)
    # The density is a difference of terms that grow with the shapes, and so does its rounding.
    tolerance = 1e-8 + 2e-14 * sum(shapes)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        s, active, iteration = carry
        tail, density = _tail_and_density(family, s, z, *shapes)
        move = jnp.where(z > 0, 1, -1) * (tail - target) * jnp.exp(tail - density)
        longest = 1 + 2 * jnp.abs(s - mode)
        move = jnp.where(tail == -jnp.inf, (mode - s) / 4, jnp.clip(move, -longest, longest))
        return (
            jnp.where(active, s + move, s),
            active & (jnp.abs(tail - target) > tolerance),
            iteration + 1,
        )

    def unfinished(carry: tuple[Array, ...]) -> Array:
        _, active, iteration = carry
        return any_in_batch(active) & (iteration < _MOST_STEPS)

    start: tuple[Array, ...] = (first, first == first, jnp.int32(0))
    s, active, _ = lax.while_loop(unfinished, step, start)
    return jnp.where(active, jnp.nan, s)


@functools.partial(_quantile.defjvp, symbolic_zeros=True)
def _quantile_jvp(
    family: _QuantileFunctions, primals: Sequence[Array], tangents: Sequence[Array | SymbolicZero]
) -> tuple[Array, Array]:
    z, *shapes = primals
    s = _quantile(family, *primals)
    z = jnp.clip(z, -FURTHEST, FURTHEST)
    density = family.log_pdf(s, *shapes)
    tangent = jnp.zeros_like(s)
    if not isinstance(tangents[0], SymbolicZero):
        tangent += jnp.exp(log_density(z) - density) * tangents[0]
    if not all(isinstance(part, SymbolicZero) for part in tangents[1:]):
        rate = jnp.where(z > 0, 1, -1) * jnp.exp(log_cdf(jnp.where(z > 0, -z, z)) - density)
        tangent += rate * _shape_tangent(family, s, z, shapes, tangents[1:])
    return s, tangent


def _quantile_in_float64(family: _QuantileFunctions, z: Array, *shapes: Array) -> Array:
    arguments = jnp.broadcast_arrays(*(a.astype(jnp.float64) for a in (z, *shapes)))
    return _quantile(family, *arguments).astype(z.dtype)


def _gamma_log_pdf(s: Array, shape: Array) -> Array:
    return shape * s - jnp.exp(s) - lax.lgamma(shape)


def _gamma_fraction(s: Array, shape: Array) -> _ContinuedFraction:
    """Legendre's for the upper tail. For the lower one, Euler's form of the power series."""
    x = jnp.exp(s)
    upper = x > jnp.maximum(shape, 1)

    def terms(k: Array) -> tuple[Array, Array]:
        a = jnp.where(upper, k * (shape - k), -(shape + (k - 1)) * x)
        return a, x + jnp.where(upper, 2 * k + 1 - shape, shape + k)

    return _ContinuedFraction(upper, jnp.where(upper, x + 1 - shape, shape), terms)


def _gamma_guess(z: Array, tail: Array, shape: Array) -> tuple[Array, Array]:
    """Wilson and Hilferty's approximation, or the lower tail's leading term."""
    cube_root = jnp.maximum(1 - 1 / (9 * shape) + z / (3 * jnp.sqrt(shape)), 0)
    below = jnp.where(z > 0, jnp.log1p(-jnp.exp(tail)), tail)
    leading = (below + lax.lgamma(shape) + jnp.log(shape)) / shape
    ceiling = shape + jnp.abs(z) * jnp.sqrt(shape) + z * z / 2
    usual = jnp.log(jnp.minimum(shape * cube_root**3, ceiling))
    return jnp.maximum(usual, leading), jnp.log(shape)


def _beta_log_pdf(s: Array, a: Array, b: Array) -> Array:
    of_a, of_b, of_both = lax.lgamma(jnp.stack([a, b, a + b]))
    return -a * jax.nn.softplus(-s) - b * jax.nn.softplus(s) - (of_a + of_b - of_both)


def _beta_fraction(s: Array, a: Array, b: Array) -> _ContinuedFraction:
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

    return _ContinuedFraction(upper, a * lead / (a + 1), terms)


def _beta_guess(z: Array, tail: Array, a: Array, b: Array) -> tuple[Array, Array]:
    return jnp.log(a / b) + z * jnp.sqrt(1 / a + 1 / b), jnp.log(a / b)


def log_gamma(z: Array, shape: Array) -> Array:
    """ln X, for the X of a gamma distribution that has Φ(z) below it."""
    return _quantile_in_float64(
        _QuantileFunctions(_gamma_log_pdf, _gamma_fraction, _gamma_guess), z, shape
    )


def logit_beta(z: Array, a: Array, b: Array) -> Array:
    """ln(X / (1 - X)), for the X of a beta distribution that has Φ(z) below it."""
    return _quantile_in_float64(
        _QuantileFunctions(_beta_log_pdf, _beta_fraction, _beta_guess), z, a, b
    )


def log_beta_tail(s: Array, a: Array, b: Array) -> Array:
    """ln of the probability beyond s = ln(X / (1 - X)): above it if s > 0, and otherwise below it."""
    family = _QuantileFunctions(_beta_log_pdf, _beta_fraction, _beta_guess)
    return _log_tail(family, *jnp.broadcast_arrays(s, lax.stop_gradient(s), a, b))
