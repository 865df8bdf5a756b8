"""Skip work that no run of a batch needs. Under ``vmap`` a plain ``cond`` does both branches."""

from collections.abc import Callable
from typing import Any

from jax import Array, lax
from jax.custom_batching import custom_vmap


@custom_vmap
def _any_in_batch(flags: Array) -> Array:
    return flags.any()


@_any_in_batch.def_vmap
def _over_the_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _any_in_batch(flags), False


def if_any(needed: Array, work: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    """Do ``work`` for the whole batch if one run needs it. The others must ignore the result."""
    return lax.cond(_any_in_batch(needed), work, otherwise)
