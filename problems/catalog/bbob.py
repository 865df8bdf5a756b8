"""The 24 noiseless functions of BBOB (Hansen et al. 2009), with the instances of COCO and ``ioh``.

An instance's numbers are data, so all instances of a function share compiled code.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel.kernels import checks
from jaxrel.kernels.rotation import rotate
from jaxrel.kernels.types import AnyArray
from jaxrel.kernels.vecmath import exp, log, root, sin, where
from jaxrel.problems.catalog import bbob_instances, functions
from jaxrel.problems.catalog.bbob_instances import OTHER_SEED
from jaxrel.problems.catalog.functions import constant, sphere, stored, total
from jaxrel.problems.problem import Problem

_SCHWEFEL_OPTIMUM = 4.2096874637
_LAST_INSTANCE = 200_000  # beyond it the seed leaves the generator's range


class _Instance(NamedTuple):
    """The minimiser o, and the two rotations."""

    o: AnyArray
    R: AnyArray
    Q: AnyArray


class _Peaks(NamedTuple):
    """Of Gallagher's functions. The ``centres`` are already rotated by Q."""

    Q: AnyArray
    centres: AnyArray
    curvatures: AnyArray
    heights: AnyArray


def _ramp(z: Array) -> np.ndarray:
    return np.linspace(0, 1, len(z))


def _conditioned(condition: float, z: Array) -> Array:
    """Λ·z."""
    return constant(condition ** (_ramp(z) / 2), z) * z


def _power(base: Array, exponent: Array | float) -> Array:
    """Of a base that is at least 0, with a finite gradient at 0."""
    return where(base > 0, exp(exponent * log(where(base > 0, base, 1))), 0)


def _oscillated(z: Array) -> Array:
    """T_osz."""
    h = stored(log(where(z == 0, 1, jnp.abs(z))))
    waves = sin(where(z > 0, 10.0, 5.5) * h) + sin(where(z > 0, 7.9, 3.1) * h)
    return stored(z * exp(0.049 * waves.astype(z.dtype)))


def _asymmetric(beta: float, z: Array) -> Array:
    """T_asy."""
    positive = where(z > 0, z, 0)
    return stored(
        jnp.where(z > 0, _power(positive, 1 + constant(beta * _ramp(z), z) * root(positive)), z)
    )


def _penalty(x: Array, edge: float = 5) -> Array:
    return sphere(jnp.maximum(jnp.abs(x) - edge, 0))


def _turned(at: _Instance, condition: float, z: Array) -> Array:
    """R·Λ·Q·z."""
    return rotate(at.R, _conditioned(condition, rotate(at.Q, z)))


def _rosenbrock_scale(dim: int) -> float:
    return max(1, math.sqrt(dim) / 8)


def _bueche_rastrigin(at: _Instance, x: Array) -> Array:
    z = _conditioned(10, _oscillated(x - at.o))
    odd = np.arange(len(x)) % 2 == 0  # the report counts from 1
    return functions.rastrigin(jnp.where(odd & (z > 0), 10 * z, z)) + 100 * _penalty(x)


def _slope(at: _Instance, x: Array) -> Array:
    return (constant(10 ** _ramp(x), x) * jnp.maximum(5 - jnp.sign(at.o) * x, 0)).sum()


def _attractive_sector(at: _Instance, x: Array) -> Array:
    z = _turned(at, 10, x - at.o)
    return _power(_oscillated(sphere(jnp.where(z * at.o > 0, 100 * z, z))), 0.9)


def _step_ellipsoid(at: _Instance, x: Array) -> Array:
    t = _conditioned(10, rotate(at.Q, x - at.o))
    rounded = jnp.where(jnp.abs(t) > 0.5, jnp.floor(t + 0.5), jnp.floor(10 * t + 0.5) / 10)
    steps = sphere(_conditioned(100, rotate(at.R, rounded)))
    return 0.1 * jnp.maximum(jnp.abs(t[0]) / 1e4, steps) + _penalty(x)


