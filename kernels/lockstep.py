"""Skip work that no run of a batch needs. Under ``vmap`` a plain ``cond`` does both branches."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap


@custom_vmap
def any_in_batch(flags: Array) -> Array:
    """Whether any flag is set, in this run or in another of its batch."""
    return flags.any()


@any_in_batch.def_vmap
def _over_the_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_in_batch(flags), False


def if_any(needed: Array, work: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    """Do ``work`` for the whole batch if one run needs it. The others must ignore the result."""
    return lax.cond(any_in_batch(needed), work, otherwise)


def if_any_on_cpu(needed: Array, work: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    """`if_any` for light work. An accelerator always does it, as a branch would wait for the host."""
    return lax.platform_dependent(cpu=lambda: if_any(needed, work, otherwise), default=work)


def select(flag: Array, chosen: Any, other: Any) -> Any:
    """Choose between two pytrees, by flags that match the leading axes of their leaves."""

    def pick(one: Array, two: Array) -> Array:
        return jnp.where(flag.reshape(flag.shape + (1,) * (jnp.ndim(one) - flag.ndim)), one, two)

    return jax.tree.map(pick, chosen, other)
