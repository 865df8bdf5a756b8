"""The redundancy allocation problems of Kundu, Deepmala and Jain (2022), misprints corrected.

Subsystem i is n_i parallel copies of reliability r_i, and the system's reliability is maximised.
A point is (r, n) where both are chosen and n alone where r is fixed. Each constraint is the use
of a resource less its limit, so its negative is the slack.
"""

import functools
import json
from collections.abc import Callable
from importlib import resources
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel.kernels import vecmath
from jaxrel.problems.problem import Problem

_DATA = json.loads(resources.files(__package__).joinpath("rrap.json").read_text(encoding="utf-8"))
_PAPER = "Kundu, Deepmala and Jain (2022), section "
_MISSION_TIME = 1000.0


def _subsystems(r: Array, n: Array) -> Array:
    return 1 - jnp.exp(n * vecmath.log(1 - r))


def _halves(x: Array) -> list[Array]:
    return jnp.split(jnp.asarray(x), 2)


def _series(x: Array) -> Array:
    return _subsystems(*_halves(x)).prod()


def _bridge(x: Array) -> Array:
    r1, r2, r3, r4, r5 = _subsystems(*_halves(x))
    linked = (1 - (1 - r1) * (1 - r3)) * (1 - (1 - r2) * (1 - r4))
    return r5 * linked + (1 - r5) * (1 - (1 - r1 * r2) * (1 - r3 * r4))


def _series_parallel(x: Array) -> Array:
    r1, r2, r3, r4, r5 = _subsystems(*_halves(x))
    return 1 - (1 - r1 * r2) * (1 - (1 - (1 - r3) * (1 - r4)) * r5)


def _fixed_series(r: Array, n: Array) -> Array:
    return _subsystems(jnp.asarray(r), jnp.asarray(n)).prod()


def _excess(coefficients: Array, use: list[Array], limits: Array) -> Array:
    totals = [(row * amounts).sum() for row, amounts in zip(coefficients, use, strict=True)]
    return jnp.stack(vecmath.once(totals)) - limits


def _volume_cost_weight(coefficients: Array, limits: Array, x: Array) -> Array:
    r, n = _halves(x)
    life, wiring = -_MISSION_TIME / vecmath.log(r), jnp.exp(n / 4)
    use = [n * n, life * jnp.sqrt(life) * (n + wiring), n * wiring]
    return _excess(coefficients, use, limits)


def _quadratic_products(quadratic: Array, linear: Array, limits: Array, x: Array) -> Array:
    n = jnp.asarray(x)
    return ((quadratic * n + linear) * n).prod(axis=1) - limits


def _linear_use(coefficients: Array, limits: Array, x: Array) -> Array:
    return (coefficients * jnp.asarray(x)).sum(axis=1) - limits


def _large_scale_use(coefficients: Array, limits: Array, x: Array) -> Array:
    n = jnp.asarray(x)
    return _excess(coefficients, [n * n, jnp.exp(n / 2), n, jnp.sqrt(n)], limits)


def _table(data: dict[str, Any], *rows: str) -> np.ndarray:
    return np.array([data[row] for row in rows], dtype=float).squeeze()


def _mixed(name: str, structure: Callable[[Array], Array], section: str) -> Problem:
    data = _DATA[name]
    units = range(1, len(data["alpha"]) + 1)
    use = _table(data, "volume", "alpha", "weight"), _table(data, "limits")
    return Problem(
        structure,
        lower=np.repeat([0.5, 1], len(units)),
        upper=np.repeat([0.999999, data["most_copies"]], len(units)),
        constraints=Partial(_volume_cost_weight, *use),
        integer=np.repeat([False, True], len(units)),
        maximize=True,
        name=f"rrap/{name}",
        variable_names=[f"{letter}{unit}" for letter in "rn" for unit in units],
        constraint_names=["volume", "cost", "weight"],
        best_known=data["best_known"],
        source=_PAPER + section,
    )


def _integer(name: str, data: dict[str, Any], use: Partial, names: str, section: str) -> Problem:
    reliability = _table(data, "reliability")
    return Problem(
        Partial(_fixed_series, reliability),
        lower=np.ones(len(reliability)),
        upper=data["most_copies"],
        constraints=use,
        integer=True,
        maximize=True,
        name=f"rrap/{name}",
        variable_names=[f"n{unit + 1}" for unit in range(len(reliability))],
        constraint_names=names.split(),
        best_known=data["best_known"],
        source=_PAPER + section,
    )


def _convex() -> Problem:
    data = _DATA["convex"]
    use = Partial(
        _quadratic_products, *(_table(data, k) for k in ("quadratic", "linear", "limits"))
    )
    note = "4.1.5. One row of coefficients is restored from its printed slack; it does not bind."
    return _integer("convex", data, use, "g1 g2 g3 g4", note)


def _mixed_15() -> Problem:
    data = _DATA["mixed-15"]
    use = Partial(_linear_use, _table(data, "cost", "weight"), _table(data, "limits"))
    return _integer("mixed-15", data, use, "cost weight", "4.1.6. The bound of 10 copies is ours.")


def _large(size: str) -> Problem:
    data, units = _DATA["large"], slice(int(size))
    coefficients = _table(data, "alpha", "beta", "gamma", "delta")[:, units]
    use = Partial(_large_scale_use, coefficients, _table(data["limits"], size))
    reliability = 1 - _table(data, "unreliability")[units]
    data = {**data, "reliability": reliability, "best_known": data["best_known"][size]}
    return _integer(f"large-{size}", data, use, "g1 g2 g3 g4", "4.1.7, with the limits of Table 3.")


_MIXED = {
    "series": (_series, "4.1.1."),
    "bridge": (_bridge, "4.1.2, with the missing term of the polynomial restored."),
    "series-parallel": (_series_parallel, "4.1.3, with the usual w5 = 4.5 of earlier work."),
    "series-parallel-paper": (_series_parallel, "4.1.3, with w5 = 3.5 as printed."),
    "overspeed": (_series, "4.1.4, with four subsystems of up to 10 copies."),
}

BUILDERS: dict[str, Callable[[], Problem]] = {
    **{f"rrap/{name}": functools.partial(_mixed, name, *rest) for name, rest in _MIXED.items()},
    "rrap/convex": _convex,
    "rrap/mixed-15": _mixed_15,
    **{f"rrap/large-{size}": functools.partial(_large, size) for size in _DATA["large"]["limits"]},
}