def _about_rosenbrock(at: _Instance, x: Array) -> Array:
    """c·Q·x - ½, measured from the minimiser so that it is exactly 0 there."""
    return _rosenbrock_scale(len(x)) * rotate(at.Q, x - at.o)


def _sharp_ridge(at: _Instance, x: Array) -> Array:
    z = _turned(at, 10, x - at.o)
    return z[0] ** 2 + 100 * root(sphere(z[1:]))


def _different_powers(at: _Instance, x: Array) -> Array:
    return root(total(_power(jnp.abs(rotate(at.R, x - at.o)), constant(2 + 4 * _ramp(x), x))))


def _rotated_rastrigin(at: _Instance, x: Array) -> Array:
    return functions.rastrigin(
        _turned(at, 10, _asymmetric(0.2, _oscillated(rotate(at.R, x - at.o))))
    )


def _weierstrass(at: _Instance, x: Array) -> Array:
    z = _turned(at, 0.01, _oscillated(rotate(at.R, x - at.o)))
    return 10 * (functions.weierstrass(z, 12) / len(x)) ** 3 + 10 / len(x) * _penalty(x)


def _schaffer(condition: float, at: _Instance, x: Array) -> Array:
    z = _conditioned(condition, rotate(at.Q, _asymmetric(0.5, rotate(at.R, x - at.o))))
    return functions.schaffer7(z) + 10 * _penalty(x)


def _griewank_rosenbrock(at: _Instance, x: Array) -> Array:
    z = _about_rosenbrock(at, x) + 1
    t = functions.valley(z[:-1], z[1:])
    return 10 * total(t / 4000 + functions.versine(t)) / len(t)


def _schwefel(at: _Instance, x: Array) -> Array:
    t = 2 * jnp.sign(at.o) * x - _SCHWEFEL_OPTIMUM
    z = 100 * (_conditioned(10, t + jnp.pad(t[:-1], (1, 0)) / 4) + _SCHWEFEL_OPTIMUM)
    return 0.01 * (418.9828872724339 - total(z * sin(root(jnp.abs(z)))) / len(x) + _penalty(z, 500))


def _gallagher(peaks: _Peaks, x: Array) -> Array:
    distances = (peaks.curvatures * (rotate(peaks.Q, x) - peaks.centres) ** 2).sum(axis=1)
    highest = stored(peaks.heights * exp(stored(distances) * (-0.5 / len(x)))).max()
    return _oscillated(10 - highest) ** 2 + _penalty(x)


def _lunacek(at: _Instance, x: Array) -> Array:
    t = 2 * jnp.sign(at.o) * x - 2.5
    return functions.lunacek(t, _turned(at, 100, t)) + 1e4 * _penalty(x)


_FUNCTIONS: dict[str, Callable[..., Array]] = {
    "sphere": lambda at, x: sphere(x - at.o),
    "separable ellipsoid": lambda at, x: functions.elliptic(_oscillated(x - at.o)),
    "separable Rastrigin": lambda at, x: functions.rastrigin(
        _conditioned(10, _asymmetric(0.2, _oscillated(x - at.o)))
    ),
    "Büche-Rastrigin": _bueche_rastrigin,
    "linear slope": _slope,
    "attractive sector": _attractive_sector,
    "step ellipsoid": _step_ellipsoid,
    "Rosenbrock": lambda at, x: functions.rosenbrock(_rosenbrock_scale(len(x)) * (x - at.o)),
    "rotated Rosenbrock": lambda at, x: functions.rosenbrock(_about_rosenbrock(at, x)),
    "ellipsoid": lambda at, x: functions.elliptic(_oscillated(rotate(at.R, x - at.o))),
    "discus": lambda at, x: functions.discus(_oscillated(rotate(at.R, x - at.o))),
    "bent cigar": lambda at, x: functions.cigar(
        rotate(at.R, _asymmetric(0.5, rotate(at.R, x - at.o)))
    ),
    "sharp ridge": _sharp_ridge,
    "different powers": _different_powers,
    "Rastrigin": _rotated_rastrigin,
    "Weierstrass": _weierstrass,
    "Schaffer's F7": functools.partial(_schaffer, 10),
    "ill-conditioned Schaffer's F7": functools.partial(_schaffer, 1000),
    "Griewank-Rosenbrock": _griewank_rosenbrock,
    "Schwefel": _schwefel,
    "Gallagher's 101 peaks": _gallagher,
    "Gallagher's 21 peaks": _gallagher,
    "Katsuura": lambda at, x: functions.katsuura(_turned(at, 100, x - at.o)) + _penalty(x),
    "Lunacek's double Rastrigin": _lunacek,
}


