"""The usual benchmarks of reliability-based design. The best costs are for FORM's index."""

import functools
from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
from jax import Array

from jaxrel.problems.problem import Problem
from jaxrel.problems.structural.design import DesignModel, DesignProblem
from jaxrel.problems.structural.distributions import LogNormal, Normal
from jaxrel.problems.structural.limit_state import LimitState

_Modes = dict[str, Array]


def _about_the_design(
    g: Callable[..., _Modes], name: str, deviations: Mapping[str, float], d: Array
) -> LimitState:
    """Normal variables whose means are the design."""
    variables = {key: Normal(d[k], std) for k, (key, std) in enumerate(deviations.items())}
    return LimitState(g, variables, name=f"rbdo/{name}")


def _youn_choi_modes(x1: Array, x2: Array) -> _Modes:
    return {
        "g1": x1**2 * x2 / 20 - 1,
        "g2": (x1 + x2 - 5) ** 2 / 30 + (x1 - x2 - 12) ** 2 / 120 - 1,
        "g3": 80 / (x1**2 + 8 * x2 + 5) - 1,
    }


def _nonlinear_modes(x1: Array, x2: Array) -> _Modes:
    y, z = 0.9063 * x1 + 0.4226 * x2 - 6, 0.4226 * x1 - 0.9063 * x2
    return _youn_choi_modes(x1, x2) | {"g2": 1 - y**2 - y**3 + 0.6 * y**4 - z}


def _nonlinear_cost(d: Array) -> Array:
    return -((d[0] + d[1] - 10) ** 2) / 30 - (d[0] - d[1] + 10) ** 2 / 120


def _column_margin(P: Array, M: Array, Y: Array, b: Array, h: Array) -> Array:
    return 1 - 4 * M / (b * h**2 * Y) - (P / (b * h * Y)) ** 2


def _column(d: Array) -> LimitState:
    loads = {"P": Normal(500, 100), "M": Normal(2000, 400)}
    variables = loads | {"Y": LogNormal(5, 0.5), "b": d[0], "h": d[1]}
    return LimitState(_column_margin, variables, {("P", "M"): 0.5}, name="rbdo/short-column")


def _cantilever_modes(R: Array, E: Array, X: Array, Y: Array, w: Array, t: Array) -> _Modes:
    return {
        "g1": 1 - (600 * Y / (w * t**2) + 600 * X / (w**2 * t)) / R,
        "g2": 1 - 4e6 * jnp.hypot(Y / t**2, X / w**2) / (2.2535 * E * w * t),
    }


def _cantilever(d: Array) -> LimitState:
    material = {"R": Normal(40_000, 2000), "E": Normal(2.9e7, 1.45e6)}
    variables = material | {"X": Normal(500, 100), "Y": Normal(1000, 100), "w": d[0], "t": d[1]}
    return LimitState(_cantilever_modes, variables, name="rbdo/cantilever")


def _reducer_cost(d: Array) -> Array:
    d1, d2, d3, d4, d5, d6, d7 = d
    gears = 0.7854 * d1 * d2**2 * (3.3333 * d3**2 + 14.9334 * d3 - 43.0934)
    shafts = 7.477 * (d6**3 + d7**3) + 0.7854 * (d4 * d6**2 + d5 * d7**2)
    return gears - 1.508 * d1 * (d6**2 + d7**2) + shafts


def _reducer_modes(
    x1: Array, x2: Array, x3: Array, x4: Array, x5: Array, x6: Array, x7: Array
) -> _Modes:
    return {
        "g1": 1 - 27 / (x1 * x2**2 * x3),
        "g2": 1 - 397.5 / (x1 * x2**2 * x3**2),
        "g3": 1 - 1.93 * x4**3 / (x2 * x3 * x6**4),
        "g4": 1 - 1.93 * x5**3 / (x2 * x3 * x7**4),
        "g5": 1 - jnp.sqrt((745 * x4 / (x2 * x3)) ** 2 + 16.9e6) / (110 * x6**3),
        "g6": 1 - jnp.sqrt((745 * x5 / (x2 * x3)) ** 2 + 157.5e6) / (85 * x7**3),
        "g7": 1 - x2 * x3 / 40,
        "g8": x1 / (5 * x2) - 1,
        "g9": 1 - x1 / (12 * x2),
        "g10": 1 - (1.5 * x6 + 1.9) / x4,
        "g11": 1 - (1.1 * x7 + 1.9) / x5,
    }


def _weld_cost(d: Array) -> Array:
    return 6.74135e-5 * d[0] ** 2 * d[1] + 2.93585e-6 * d[2] * d[3] * (355.6 + d[1])


