"""The basic functions that the benchmark suites are built from, each of one vector z.

They follow the CEC organisers' C code. Roots have slope 0 at 0, so that gradients stay finite.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels.vecmath import cos, cospi, log, once, sin, sinpi, where

Function = Callable[[Array], Array]


def total(terms: Array) -> Array:
    """Sum costly terms. Fused into the sum, they would be computed without vector instructions."""
    return once(terms).sum()


def root(value: Array) -> Array:
    return where(value > 0, jnp.sqrt(where(value > 0, value, 1)), value)


def rotate(matrix: Array, z: Array) -> Array:
    return jnp.matmul(matrix, z, precision="highest")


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
    size = where(z == 0, 1, jnp.abs(z))
    return total(where(z == 0, 0, jnp.exp(places(z) * log(size))))


def zakharov(z: Array) -> Array:
    t = 0.5 * (places(z) * z).sum()
    return sphere(z) + t**2 + t**4


def schwefel12(z: Array) -> Array:
    return sphere(jnp.cumsum(z))


def valley(a: Array, b: Array) -> Array:
    return 100 * (a * a - b) ** 2 + (a - 1) ** 2


def rosenbrock(z: Array) -> Array:
    """With its minimum moved to the origin."""
    return valley(z[:-1] + 1, z[1:] + 1).sum()


def rastrigin(z: Array) -> Array:
    return total(z * z + 20 * sinpi(z) ** 2)


def ackley(z: Array) -> Array:
    ripple = total(-2 * sinpi(z) ** 2) / len(z)
    return -20 * jnp.expm1(-0.2 * root(sphere(z) / len(z))) - math.e * jnp.expm1(ripple)


def griewank(z: Array) -> Array:
    waves = cos(z * constant(np.arange(1, len(z) + 1) ** -0.5, z))
    return sphere(z) / 4000 + (1 - once(waves).prod())


def weierstrass(z: Array) -> Array:
    # As 3^j is odd, cos(2π·3^j·(z + ½)) - cos(π·3^j) = 2·sin²(π·3^j·z).
    j = np.arange(21)[:, None]
    return total(constant(2 * 0.5**j, z) * sinpi(constant(3.0**j, z) * z) ** 2)


def schaffer6(z: Array) -> Array:
    q = z * z + jnp.roll(z, -1) ** 2
    return total(0.5 + (sin(root(once(q))) ** 2 - 0.5) / (1 + q / 1000) ** 2)


def schaffer7(z: Array) -> Array:
    q = z[:-1] ** 2 + z[1:] ** 2
    safe = where(q > 0, q, 1)
    terms = jnp.sqrt(jnp.sqrt(safe)) * (1 + sin(50 * jnp.exp(0.1 * log(safe))) ** 2)
    return (total(jnp.where(q > 0, terms, q)) / (len(z) - 1)) ** 2


def f8f2(z: Array) -> Array:
    t = once(valley(z, jnp.roll(z, -1)))
    return total(t * t / 4000 - cos(t) + 1)


def grierosen(z: Array) -> Array:
    return f8f2(z + 1)


def levy(z: Array) -> Array:
    w = 1 + (z - 1) / 4
    middle = total((w[:-1] - 1) ** 2 * (1 + 10 * sinpi(w[:-1] + 1 / math.pi) ** 2))
    return sinpi(w[0]) ** 2 + middle + (w[-1] - 1) ** 2 * (1 + sinpi(2 * w[-1]) ** 2)


def schwefel(z: Array) -> Array:
    u = z + 420.9687462275036
    size = jnp.abs(u)
    m = jnp.where(size > 500, 500 - (size - 500 * jnp.floor(size / 500)), size)
    h = jnp.sign(u) * m * sin(root(m)) - jnp.maximum(size - 500, 0) ** 2 / (1e4 * len(z))
    return total(418.9828872724338 - h)


def katsuura(z: Array) -> Array:
    scales, n = constant(2.0 ** np.arange(1, 33)[:, None], z), len(z)
    roughness = once(jnp.abs(scales * z - jnp.round(scales * z)) * (1 / scales)).sum(axis=0)
    return 10 / n**2 * jnp.expm1(10 / n**1.2 * total(log(1 + places(z) * roughness)))


def happycat(z: Array) -> Array:
    a, b = sphere(z - 1), (z - 1).sum()
    return root(root(jnp.abs(a - len(z)))) + (a / 2 + b) / len(z) + 0.5


def hgbat(z: Array) -> Array:
    a, b = sphere(z - 1), (z - 1).sum()
    return root(jnp.abs((a - b) * (a + b))) + (a / 2 + b) / len(z) + 0.5


def lunacek(t: Array, turned: Array) -> Array:
    s = 1 - 1 / (2 * math.sqrt(len(t) + 20) - 8.2)
    other = len(t) + s * sphere(t + 2.5 + math.sqrt(5.25 / s))
    return jnp.minimum(sphere(t), other) + 10 * total(1 - cospi(2 * turned))


def all_underflow(logs: Array) -> Array:
    """Whether a composition's weights, given as logarithms, would all be 0 as doubles."""
    return logs.max() < -745.13
