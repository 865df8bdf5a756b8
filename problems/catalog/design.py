"""The engineering design problems of Ling et al. (2025), misprints corrected."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxrel.problems.problem import Problem

_ROOT2 = math.sqrt(2)
_LOAD, _SPAN, _YOUNG, _SHEAR_MODULUS = 6000, 14, 30e6, 12e6
_PLATE = 0.0625


def _beam_cost(x: Array) -> Array:
    weld, length, depth, breadth = x
    return 1.10471 * weld**2 * length + 0.04811 * depth * breadth * (_SPAN + length)


def _beam_limits(divisor: float, x: Array) -> Array:
    weld, length, depth, breadth = x
    arm_squared = ((weld + depth) / 2) ** 2
    radius = jnp.sqrt(length**2 / 4 + arm_squared)
    polar = 2 * _ROOT2 * weld * length * (length**2 / divisor + arm_squared)
    direct, twist = _LOAD / (_ROOT2 * weld * length), _LOAD * (_SPAN + length / 2) * radius / polar
    shear = jnp.sqrt(direct**2 + direct * twist * length / radius + twist**2)
    relief = 1 - depth / (2 * _SPAN) * math.sqrt(_YOUNG / (4 * _SHEAR_MODULUS))
    return jnp.array(
        [
            shear - 13600,
            6 * _LOAD * _SPAN / (breadth * depth**2) - 30000,
            4 * _LOAD * _SPAN**3 / (_YOUNG * depth**3 * breadth) - 0.25,
            weld - breadth,
            _LOAD - 4.013 * _YOUNG * depth * breadth**3 / (6 * _SPAN**2) * relief,
            0.125 - weld,
            1.10471 * weld**2 + 0.04811 * depth * breadth * (_SPAN + length) - 5,
        ]
    )


def _spring_weight(x: Array) -> Array:
    wire, coil, turns = x
    return (turns + 2) * coil * wire**2


def _spring_limits(x: Array) -> Array:
    wire, coil, turns = jnp.asarray(x)
    stress = coil * (4 * coil - wire) / (12566 * wire**3 * (coil - wire)) + 1 / (5108 * wire**2)
    deflection, surge = coil**3 * turns / (71785 * wire**4), 140.45 * wire / (coil**2 * turns)
    return jnp.array([1 - deflection, stress - 1, 1 - surge, (wire + coil) / 1.5 - 1])


def _truss_volume(x: Array) -> Array:
    return 100 * (2 * _ROOT2 * x[0] + x[1])


def _truss_limits(x: Array) -> Array:
    outer, inner = jnp.asarray(x)
    both = _ROOT2 * outer**2 + 2 * outer * inner
    return (
        2 * jnp.array([(_ROOT2 * outer + inner) / both, inner / both, 1 / (_ROOT2 * inner + outer)])
        - 2
    )


def _vessel_cost(unit: float, x: Array) -> Array:
    shell, head, radius, length = unit * x[0], unit * x[1], x[2], x[3]
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return material + shell**2 * (3.1661 * length + 19.84 * radius)


def _vessel_limits(unit: float, x: Array) -> Array:
    shell, head, radius, length = unit * x[0], unit * x[1], x[2], x[3]
    volume = math.pi * radius**2 * (length + 4 / 3 * radius)
    return jnp.array(
        [0.0193 * radius - shell, 0.00954 * radius - head, 1296000 - volume, length - 240]
    )


def _design(name: str, variables: str, limits: str, note: str, *parts: Any, **rest: Any) -> Problem:
    return Problem(
        *parts,
        name=f"design/{name}",
        variable_names=variables.split(),
        constraint_names=limits.split(),
        source=f"Ling et al. (2025), Eq. {note}",
        **rest,
    )


def _beam(name: str, divisor: float, best: float, note: str) -> Problem:
    limits = "shear bending deflection weld-width buckling least-weld cost"
    parts = _beam_cost, 0.1, [2, 10, 10, 2], Partial(_beam_limits, divisor)
    return _design(name, "h l t b", limits, f"29, corrected. {note}", *parts, best_known=best)


def _spring(name: str) -> Problem:
    parts = _spring_weight, [0.05, 0.25, 2], [2, 1.3, 15], _spring_limits
    limits, best = "deflection stress surge diameter", 0.012665232788319417
    return _design(name, "d D N", limits, "30, corrected.", *parts, best_known=best)


def _truss(name: str) -> Problem:
    parts = _truss_volume, [0, 0], 1, _truss_limits
    limits, best = "stress1 stress2 stress3", 263.8958433764684
    return _design(name, "A1 A2", limits, "31, corrected.", *parts, best_known=best)


def _vessel(name: str, longest: float, plates: bool, best: float, note: str) -> Problem:
    unit, thinnest = (_PLATE, 1) if plates else (1.0, 0)
    bounds = [thinnest, thinnest, 10, 10], [99, 99, 200, longest]
    integer = [plates, plates, False, False]
    parts = Partial(_vessel_cost, unit), *bounds, Partial(_vessel_limits, unit), integer
    variables = "Ts/0.0625 Th/0.0625 R L" if plates else "Ts Th R L"
    note = f"32, corrected. {note}".strip()
    return _design(name, variables, "shell head volume length", note, *parts, best_known=best)


_VARIANTS: dict[str, tuple[Callable[..., Problem], *tuple[Any, ...]]] = {
    "welded-beam": (_beam, 12.0, 1.724852308597365, "J has l²/12, as printed and as is usual."),
    "welded-beam-j4": (_beam, 4.0, 1.6952471649037546, "J has l²/4, which the paper probably ran."),
    "spring": (_spring,),
    "three-bar-truss": (_truss,),
    "pressure-vessel": (_vessel, 200, False, 5885.332773616458, ""),
    "pressure-vessel-l240": (_vessel, 240, False, 5804.376216756262, "L may reach 240."),
    "pressure-vessel-discrete": (
        *(_vessel, 200, True, 6059.714335048436),
        "The first two variables count plates 0.0625 thick.",
    ),
}
BUILDERS = {
    f"design/{name}": functools.partial(build, name, *rest)
    for name, (build, *rest) in _VARIANTS.items()
}
