"""Spending a budget on the components of a system, by cost-constraint importance (CIM).

A point d holds each component's gain in reliability, so that p = r + d.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels import vecmath
from jaxrel.kernels.lockstep import if_any_on_cpu, while_any
from jaxrel.kernels.systems import costs
from jaxrel.kernels.systems.circuit import Circuit
from jaxrel.kernels.systems.node_table import MOST_NODES, NodeTable
from jaxrel.kernels.types import AnyArray

# So many rounding errors of the budget stay unspent, so that no order of summation overspends.
_RESERVE_ROUNDINGS = 1024
# The state of `Upgrade.spend`: the reliabilities, the money left, and the iteration.
_Spending: TypeAlias = tuple[Array, Array, Array | int]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Upgrade:
    """A system whose components can be improved from r up to r_max, at a cost.

    ``price(p, *parameters)`` is each component's cost, and ``inverse`` undoes it if known. A price
    with no parameters is the user's own, which can only be given all of p at once. Stored studies
    recognise a problem by the names of this class and its fields, and of `reliability`,
    `overspending` and `shared_out`, so they must stay.
    """

    circuit: Circuit | NodeTable
    r: AnyArray
    r_max: AnyArray
    budget: AnyArray
    parameters: tuple[AnyArray, ...]
    price: Callable[..., Array]
    inverse: Callable[..., Array] | None = dataclasses.field(metadata={"static": True})

    def with_circuit_as_data(self) -> "Upgrade":
        """For a search, which needs no `reliability`, and can then serve other diagrams too."""
        if isinstance(self.circuit, Circuit) and 0 < len(self.circuit.nodes) <= MOST_NODES:
            return dataclasses.replace(self, circuit=NodeTable.of(self.circuit))
        return self

    def improved(self, d: Array) -> Array:
        """p = r + d, exactly r_max at the upper bound: past that a cost may be undefined."""
        p = lax.stop_gradient(jnp.where(d >= self.r_max - self.r, self.r_max, self.r + d))
        return jnp.minimum(p, self.r_max) + (d - lax.stop_gradient(d))

    def cost(self, p: AnyArray) -> Array:
        if self.parameters:
            return self.price(p, *self.parameters)
        # A formula such as -1/ln(p) is -inf at p = 1, which must count as unaffordable, not as free.
        cost, present = self.price(p), self.price(self.r)
        return jnp.where(cost >= present - 1e-6 * jnp.abs(present), cost, jnp.inf)

    def spending(self, p: Array) -> Array:
        """What each component's improvement costs."""
        # An untouched component costs exactly 0 however the two terms round, and keeps its slope.
        extra = self.cost(p) - vecmath.once(self.cost(self.r))
        return extra - vecmath.where(p == self.r, lax.stop_gradient(extra), 0)

    def reliability(self, d: Array) -> Array:
        assert isinstance(self.circuit, Circuit)
        p = self.improved(d)
        return self.circuit(p, 1 - p)[0]

    def overspending(self, d: Array) -> Array:
        # Inside the sum, the costs would be worked out one number at a time.
        p = vecmath.once(self.improved(d), batch_last=True)
        return vecmath.once(self.spending(p), batch_last=True).sum() - self.budget

    def marginal_cost(self, p: Array) -> Array:
        return jax.jvp(self.cost, (p,), (jnp.ones_like(p),))[1]

    def _reserve(self) -> Array:
        return (
            _RESERVE_ROUNDINGS
            * jnp.finfo(self.r.dtype).eps
            * (self.budget + jnp.abs(self.cost(self.r)).sum())
        )

    def affordable_reliability(self, p: AnyArray, money: Array) -> Array:
        """The reliability that each component reaches from p, with its entry of ``money``."""
        wanted = self.cost(p) + money
        if self.inverse is None:
            return costs.invert_by_bisection(self.cost, wanted, p, self.r_max)
        return jnp.where(
            money > 0, jnp.clip(self.inverse(wanted, *self.parameters), p, self.r_max), p
        )

    def _affordable_for_one(self, p: Array, money: Array, chosen: Array) -> Array:
        if not self.parameters:
            return self.affordable_reliability(p, money)[chosen]
        numbers = (self.r, self.r_max, self.parameters)
        r, r_max, parameters = jax.tree.map(lambda row: jnp.asarray(row)[chosen], numbers)
        alone = dataclasses.replace(self, r=r, r_max=r_max, parameters=parameters)
        return alone.affordable_reliability(p[chosen], money)

    def shared_out(self, d: Array, upper: Array) -> Array:
        """The point that spends the whole budget in proportion to d / upper, up to r_max."""
        draws = jnp.where(upper > 0, d / upper, 0)
        money = (self.budget - self._reserve()) * draws / draws.sum()
        return self.affordable_reliability(self.r, money) - self.r

    def spend(
        self, d: Array, active: Array | bool, slices: int, headroom: bool
    ) -> tuple[Array, Array]:
        """Give what is left of the budget to the component of the largest CIM, again and again.

        Each portion is at most one of ``slices`` equal parts. Returns the new point, and whether
        anything was spent. With ``headroom`` the CIM is weighted by r_max - p.
        """
        reserve = self._reserve()
        start = self.improved(d)
        left = self.budget - reserve - self.spending(start).sum()
        portion = left / slices
        eps, most_portions = jnp.finfo(d.dtype).eps, len(d) + slices

        def is_spending(carry: _Spending) -> Array:
            p, left, iteration = carry
            return active & (left > reserve) & (p < self.r_max).any() & (iteration < most_portions)

        def spend_portion(carry: _Spending) -> _Spending:
            p, left, iteration = carry
            spending_now = is_spending(carry)
            money = jnp.minimum(left, portion)
            birnbaum = self.circuit.birnbaum(p, 1 - p)
            headroom_left = self.r_max - p
            cim = jnp.nan_to_num(
                birnbaum / self.marginal_cost(p) * (headroom_left if headroom else 1)
            )
            cim = vecmath.once(jnp.where(headroom_left > 0, cim, -jnp.inf))
            # A tie goes to the component that the money improves most, which is costly to find.
            tied = cim >= cim.max() - 16 * eps * jnp.abs(cim.max())
            chosen = if_any_on_cpu(
                spending_now & (tied.sum() > 1) & (cim.max() > 0),
                lambda: jnp.where(
                    tied, birnbaum * (self.affordable_reliability(p, money) - p), -1
                ).argmax(),
                tied.argmax,
            )
            raised = spending_now & (jnp.arange(len(p)) == chosen)
            after = jnp.where(raised, self._affordable_for_one(p, money, chosen), p)
            paid = jnp.where(raised, self.cost(after) - self.cost(p), 0).sum()
            return after, left - paid, iteration + 1

        first: _Spending = (start, left, 0)
        p, _, _ = while_any(is_spending, spend_portion, first, most_portions)
        return jnp.where(p == start, d, p - self.r), (p != start).any()
