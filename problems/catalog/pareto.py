"""Problems with several objectives: ZDT, DTLZ, four with constraints, and the allocations."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.vecmath import cospi, root, sinpi
from jaxrel.problems.catalog import pareto_fronts, rrap
from jaxrel.problems.problem import Problem


def _zdt(number: int, x: Array) -> Array:
    first, rest = x[0], x[1:]
    g = 1 + 9 * rest.mean()
    if number == 4:
        g = 1 + (10 + rest**2 - 10 * cospi(4 * rest)).sum()
    elif number == 6:
        first, g = 1 - jnp.exp(-4 * first) * sinpi(6 * first) ** 6, 1 + 9 * root(root(rest.mean()))
    share = first / g
    drop = share**2 if number in (2, 6) else root(share)
    if number == 3:
        drop += share * sinpi(10 * first)
    return jnp.stack([first, g * (1 - drop)])


def _zdt_problem(number: int, dim: int | None = None) -> Problem:
    dim = checks.whole_number("dim", dim or (30 if number < 4 else 10), 2)
    low, high = (-5, 5) if number == 4 else (0, 1)
    return Problem(
        functools.partial(_zdt, number),
        [0] + [low] * (dim - 1),
        [1] + [high] * (dim - 1),
        name=f"pareto/zdt{number}",
        source="Zitzler, Deb and Thiele (2000).",
        objectives=2,
        reference_point=[1.1, 1.1],
        known_front=pareto_fronts.zdt(number),
    )


def _dtlz(number: int, objectives: int, x: Array) -> Array:
    p, y = x[: objectives - 1], x[objectives - 1 :]
    if number == 7:
        return jnp.append(p, (2 + 9 * y.mean()) * objectives - (p * (1 + sinpi(3 * p))).sum())
    if number in (1, 3):
        g = 100 * (1 + (y - 0.5) ** 2 - cospi(20 * (y - 0.5))).sum()
    else:
        g = (y**0.1).sum() if number == 6 else ((y - 0.5) ** 2).sum()
    if number == 4:
        p = p**100
    elif number in (5, 6):
        p = jnp.append(p[0], (1 + 2 * g * p[1:]) / (2 + 2 * g))
    kept, turned = (p, 1 - p) if number == 1 else (cospi(p / 2), sinpi(p / 2))
    products = [(1 + g) / 2 if number == 1 else 1 + g]
    for factor in kept:
        products.append(products[-1] * factor)
    return jnp.stack([products[-1], *(products[j] * turned[j] for j in reversed(range(len(p))))])


def _dtlz_problem(number: int, dim: int | None = None, objectives: int = 3) -> Problem:
    objectives = checks.whole_number("objectives", objectives, 2)
    dim = dim or objectives - 1 + {1: 5, 7: 20}.get(number, 10)
    if dim < objectives:
        raise InputError(f"dim must be at least the number of objectives, {objectives}, not {dim}")
    worst = np.full(objectives, 0.5 if number == 1 else 1.0)
    if number == 7:
        worst[-1] = 2 * objectives
    return Problem(
        functools.partial(_dtlz, number, objectives),
        np.zeros(dim),
        1,
        name=f"pareto/dtlz{number}",
        source="Deb, Thiele, Laumanns and Zitzler (2005).",
        objectives=objectives,
        reference_point=1.1 * worst,
        known_front=pareto_fronts.dtlz(number, objectives),
    )


def _bnh() -> Problem:
    def constraints(x: Array) -> list[Array]:
        return [
            ((x[0] - 5) ** 2 + x[1] ** 2) / 25 - 1,
            1 - ((x[0] - 8) ** 2 + (x[1] + 3) ** 2) / 7.7,
        ]

    return Problem(
        pareto_fronts.bnh_objectives,
        0,
        [5, 3],
        constraints,
        name="pareto/bnh",
        source="Binh and Korn (1997).",
        objectives=2,
        reference_point=[140, 55],
        known_front=pareto_fronts.bnh(),
    )


def _tnk() -> Problem:
    def constraints(x: Array) -> list[Array]:
        wave = 0.1 * jnp.cos(16 * jnp.arctan2(x[0], x[1]))
        return [1 + wave - (x**2).sum(), 2 * ((x - 0.5) ** 2).sum() - 1]

    return Problem(
        lambda x: x,
        [0, 0],
        np.pi,
        constraints,
        name="pareto/tnk",
        source="Tanaka and others (1995).",
        objectives=2,
        reference_point=[1.2, 1.2],
        known_front=pareto_fronts.tnk(),
    )


def _osy() -> Problem:
    def constraints(x: Array) -> list[Array]:
        return [
            1 - (x[0] + x[1]) / 2,
            (x[0] + x[1]) / 6 - 1,
            (x[1] - x[0]) / 2 - 1,
            (x[0] - 3 * x[1]) / 2 - 1,
            ((x[2] - 3) ** 2 + x[3]) / 4 - 1,
            1 - ((x[4] - 3) ** 2 + x[5]) / 4,
        ]

    return Problem(
        pareto_fronts.osy_objectives,
        [0, 0, 1, 0, 1, 0],
        [10, 10, 5, 6, 5, 10],
        constraints,
        name="pareto/osy",
        source="Osyczka and Kundu (1995).",
        objectives=2,
        reference_point=[0, 80],
        known_front=pareto_fronts.osy(),
    )


def _welded_beam() -> Problem:
    def objectives(x: Array) -> list[Array]:
        h, length, t, b = x
        return [1.10471 * h**2 * length + 0.04811 * t * b * (14 + length), 2.1952 / (b * t**3)]

    def constraints(x: Array) -> list[Array]:
        h, length, t, b = x
        radius = jnp.sqrt(length**2 + (h + t) ** 2) / 2
        direct = 6000 / (2**0.5 * h * length)
        twist = direct * (14 + length / 2) * radius / (length**2 / 12 + (h + t) ** 2 / 4)
        return [
            jnp.sqrt(direct**2 + twist**2 + direct * twist * length / radius) / 13600 - 1,
            16.8 / (b * t**2) - 1,
            (h - b) / 4.875,
            1 - 64746.022 * (1 - 0.0282346 * t) * t * b**3 / 6000,
        ]

    return Problem(
        objectives,
        [0.125, 0.1, 0.1, 0.125],
        [5, 10, 10, 5],
        constraints,
        name="pareto/welded-beam",
        variable_names=["h", "l", "t", "b"],
        constraint_names=["shear", "bending", "geometry", "buckling"],
        source="Deb and Sundar (2006), with the constraints scaled as in pymoo.",
        objectives=2,
        objective_names=["cost", "deflection"],
        reference_point=[40, 0.02],
    )


def _allocation(name: str, worst: float, budget: float = 500) -> Problem:
    """``worst`` is the largest unreliability of interest, and the front ends at the ``budget``."""
    budget = checks.real_number("budget", budget, 0, strict=True)
    problem = rrap.BUILDERS[f"rrap/{name}"]().trade_off("cost", limits={"cost": budget})
    return dataclasses.replace(
        problem,
        name=f"pareto/{name}",
        source=f"rrap/{name}, with its cost as a second objective, of at most {budget:g}.",
        reference_point=np.array([worst, budget]),
    )


_WORST_UNRELIABILITY = {
    "series": 0.25,
    "bridge": 0.01,
    "series-parallel": 0.01,
    "overspeed": 0.01,
    "mixed-15": 1.0,
}

BUILDERS: dict[str, Callable[..., Problem]] = {
    **{f"pareto/zdt{k}": functools.partial(_zdt_problem, k) for k in (1, 2, 3, 4, 6)},
    **{f"pareto/dtlz{k}": functools.partial(_dtlz_problem, k) for k in range(1, 8)},
    "pareto/bnh": _bnh,
    "pareto/tnk": _tnk,
    "pareto/osy": _osy,
    "pareto/welded-beam": _welded_beam,
    **{
        f"pareto/{name}": functools.partial(_allocation, name, worst)
        for name, worst in _WORST_UNRELIABILITY.items()
    },
    "pareto/fyffe": functools.partial(_allocation, "fyffe", 1.0, budget=130),
}
