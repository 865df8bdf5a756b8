"""The engineering design problems of Ling et al. (2025), misprints corrected."""

import functools
import math
from collections.abc import Callable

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


def _source(equation: int, note: str = "") -> str:
    return f"Ling et al. (2025), Eq. {equation}, corrected. {note}".strip()


def _beam(name: str, divisor: float, best: float, note: str) -> Problem:
    return Problem(
        _beam_cost,
        lower=0.1,
        upper=[2, 10, 10, 2],
        constraints=Partial(_beam_limits, divisor),
        name=f"design/{name}",
        variable_names=["h", "l", "t", "b"],
        constraint_names=[
            *("shear", "bending", "deflection", "weld-width", "buckling", "least-weld", "cost")
        ],
        best_known=best,
        source=_source(29, note),
    )


def _spring(name: str) -> Problem:
    return Problem(
        _spring_weight,
        lower=[0.05, 0.25, 2],
        upper=[2, 1.3, 15],
        constraints=_spring_limits,
        name=f"design/{name}",
        variable_names=["d", "D", "N"],
        constraint_names=["deflection", "stress", "surge", "diameter"],
        best_known=0.012665232788319417,
        source=_source(30),
    )


def _truss(name: str) -> Problem:
    return Problem(
        _truss_volume,
        lower=[0, 0],
        upper=1,
        constraints=_truss_limits,
        name=f"design/{name}",
        variable_names=["A1", "A2"],
        constraint_names=["stress1", "stress2", "stress3"],
        best_known=263.8958433764684,
        source=_source(31),
    )


def _vessel(name: str, longest: float, plates: bool, best: float, note: str) -> Problem:
    """With ``plates``, the two thicknesses are whole numbers of plates."""
    unit, thinnest = (_PLATE, 1) if plates else (1.0, 0)
    thicknesses = ["Ts/0.0625", "Th/0.0625"] if plates else ["Ts", "Th"]
    return Problem(
        Partial(_vessel_cost, unit),
        lower=[thinnest, thinnest, 10, 10],
        upper=[99, 99, 200, longest],
        constraints=Partial(_vessel_limits, unit),
        integer=[plates, plates, False, False],
        name=f"design/{name}",
        variable_names=[*thicknesses, "R", "L"],
        constraint_names=["shell", "head", "volume", "length"],
        best_known=best,
        source=_source(32, note),
    )


# For each problem, its builder and the arguments that follow the name.
_VARIANTS: dict[str, tuple[Callable[..., Problem], *tuple[float | str, ...]]] = {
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
