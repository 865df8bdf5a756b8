"""Elementary functions written as polynomials, which the CPU compiler can vectorise.

XLA calls the C library one number at a time for several float64 functions. These replacements
are accurate to a few units in the last place and have exact derivative rules.
``bench/kernels.py`` measures each against its ``jax.numpy`` counterpart.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel.kernels.jax_internals.primitives import store
from jaxrel.kernels.types import AnyArray, Tree

# Taylor series of sin(πr)/r in r², exact to rounding for |r| <= 1/2.
_SINPI = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]
# The same series, economised by Chebyshev polynomials. It is as exact with two terms fewer.
_SHORT_SINPI = [
    *(3.141592653589793, -5.167712780049969, 2.5501640398773007, -0.599264529318946),
    *(0.08214588657312355, -0.007370430506093225, 0.00046629981702308817),
    *(-2.1903499125519212e-05, 7.697847275590284e-07),
]
# Taylor series of (exp(r) - 1)/r, exact to rounding for |r| <= ln(2)/2.
_EXPM1 = [1 / math.factorial(k + 1) for k in range(13)]
# ln(2) in two parts. The first has so few digits that its multiples are exact.
_LN2 = 0.6931471803691238, 1.9082149292705877e-10
# Series of 2·artanh(s)/s in s², exact to rounding for |s| <= 3 - 2√2.
_ARTANH = [2 / (2 * k + 1) for k in range(10)]


def once(arrays: Tree, *, batch_last: bool = False, on_accelerator: bool = False) -> Tree:
    """Have a CPU compute ``arrays`` once and store them. XLA would redo the work in each consumer.

    An accelerator stores them only with ``on_accelerator``, as that costs a launch. It pays for whole
    points, which it would otherwise transpose to and fro. With ``batch_last``, the axes that ``vmap``
    adds are stored innermost, so that the loops over them vectorise.
    """
    return jax.tree.map(
        lambda x: store.bind(
            x, batch_axis=jnp.ndim(x) if batch_last else None, everywhere=on_accelerator
        ),
        arrays,
    )


def where(condition: AnyArray, chosen: ArrayLike, other: ArrayLike) -> Array:
    """``jnp.where``, but ``vmap`` leaves the batch axis in place though a choice is a constant.

    Points are batched along the last axis. Moved to the front, they would no longer vectorise.
    """
    zero = jnp.asarray(condition & False, jnp.result_type(chosen, other))
    chosen, other = (zero + c if isinstance(c, int | float) else c for c in (chosen, other))
    return jnp.where(condition, chosen, other)


def clip(x: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """``jnp.clip`` for bounds that are not NaN, which takes a fifth of the instructions."""
    x = where(x < lower, lower, x)
    return where(x > upper, upper, x)


def _horner(coefficients: Sequence[float], x: Array) -> Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def _reduce_period(x: Array) -> Array:
    """Subtract the nearest even number, which leaves a value in [-1, 1]."""
    # The compiler may fuse a product that made x into the subtraction, unrounded. For a huge x the
    # difference is then far from 0, and the clip keeps the polynomial in range.
    return clip(x - 2 * lax.round(0.5 * x, lax.RoundingMethod.TO_NEAREST_EVEN), -1, 1)


def sinpi_near_zero(r: Array) -> Array:
    """Return sin(πr) for |r| <= ½."""
    return r * _horner(_SINPI, r * r)


@jax.custom_jvp
def sinpi(x: Array) -> Array:
    """Return sin(πx). The argument is reduced exactly, however large."""
    r = _reduce_period(x)
    return sinpi_near_zero(clip(r, -1 - r, 1 - r))


@jax.custom_jvp
def cospi(x: Array) -> Array:
    """Return cos(πx). The argument is reduced exactly, however large."""
    return sinpi_near_zero(0.5 - jnp.abs(_reduce_period(x)))


sinpi.defjvps(lambda dx, _, x: math.pi * cospi(x) * dx)
cospi.defjvps(lambda dx, _, x: -math.pi * sinpi(x) * dx)


@jax.custom_jvp
@jax.jit
def sinpi_squared(x: Array) -> Array:
    """Return sin²(πx). With no sign to find, it is quicker than squaring `sinpi`."""
    r = x - lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)
    square = r * r
    square = where(square > 0.25, 0.25, square)  # for a huge x, as in `_reduce_period`
    return square * _horner(_SHORT_SINPI, square) ** 2


sinpi_squared.defjvps(lambda dx, _, x: math.pi * sinpi(2 * x) * dx)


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


@jax.custom_jvp
def root(x: Array) -> Array:
    """Return the square root, with a derivative of 0 at 0, so that gradients stay finite."""
    return jnp.sqrt(x)


root.defjvps(lambda dx, y, _: where(y > 0, 0.5 / where(y > 0, y, 1), 0) * dx)


def _split_exponential(x: Array) -> tuple[Array, Array]:
    """Write exp(x) as 2h·(1 + p), with h a power of 2. Halved, it reaches the largest double."""
    x = clip(x, -708.4, 710.0)
    k = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    r = x - k * _LN2[0] - k * _LN2[1]
    word = lax.bitcast_convert_type(k + (2**52 + 1022.0), jnp.uint64) << np.uint64(52)
    return lax.bitcast_convert_type(word, jnp.float64), r * _horner(_EXPM1, r)


@jax.custom_jvp
@jax.jit
def exp(x: Array) -> Array:
    """Return exp(x), or 0 where that is below 4e-308."""
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    half, rest = _split_exponential(x)
    return half * (2 + 2 * rest)


@jax.custom_jvp
@jax.jit
def expm1(x: Array) -> Array:
    """Return exp(x) - 1, which keeps its digits near 0."""
    if x.dtype != jnp.float64:
        return jnp.expm1(x)
    half, rest = _split_exponential(x)
    return 2 * (half * rest + (half - 0.5))


exp.defjvps(lambda dx, y, _: y * dx)
expm1.defjvps(lambda dx, _, x: exp(x) * dx)
