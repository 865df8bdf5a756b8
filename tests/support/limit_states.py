"""What the structural tests share."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
from places import DATA

import jaxrel

TRUTH = json.loads((DATA / "limit_states.json").read_text())


@functools.cache
def case(name):
    return jaxrel.problems.get(f"structural/{name}")


def at_worst(name):
    return case(name).replace(**TRUTH[name].get("at", {}))


def _is_normal_pair(state):
    kinds = [type(state.variables[name]) for name in state.random_names]
    return kinds == [jaxrel.Normal] * 2 and state.correlation is None


PAIRS = [name for name in TRUTH if _is_normal_pair(case(name))]
OTHERS = [name for name in TRUTH if name not in PAIRS]

# Limit states of two standard normal variables that are not in the catalogue, with their indices.
HARD = {
    "never": (lambda a, b: 1 + jnp.exp(a), np.nan),
    "cone": (lambda a, b: 3 - a - jnp.sqrt(a * a + b * b) / 2, 2),
    "saddle": (lambda a, b: 3 - b - a * a / 4, 8**0.5),
    "far": (lambda a, b: 9 - a, 9),
    "on": (lambda a, b: 0 - a, 0),
    "failed": (lambda a, b: -5 - a, -5),
    "indicator": (lambda a, b: jnp.where(3 * a + 4 * b > 15, 0.0, 1.0), 3),
    "stairs": (lambda a, b: jnp.floor(4 - a - b) - 0.5, 3 / 2**0.5),
    "wedge": (lambda a, b: jnp.abs(b - 1) - 0.1 * (a - 3), 10**0.5),
    "island": (lambda a, b: jnp.minimum(5 - a, (a + 3) ** 2 + b * b - 0.04), 2.8),
    "hole": (lambda a, b: jnp.sqrt(a + 2) + 3 - b, None),
    "ring": (lambda a, b: 20 - a * a - b * b, 20**0.5),
    "spike": (lambda a, b: jnp.minimum(4 + 1e4 * b * b - a, 4.2 - jnp.abs(b)), 4),
}
_NAMES = [*PAIRS, *HARD]


def _any_pair(a, b, which, scale):
    def catalogued(name):
        state = case(name)
        (first, second), fixed = state.random_names, TRUTH[name].get("at", {})
        return state.g(**{first: a, second: b}, **fixed)

    values = [*map(catalogued, PAIRS), *(g(a, b) for g, _ in HARD.values())]
    return scale * jax.lax.select_n(which.astype(jnp.int32), *values)


def pairs(names, scale=1.0):
    """These cases as one limit state with an entry each, so that they compile once for all."""
    standard = [jaxrel.Normal(0, 1)] * 2

    def variables(name):
        return standard if name in HARD else map(case(name).variables.get, case(name).random_names)

    moments = np.array([[(v.mean, v.std) for v in variables(name)] for name in np.ravel(names)])
    moments = moments.reshape(*np.shape(names), 2, 2)
    a, b = (jaxrel.Normal(moments[..., k, 0], moments[..., k, 1]) for k in (0, 1))
    which = np.vectorize(_NAMES.index)(names)
    return jaxrel.LimitState(_any_pair, {"a": a, "b": b, "which": which, "scale": scale})


class Counted:
    """A function that counts its calls."""

    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, **values):
        assert all(type(value) is float for value in values.values())
        self.calls += 1
        return self.function(**values)
