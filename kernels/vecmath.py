"""Elementary functions written as polynomials, which the CPU compiler can vectorise.

XLA calls the C library one number at a time for several float64 functions. These replacements
are accurate to a few units in the last place and have exact derivative rules.
``bench/kernels.py`` measures each against its ``jax.numpy`` counterpart.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Taylor series of sin(πr)/r in r², exact to rounding for |r| <= 1/2.
_SINPI = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]
# Series of 2·artanh(s)/s in s², exact to rounding for |s| <= 3 - 2√2.
_ARTANH = [2 / (2 * k + 1) for k in range(10)]


@jax.custom_jvp
def _stored_as_integers(x: Array) -> Array:
    # The change of type keeps a consumer from working in place, which JAX 0.10 does not vectorise.
    words = lax.bitcast_convert_type(x, jnp.dtype(f"uint{8 * x.dtype.itemsize}"))
    return lax.bitcast_convert_type(lax.optimization_barrier(words), x.dtype)


_stored_as_integers.defjvps(lambda dx, _, x: lax.optimization_barrier(dx))


def once(arrays: Any) -> Any:
    """Have ``arrays`` computed once and stored. XLA would redo the work inside each consumer."""

    def stored(x: Array) -> Array:
        real = jnp.ndim(x) > 0 and jnp.issubdtype(x.dtype, jnp.floating)
        return _stored_as_integers(x) if real else lax.optimization_barrier(x)

    return jax.tree.map(stored, arrays)


def where(condition: Array, chosen: Any, other: Any) -> Array:
    """``jnp.where``, but ``vmap`` leaves the batch axis in place though a choice is a constant.

    Points are batched along the last axis. Moved to the front, they would no longer vectorise.
    """
    zero = jnp.asarray(condition & False, jnp.result_type(chosen, other))
    chosen, other = (zero + c if isinstance(c, int | float) else c for c in (chosen, other))
    return jnp.where(condition, chosen, other)


def clip(x: Array, lower: Any, upper: Any) -> Array:
    """``jnp.clip`` for bounds that are not NaN, which takes a fifth of the instructions."""
    x = where(x < lower, lower, x)
    return where(x > upper, upper, x)


def _horner(coefficients: Sequence[float], x: Array) -> Array:
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _reduced(x: Array) -> Array:
    # The compiler may fuse a product that made x into the subtraction, unrounded. For a huge x the
    # difference is then far from 0, and the clip keeps the polynomial in range.
    return clip(x - 2 * lax.round(0.5 * x, lax.RoundingMethod.TO_NEAREST_EVEN), -1, 1)


def sinpi_near_zero(r: Array) -> Array:
    """Return sin(πr) for |r| <= ½."""
    return r * _horner(_SINPI, r * r)


@jax.custom_jvp
def sinpi(x: Array) -> Array:
    """Return sin(πx). The argument is reduced exactly, however large."""
    r = _reduced(x)
    return sinpi_near_zero(clip(r, -1 - r, 1 - r))


@jax.custom_jvp
def cospi(x: Array) -> Array:
    """Return cos(πx). The argument is reduced exactly, however large."""
    return sinpi_near_zero(0.5 - jnp.abs(_reduced(x)))


sinpi.defjvps(lambda dx, _, x: math.pi * cospi(x) * dx)
cospi.defjvps(lambda dx, _, x: -math.pi * sinpi(x) * dx)


def sin(x: Array) -> Array:
    """Return sin(x), as if x were off by a unit in its last place."""
    return sinpi(x * (1 / math.pi))


def cos(x: Array) -> Array:
    """Return cos(x), as if x were off by a unit in its last place."""
    return cospi(x * (1 / math.pi))


@jax.custom_jvp
def log(x: Array) -> Array:
    """Return the natural logarithm."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # Write x as m·2^e with m between √½ and √2.
    root, one, huge = np.array([math.sqrt(0.5), 1, 2**52]).view(np.uint64)
    word = lax.bitcast_convert_type(x, jnp.uint64) + (one - root)
    m = lax.bitcast_convert_type((word & np.uint64(2**52 - 1)) + root, jnp.float64)
    # AVX2 cannot convert 64-bit integers, so e is read off as the last digits of 2⁵² + e.
    biased = lax.bitcast_convert_type((word >> np.uint64(52)) | huge, jnp.float64)
    s = once((m - 1) / (m + 1))
    value = s * _horner(_ARTANH, s * s) + (biased - (2**52 + 1023.0)) * math.log(2)
    special = where(x == 0, -jnp.inf, where(x > 0, x, jnp.nan))
    return where((x > 0) & (x < jnp.inf), value, special)


log.defjvps(lambda dx, _, x: dx / x)
