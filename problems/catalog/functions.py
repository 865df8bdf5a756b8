"""The basic functions that the benchmark suites are built from, each of one vector z.

They follow the CEC organisers' C code. Roots have derivative 0 at 0, so that gradients stay finite.
"""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.kernels.types import Tree
from jaxrel.kernels.vecmath import exp, expm1, log, once, root, sinpi_squared, where

Function = Callable[[Array], Array]
LEAST_LOG = -745.13  # the exponential of anything less is 0 as a double


def stored(array: Tree) -> Tree:
    """Have it computed once, with the points of a batch innermost. See `vecmath.once`."""
    return once(array, batch_last=True)


def total(terms: Array) -> Array:
    """Sum costly terms. Fused into the sum, they would be computed without vector instructions."""
    return stored(terms).sum()


def sine_squared(angle: Array) -> Array:
    return sinpi_squared(angle * (1 / math.pi))


def versine(angle: Array) -> Array:
    """1 - cos(angle)."""
    return 2 * sinpi_squared(angle * (0.5 / math.pi))


def sine(angle: Array) -> Array:
    """A quicker sine, whose error is not relative to its value."""
    return 1 - 2 * sinpi_squared(angle * (0.5 / math.pi) - 0.25)


def following(z: Array) -> Array:
    """``jnp.roll(z, -1)``, in a form that fuses with its consumer."""
    zero, last = np.zeros((), z.dtype), len(z) - 1
    return lax.pad(z[1:], zero, [(0, 1, 0)]) + lax.pad(z[:1], zero, [(last, 0, 0)])


def constant(values: np.ndarray, like: Array) -> Array:
    return jnp.asarray(values, like.dtype)


def places(z: Array) -> Array:
    """1, 2, ..., n."""
    return constant(np.arange(1, len(z) + 1), z)


def sphere(z: Array) -> Array:
    return (z * z).sum()


def cigar(z: Array) -> Array:
    return z[0] ** 2 + 1e6 * sphere(z[1:])


def discus(z: Array) -> Array:
    return 1e6 * z[0] ** 2 + sphere(z[1:])


def elliptic(z: Array) -> Array:
    return (constant(np.logspace(0, 6, len(z)), z) * z * z).sum()


def powers(z: Array) -> Array:
    """The sum of |zᵢ|^i, by squaring and multiplying along the binary digits of i."""
    size, terms = jnp.abs(z), jnp.ones_like(z)
    for digit in reversed(range(len(z).bit_length())):
        terms = terms * terms * where(np.arange(1, len(z) + 1) >> digit & 1 == 1, size, 1)
    return total(terms)


def zakharov(z: Array) -> Array:
    t = 0.5 * (places(z) * z).sum()
    return sphere(z) + t**2 + t**4


def schwefel12(z: Array) -> Array:
    return sphere(jnp.cumsum(z))


def valley(a: Array, b: Array) -> Array:
    return 100 * (a * a - b) ** 2 + (a - 1) ** 2


def rosenbrock(z: Array) -> Array:
    """With its minimum moved to the origin."""
    return total(valley(z[:-1] + 1, z[1:] + 1))


def rastrigin(z: Array) -> Array:
    return total(z * z + 20 * sinpi_squared(z))


def ackley(z: Array) -> Array:
    ripple = total(sinpi_squared(z)) * (-2 / len(z))
    return -20 * expm1(-0.2 * root(sphere(z) / len(z))) - math.e * expm1(ripple)


def griewank(z: Array) -> Array:
    waves = 1 - versine(z * constant(np.arange(1, len(z) + 1) ** -0.5, z))
    return sphere(z) / 4000 + (1 - stored(waves).prod())


@functools.partial(jax.jit, static_argnums=1)
def _tripled_waves(t: Array, count: int) -> Array:
    """The sum of sin²(π·3^j·t) / 2^j for j below ``count``, from one sine by the triple angle."""
    terms = wave = sinpi_squared(t)
    for j in range(1, count):
        wave = wave * (3 - 4 * wave) ** 2
        terms = terms + 0.5**j * wave
    return terms


def weierstrass(z: Array, terms: int = 21) -> Array:
    # As 3^j is odd, cos(2π·3^j·(z + ½)) - cos(π·3^j) = 2·sin²(π·3^j·z).
    # A long chain loses accuracy, which matters least in the last terms, as they weigh least.
    usual = (0, 6, 13) if z.dtype == np.float64 else range(0, 21, 3)
    starts = [*(start for start in usual if start < terms), terms]
    chains = [
        2 * 0.5**j * _tripled_waves(3.0**j * z, stop - j) for j, stop in itertools.pairwise(starts)
    ]
    return total(sum(chains[1:], chains[0]))


def schaffer6(z: Array) -> Array:
    q = z * z + following(z) ** 2
    return total(0.5 + (sine_squared(root(q)) - 0.5) / (1 + q / 1000) ** 2)


def schaffer7(z: Array) -> Array:
    q = stored(z[:-1] ** 2 + z[1:] ** 2)
    tenth_root = stored(exp(0.1 * log(where(q > 0, q, 1))))
    return (total(root(root(q)) * (1 + sine_squared(50 * tenth_root))) / (len(z) - 1)) ** 2


def f8f2(z: Array) -> Array:
    t = valley(z, following(z))
    return total(t * t / 4000 + versine(t))


def grierosen(z: Array) -> Array:
    return f8f2(z + 1)


def levy(z: Array) -> Array:
    w = 1 + (z - 1) / 4
    middle = total((w[:-1] - 1) ** 2 * (1 + 10 * sinpi_squared(w[:-1] + 1 / math.pi)))
    return sinpi_squared(w[0]) + middle + (w[-1] - 1) ** 2 * (1 + sinpi_squared(2 * w[-1]))


def centred_levy(z: Array) -> Array:
    """With its minimum moved to the origin."""
    return levy(z + 1)


def schwefel(z: Array) -> Array:
    u = z + 420.9687462275036
    size = jnp.abs(u)
    outside = size > 500
    m = jnp.where(outside, jnp.abs(500 + 500 * jnp.floor(size / 500) - size), size)
    penalty = where(outside, (size - 500) ** 2 / (1e4 * len(z)), 0)
    return total(418.9828872724338 - jnp.where(u < 0, -m, m) * sine(root(m)) + penalty)


def katsuura(z: Array) -> Array:
    scales, n = constant(2.0 ** np.arange(1, 33)[:, None], z), len(z)
    roughness = (jnp.abs(scales * z - jnp.round(scales * z)) * (1 / scales)).sum(axis=0)
    return 10 / n**2 * expm1(10 / n**1.2 * log(stored(1 + places(z) * roughness).prod()))


def happycat(z: Array) -> Array:
    """With its minimum moved to the origin, and multiplied out so that nothing cancels there."""
    return root(root(jnp.abs((z * (z - 2)).sum()))) + sphere(z) / (2 * len(z))


def hgbat(z: Array) -> Array:
    """Moved and multiplied out like `happycat`."""
    squares_gap = (z * (z - 1)).sum() * ((z - 1) * (z - 2)).sum()
    return root(jnp.abs(squares_gap)) + sphere(z) / (2 * len(z))


def lunacek(t: Array, turned: Array) -> Array:
    s = 1 - 1 / (2 * math.sqrt(len(t) + 20) - 8.2)
    other = len(t) + s * sphere(t + 2.5 + math.sqrt(5.25 / s))
    return jnp.minimum(sphere(t), other) + 20 * total(sinpi_squared(turned))
