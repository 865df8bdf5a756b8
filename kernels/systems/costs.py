"""What it costs to have a component of reliability p, and which p a sum of money buys.

Every function is elementwise, in p and in its parameters. Stored studies recognise a problem by the
names of the costs and their inverses, so those must stay.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels import vecmath
from jaxrel.kernels.types import AnyArray


def _pow(base: Array, exponent: Array) -> Array:
    return vecmath.exp(exponent * vecmath.log(base))


def power(p: Array, K: Array, a: Array) -> Array:
    return K * _pow(p, a)


def power_inverse(cost: Array, K: Array, a: Array) -> Array:
    return _pow(cost / K, 1 / a)


def trigonometric(p: Array, K: Array, m: Array) -> Array:
    return K * _pow(vecmath.sinpi_near_zero(p / 2) / vecmath.sinpi_near_zero((1 - p) / 2), m)


def trigonometric_inverse(cost: Array, K: Array, m: Array) -> Array:
    return 2 / math.pi * jnp.arctan(_pow(cost / K, 1 / m))


def steepening_trigonometric(p: Array, K: Array, x: Array) -> Array:
    return trigonometric(p, K, 1 + _pow(p, x))


def exponential(p: Array, c_b: Array, f: Array, r_min: Array, r_max: Array) -> Array:
    return c_b * vecmath.exp((1 - f) * (p - r_min) / (r_max - p))


def exponential_inverse(cost: Array, c_b: Array, f: Array, r_min: Array, r_max: Array) -> Array:
    return r_max - (r_max - r_min) / (1 + vecmath.log(cost / c_b) / (1 - f))


def invert_by_bisection(
    function: Callable[[AnyArray], Array], cost: Array, low: AnyArray, high: AnyArray
) -> Array:
    """The largest p between ``low`` and ``high`` at which a rising function is within ``cost``."""

    def halve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        known, step = carry
        return jnp.where(function(known + step) <= cost, known + step, known), step / 2

    found, _ = lax.fori_loop(0, jnp.finfo(low.dtype).nmant - 2, halve, (low, (high - low) / 2))
    return jnp.where(function(high) <= cost, high, found)
