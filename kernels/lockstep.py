"""Skip work that no run of a batch needs. Under ``vmap`` a plain ``cond`` does both branches."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxrel.kernels.types import Tree

LONGEST_FIXED_LOOP = 128


@custom_vmap
def any_in_batch(flags: Array) -> Array:
    """Whether any flag is set, in this run or in another of its batch."""
    return flags.any()


@any_in_batch.def_vmap
def _over_the_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_in_batch(flags), False


def if_any(needed: Array, work: Callable[[], Tree], otherwise: Callable[[], Tree]) -> Tree:
    """Do ``work`` for the whole batch if one run needs it. The others must ignore the result."""
    return lax.cond(any_in_batch(needed), work, otherwise)


def if_any_on_cpu(needed: Array, work: Callable[[], Tree], otherwise: Callable[[], Tree]) -> Tree:
    """`if_any` for light work. An accelerator always does it, as a branch would wait for the host."""
    return lax.platform_dependent(cpu=lambda: if_any(needed, work, otherwise), default=work)


def while_any(
    going: Callable[[Tree], Array], body: Callable[[Tree], Tree], state: Tree, most: int
) -> Tree:
    """Repeat ``body`` while some run is ``going``. It must leave the state of the others as it is.

    No run may need more than ``most`` turns. If those are few, an accelerator always does them all,
    as each test of ``going`` would wait for the host.
    """

    def unfinished(carry: tuple[Array, Tree]) -> Array:
        turn, state = carry
        needed = any_in_batch(going(state))
        if most > LONGEST_FIXED_LOOP:
            return needed
        return lax.platform_dependent(cpu=lambda: needed, default=lambda: turn < most)

    return lax.while_loop(unfinished, lambda c: (c[0] + 1, body(c[1])), (jnp.int32(0), state))[1]


def select(flag: Array, chosen: Tree, other: Tree) -> Tree:
    """Choose between two pytrees, by flags that match the leading axes of their leaves."""

    def pick(one: Array, two: Array) -> Array:
        return jnp.where(flag.reshape(flag.shape + (1,) * (jnp.ndim(one) - flag.ndim)), one, two)

    return jax.tree.map(pick, chosen, other)
