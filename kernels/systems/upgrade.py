"""Spending a budget on the components of a system, by cost-constraint importance (CIM).

A point d holds each component's gain in reliability, so that p = r + d.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels import vecmath
from jaxrel.kernels.lockstep import any_in_batch, if_any
from jaxrel.kernels.systems import costs
from jaxrel.kernels.systems.circuit import Circuit

# Money is held back by this many roundings, so that no way of adding up the costs overspends.
_HELD_BACK = 1024


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Upgrade:
    """``price(p, *parameters)`` is each component's cost, and ``inverse`` undoes it if known.

    A price with no parameters is the user's own, which can only be given all of p at once.
    """

    circuit: Circuit
    r: Array
    r_max: Array
    budget: Any
    parameters: tuple[Array, ...]
    price: Callable[..., Array]
    inverse: Callable[..., Array] | None = dataclasses.field(metadata={"static": True})

    def improved(self, d: Array) -> Array:
        """p. Rounding must neither pass r_max, where a cost may be undefined, nor stop short."""
        p = lax.stop_gradient(jnp.where(d >= self.r_max - self.r, self.r_max, self.r + d))
        return jnp.minimum(p, self.r_max) + (d - lax.stop_gradient(d))

    def cost(self, p: Array) -> Array:
        if self.parameters:
            return self.price(p, *self.parameters)
        # At its pole a formula such as -1/ln(p) changes sign, which must not look like a bargain.
        cost, present = self.price(p), self.price(self.r)
        return jnp.where(cost >= present - 1e-6 * jnp.abs(present), cost, jnp.inf)

    def spending(self, p: Array) -> Array:
        """What each component's improvement costs."""
        # An untouched component costs exactly 0 however the two terms round, and keeps its slope.
        extra = self.cost(p) - self.cost(self.r)
        return extra - jnp.where(p == self.r, lax.stop_gradient(extra), 0)

    def reliability(self, d: Array) -> Array:
        p = self.improved(d)
        return self.circuit(p, 1 - p)[0]

    def overspending(self, d: Array) -> Array:
        return self.spending(self.improved(d)).sum() - self.budget

    def marginal_cost(self, p: Array) -> Array:
        return jax.jvp(self.cost, (p,), (jnp.ones_like(p),))[1]

    def _margin(self) -> Array:
        return (
            _HELD_BACK
            * jnp.finfo(self.r.dtype).eps
            * (self.budget + jnp.abs(self.cost(self.r)).sum())
        )

    def bought(self, p: Array, money: Array) -> Array:
        """How far each component gets from p, with its entry of ``money``."""
        wanted = self.cost(p) + money
        if self.inverse is None:
            return costs.bisected(self.cost, wanted, p, self.r_max)
        return jnp.where(
            money > 0, jnp.clip(self.inverse(wanted, *self.parameters), p, self.r_max), p
        )

    def _bought_by_one(self, p: Array, money: Array, chosen: Array) -> Array:
        if not self.parameters:
            return self.bought(p, money)[chosen]
        numbers = (self.r, self.r_max, self.parameters)
        r, r_max, parameters = jax.tree.map(lambda row: jnp.asarray(row)[chosen], numbers)
        alone = dataclasses.replace(self, r=r, r_max=r_max, parameters=parameters)
        return alone.bought(p[chosen], money)

    def shared_out(self, d: Array, upper: Array) -> Array:
        """The point that spends the whole budget in proportion to d / upper, up to r_max."""
        draws = jnp.where(upper > 0, d / upper, 0)
        money = (self.budget - self._margin()) * draws / draws.sum()
        return self.bought(self.r, money) - self.r

    def spend(self, d: Array, active: Any, slices: int, headroom: bool) -> tuple[Array, Array]:
        """Give what is left of the budget to the component of the largest CIM, again and again.

        Each gift is at most one of ``slices`` equal parts. Also say whether anything was spent.
        """
        margin, start = self._margin(), self.improved(d)
        left = self.budget - margin - self.spending(start).sum()
        portion, eps = left / slices, jnp.finfo(d.dtype).eps

        def going(carry: tuple[Any, ...]) -> Array:
            p, left, turn = carry
            return active & (left > margin) & (p < self.r_max).any() & (turn < len(d) + slices)

        def give(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            p, left, turn = carry
            on, money = going(carry), jnp.minimum(left, portion)
            birnbaum, room = self.circuit.birnbaum(p, 1 - p), self.r_max - p
            cim = jnp.nan_to_num(birnbaum / self.marginal_cost(p) * (room if headroom else 1))
            cim = vecmath.once(jnp.where(room > 0, cim, -jnp.inf))
            tied = cim >= cim.max() - 16 * eps * jnp.abs(cim.max())
            chosen = if_any(
                on & (tied.sum() > 1) & (cim.max() > 0),
                lambda: jnp.where(tied, birnbaum * (self.bought(p, money) - p), -1).argmax(),
                tied.argmax,
            )
            raised = on & (jnp.arange(len(p)) == chosen)
            after = jnp.where(raised, self._bought_by_one(p, money, chosen), p)
            paid = jnp.where(raised, self.cost(after) - self.cost(p), 0).sum()
            return after, left - paid, turn + 1

        p, _, _ = lax.while_loop(lambda c: any_in_batch(going(c)), give, (start, left, 0))
        return jnp.where(p == start, d, p - self.r), (p != start).any()