def _weld_modes(h: Array, l: Array, t: Array, b: Array) -> _Modes:  # noqa: E741  the papers' letter
    load, span, young, shear = 26_688, 355.6, 206_850, 82_740
    radius = jnp.hypot(l, h + t) / 2
    inertia = 2**0.5 * h * l * (l**2 / 12 + (h + t) ** 2 / 4)
    direct, torsion = load / (2**0.5 * h * l), load * (span + l / 2) * radius / inertia
    buckling = 4.013 * t * b**3 * (young * shear) ** 0.5 / (6 * span**2)
    return {
        "g1": 1 - jnp.sqrt(direct**2 + direct * torsion * l / radius + torsion**2) / 93.77,
        "g2": 1 - 6 * load * span / (206.85 * t**2 * b),
        "g3": 1 - h / b,
        "g4": 1 - 4 * load * span**3 / (6.35 * young * t**3 * b),
        "g5": buckling * (1 - t * (young / shear) ** 0.5 / (4 * span)) / load - 1,
    }


def _builder(
    name: str,
    cost: Callable[[Array], Array],
    model: DesignModel,
    design: Mapping[str, Sequence[float]],
    beta: float,
    best_known: float,
    source: str,
) -> tuple[str, Callable[[], DesignProblem]]:
    """``design`` has the lower bound, the upper bound and the usual start of each variable."""
    lower, upper, start = zip(*design.values(), strict=True)

    def build() -> DesignProblem:
        problem = Problem(
            cost,
            lower,
            upper,
            name=f"rbdo/{name}",
            variable_names=list(design),
            best_known=best_known,
            source=source,
        )
        return DesignProblem(problem, model, beta, start)

    return f"rbdo/{name}", build


def _total(d: Array) -> Array:
    return d[0] + d[1]


def _area(d: Array) -> Array:
    return d[0] * d[1]


_SQUARE = {"d1": (0, 10, 5), "d2": (0, 10, 5)}
_TWO_DEVIATIONS = {"x1": 0.3, "x2": 0.3}
_REDUCER = {
    "d1": (2.6, 3.6, 3.5),
    "d2": (0.7, 0.8, 0.7),
    "d3": (17, 28, 17),
    "d4": (7.3, 8.3, 7.3),
    "d5": (7.3, 8.3, 7.72),
    "d6": (2.9, 3.9, 3.35),
    "d7": (5, 5.5, 5.29),
}
_WELD = {
    "d1": (3.175, 50.8, 6.208),
    "d2": (0, 254, 157.82),
    "d3": (0, 254, 210.62),
    "d4": (0, 50.8, 6.208),
}
_WELD_DEVIATIONS = {"h": 0.1693, "l": 0.1693, "t": 0.0107, "b": 0.0107}

BUILDERS = dict(
    [
        _builder(
            "youn-choi",
            _total,
            functools.partial(_about_the_design, _youn_choi_modes, "youn-choi", _TWO_DEVIATIONS),
            _SQUARE,
            3.0,
            6.72565943,
            "Youn and Choi's problem of two variables.",
        ),
        _builder(
            "nonlinear",
            _nonlinear_cost,
            functools.partial(_about_the_design, _nonlinear_modes, "nonlinear", _TWO_DEVIATIONS),
            _SQUARE,
            3.0,
            -1.72473507,
            "Youn and Choi's problem with a second mode on which the advanced mean value method fails.",
        ),
        _builder(
            "short-column",
            _area,
            _column,
            {"b": (5, 15, 10), "h": (15, 25, 15)},
            2.5,
            216.71245,
            "Kuschel and Rackwitz (1997).",
        ),
        _builder(
            "cantilever",
            _area,
            _cantilever,
            {"w": (1, 10, 2.5), "t": (1, 10, 2.5)},
            3.0,
            9.520251,
            "Wu et al. (2001).",
        ),
        _builder(
            "speed-reducer",
            _reducer_cost,
            functools.partial(
                _about_the_design,
                _reducer_modes,
                "speed-reducer",
                {f"x{k}": 0.005 for k in range(1, 8)},
            ),
            _REDUCER,
            3.0,
            3038.6128,
            "The speed reducer with a continuous number of teeth, and 7.477 in its cost.",
        ),
        _builder(
            "welded-beam",
            _weld_cost,
            functools.partial(_about_the_design, _weld_modes, "welded-beam", _WELD_DEVIATIONS),
            _WELD,
            3.0,
            2.591320,
            "The welded beam, in newtons and millimetres.",
        ),
    ]
)
