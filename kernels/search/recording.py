"""Parts of an algorithm's state that go into the history, each named by a path such as "memory.scales"."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array


def part_at(state: object, path: str) -> Array | None:
    """The array at this path of attributes, keys and indices. None if the state has none there."""
    for name in path.split("."):
        if isinstance(state, Mapping):
            state = state.get(name)
        elif isinstance(state, tuple | list) and name.isdecimal():
            state = state[int(name)] if int(name) < len(state) else None
        else:
            state = getattr(state, name, None)
    return state if isinstance(state, jax.Array) else None


def means(state: object, paths: tuple[str, ...]) -> Array:
    """The mean of the finite entries at each path, or NaN where the state has no such part."""

    def mean(part: Array | None) -> Array:
        if part is None:
            return jnp.full((), jnp.nan)
        return part.astype(float).mean(where=jnp.isfinite(part))

    return jnp.stack([mean(part_at(state, path)) for path in paths])


def paths_in(state: object) -> list[str]:
    """The path of each of the state's arrays."""
    leaves = jax.tree_util.tree_leaves_with_path(state)
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in leaves]