def _instance(number: int, dim: int, seed: int) -> _Instance:
    o = bbob_instances.minimiser(dim, seed + OTHER_SEED * (number == 12))
    R, Q = (bbob_instances.rotation(dim, seed + other) for other in (OTHER_SEED, 0))
    if number == 4:
        o[::2] = np.abs(o[::2])
    elif number == 5:
        o = 5 * np.sign(o)
    elif number == 8:
        o = 0.75 * o
    elif number in (9, 19):
        o = Q.sum(axis=0) / (2 * _rosenbrock_scale(dim))
    elif number == 20:
        o = np.where(bbob_instances.uniform(dim, seed) < 0.5, -0.5, 0.5) * _SCHWEFEL_OPTIMUM
    elif number == 24:
        o = 1.25 * np.sign(bbob_instances.normal(dim, seed))
    return _Instance(o, R, Q)


def _peaks(number: int, dim: int, seed: int) -> _Peaks:
    count, reach, first_condition = (101, 5, 1000**0.5) if number == 21 else (21, 4.9, 1000)

    def shuffled_ramp(size: int, seed: int) -> np.ndarray:
        return np.argsort(bbob_instances.uniform(size, seed)) / (size - 1)

    centres = reach * (2 * bbob_instances.uniform(count * dim, seed).reshape(count, dim) - 1)
    centres[0] *= 0.8
    conditions = np.append(first_condition, 1000 ** shuffled_ramp(count - 1, seed))
    powers = np.array([shuffled_ramp(dim, seed + 1000 * peak) - 0.5 for peak in range(count)])
    Q, heights = bbob_instances.rotation(dim, seed), np.append(10, np.linspace(1.1, 9.1, count - 1))
    return _Peaks(Q, centres @ Q.T, conditions[:, None] ** powers, heights)


@functools.cache
def _objective(title: str) -> Callable[..., Array]:
    def objective(minimum: float, numbers: _Instance | _Peaks, x: Array) -> Array:
        return _FUNCTIONS[title](numbers, jnp.asarray(x, jnp.result_type(x, 0.0))) + minimum

    return objective


def _build(number: int, title: str, dim: int = 10, instance: int = 1) -> Problem:
    dim = checks.whole_number("the dim of a BBOB function", dim, 2, 40)
    instance = checks.whole_number("instance", instance, 1, _LAST_INSTANCE)
    seed = bbob_instances.seed_of(number, instance)
    numbers = (_peaks if number in (21, 22) else _instance)(number, dim, seed)
    minimum = bbob_instances.minimum(seed)
    return Problem(
        Partial(_objective(title), minimum, numbers),
        lower=np.full(dim, -5),
        upper=5,
        name=f"bbob/f{number}",
        best_known=minimum,
        source=f"BBOB f{number} (Hansen et al. 2009): {title}, instance {instance}.",
    )


BUILDERS = {
    f"bbob/f{number}": functools.partial(_build, number, title)
    for number, title in enumerate(_FUNCTIONS, 1)
}
