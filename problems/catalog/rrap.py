"""The redundancy allocation problems of Kundu, Deepmala and Jain (2022), corrected, and Fyffe's."""

import functools
import json
from collections.abc import Callable
from importlib import resources
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel.kernels import checks, vecmath
from jaxrel.problems.systems.diagram import Diagram, network, parallel, series
from jaxrel.problems.systems.redundancy import Redundancy

_DATA = json.loads(resources.files(__package__).joinpath("rrap.json").read_text(encoding="utf-8"))
_PAPER = "Kundu, Deepmala and Jain (2022), section "
_MISSION_TIME = 1000.0
_NUMBERED = ("g1", "g2", "g3", "g4")


def _volume_cost_weight(rates: Array, r: Array, n: Array) -> dict[str, Array]:
    life, wiring = -_MISSION_TIME / vecmath.log(r), jnp.exp(n / 4)
    cost = life * jnp.sqrt(life) * (n + wiring)
    return {"volume": rates[0] * n * n, "cost": rates[1] * cost, "weight": rates[2] * n * wiring}


def _quadratic(quadratic: Array, linear: Array, r: Array, n: Array) -> dict[str, Array]:
    return dict(zip(_NUMBERED, (quadratic * n + linear) * n, strict=True))


def _linear(rates: Array, r: Array, n: Array) -> dict[str, Array]:
    return {"cost": rates[0] * n, "weight": rates[1] * n}


def _large_scale(rates: Array, r: Array, n: Array) -> dict[str, Array]:
    shapes = (n * n, jnp.exp(n / 2), n, jnp.sqrt(n))
    return {name: rates[row] * shapes[row] for row, name in enumerate(_NUMBERED)}


def _table(data: dict[str, Any], *rows: str) -> np.ndarray:
    return np.array([data[row] for row in rows], dtype=float).squeeze()


def _in_series(count: int) -> Diagram:
    return series(*(str(unit + 1) for unit in range(count)))


def _mixed(name: str, diagram: Diagram, section: str) -> Redundancy:
    data = _DATA[name]
    return Redundancy(
        diagram,
        (0.5, 0.999999),
        (1, data["most_copies"]),
        Partial(_volume_cost_weight, _table(data, "volume", "alpha", "weight")),
        dict(zip(("volume", "cost", "weight"), data["limits"], strict=True)),
        name=f"rrap/{name}",
        best_known=data["best_known"],
        source=_PAPER + section,
    )


def _integer(
    name: str,
    data: dict[str, Any],
    usage: Partial,
    limited: tuple[str, ...],
    section: str,
    multiplied: tuple[str, ...] = (),
) -> Redundancy:
    return Redundancy(
        _in_series(len(data["reliability"])),
        data["reliability"],
        (1, data["most_copies"]),
        usage,
        dict(zip(limited, data["limits"], strict=True)),
        name=f"rrap/{name}",
        best_known=data["best_known"],
        source=_PAPER + section,
        multiplied=multiplied,
    )


def _convex() -> Redundancy:
    data = _DATA["convex"]
    usage = Partial(_quadratic, _table(data, "quadratic"), _table(data, "linear"))
    note = "4.1.5. One row of coefficients is restored from its printed slack; it does not bind."
    return _integer("convex", data, usage, _NUMBERED, note, multiplied=_NUMBERED)


def _mixed_15() -> Redundancy:
    data = _DATA["mixed-15"]
    note = "4.1.6. The bound of 10 copies is ours."
    usage = Partial(_linear, _table(data, "cost", "weight"))
    return _integer("mixed-15", data, usage, ("cost", "weight"), note)


def _large(size: str) -> Redundancy:
    data = _DATA["large"]
    units = slice(int(size))
    usage = Partial(_large_scale, _table(data, "alpha", "beta", "gamma", "delta")[:, units])
    data = data | {key: data[key][size] for key in ("limits", "best_known")}
    data["reliability"] = 1 - _table(data, "unreliability")[units]
    return _integer(f"large-{size}", data, usage, _NUMBERED, "4.1.7, with the limits of Table 3.")


def _fyffe(weight: int = 191) -> Redundancy:
    """The literature's 33 variants have the ``weight`` limits 159 to 191."""
    data, weight = _DATA["fyffe"], checks.whole_number("weight", weight)
    stages = {
        str(stage): {f"{stage}{letter}": part for letter, part in zip("abcd", parts, strict=False)}
        for stage, parts in enumerate(data["parts"], 1)
    }
    reliability, *usage = (
        {name: part[column] for parts in stages.values() for name, part in parts.items()}
        for column in range(3)
    )
    return Redundancy(
        _in_series(len(stages)),
        reliability,
        (1, 8),
        dict(zip(("cost", "weight"), usage, strict=True)),
        {"cost": 130, "weight": weight},
        alternatives={stage: list(parts) for stage, parts in stages.items()},
        name="rrap/fyffe",
        best_known=data["best_known"].get(str(weight)),
        source="Fyffe, Hines and Lee (1968), with up to eight mixed parts in a stage (Coit and Smith 1996).",
    )


_BRIDGE = network(
    {"1": ("s", "a"), "2": ("a", "t"), "3": ("s", "b"), "4": ("b", "t"), "5": ("a", "b")}, "s", "t"
)
_SERIES_PARALLEL = parallel(series("1", "2"), series(parallel("3", "4"), "5"))
_MIXED = {
    "series": (_in_series(5), "4.1.1."),
    "bridge": (_BRIDGE, "4.1.2, with the missing term of the polynomial restored."),
    "series-parallel": (_SERIES_PARALLEL, "4.1.3, with the usual w5 = 4.5 of earlier work."),
    "series-parallel-paper": (_SERIES_PARALLEL, "4.1.3, with w5 = 3.5 as printed."),
    "overspeed": (_in_series(4), "4.1.4, with four subsystems of up to 10 copies."),
}

BUILDERS: dict[str, Callable[..., Redundancy]] = {
    **{f"rrap/{name}": functools.partial(_mixed, name, *rest) for name, rest in _MIXED.items()},
    "rrap/convex": _convex,
    "rrap/mixed-15": _mixed_15,
    **{f"rrap/large-{size}": functools.partial(_large, size) for size in _DATA["large"]["limits"]},
    "rrap/fyffe": _fyffe,
}
