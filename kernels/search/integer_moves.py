"""The polish of a problem whose variables are all integers.

Moving one variable at a time soon ends at a point where every gain breaks a constraint. So each
new best point is *surveyed*: every move by ±1 is evaluated. Prices for the constraints then turn
those changes into one net cost per move. A better design, if there is one, differs mostly by
moves whose net cost is small, so those are drawn most often, many at once. The prices only
guide: every candidate is evaluated, and some are drawn blindly in case the changes do not add up.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels import random, vecmath
from jaxrel.kernels.lockstep import if_any
from jaxrel.kernels.search.polish import even_chances, hop
from jaxrel.kernels.search.search import Search, examine, ledger_of

# Net costs are in units of a typical move's change of the objective, and so are temperatures.
_COLDEST, _HOTTEST = 0.02, 0.5
_PRICING_STEPS = 100
_BLIND_SHARE = 0.25


class Survey(NamedTuple):
    centre: Array
    net_costs: Array  # of moving each variable up, and down


def _chances(net_costs: Array, temperature: Any) -> Array:
    """Boltzmann chances of up and down, on the first axis, against staying at no cost."""
    least = jnp.minimum(net_costs.min(axis=0), 0)
    odds = jnp.exp((least - net_costs) / temperature)
    return odds / (odds.sum(axis=0) + jnp.exp(least / temperature))


def _net_costs(changes: Array, possible: Array, residuals: Array) -> Array:
    """Price the constraints so that the moves favoured would, on average, just meet them."""
    import optax  # takes a noticeable time, and most runs have no use for it

    changes = jnp.where(possible[..., None], changes, 0)
    typical = jnp.abs(changes).sum(axis=(0, 1)) / jnp.maximum(possible.sum(), 1)
    typical = jnp.where(typical > 0, typical, 1)
    gains, uses = changes[..., 0] / typical[0], changes[..., 1:] / typical[1:]
    optimiser = optax.adam(optax.exponential_decay(0.3, _PRICING_STEPS, 0.01), b1=0.5, b2=0.9)

    def net(prices: Array) -> Array:
        return jnp.where(possible, gains + (uses * prices).sum(axis=-1), jnp.inf)

    def adjust(_: Any, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        prices, state = carry
        used = (_chances(net(prices), _COLDEST)[..., None] * uses).sum(axis=(0, 1))
        update, state = optimiser.update(-(residuals / typical[1:] + used), state)
        return optax.projections.projection_non_negative(prices + update.astype(used.dtype)), state

    free = jnp.zeros_like(residuals)
    return net(lax.fori_loop(0, _PRICING_STEPS, adjust, (free, optimiser.init(free)))[0])


@dataclasses.dataclass(frozen=True)
class IntegerMoves:
    """A `Polisher`."""

    dim: int

    description = "integer moves"
    share = 0.5
    steps = 10**6

    @property
    def rows(self) -> int:
        return max(2 * self.dim, 32)

    def init(self, search: Search) -> Survey:
        unknown = jnp.full_like(search.lower, jnp.nan)
        return Survey(unknown, jnp.zeros((2, self.dim), unknown.dtype))

    def step(self, key: Array, state: Survey, search: Search) -> tuple[Survey, Search]:
        best, residuals = ledger_of(search).record, ledger_of(search).residuals
        due, singles = (best.x != state.centre).any(), 2 * self.dim
        eye = jnp.eye(self.dim, dtype=best.x.dtype)
        moved = best.x + jnp.pad(jnp.concatenate([eye, -eye]), ((0, self.rows - singles), (0, 0)))
        points = vecmath.once(jnp.where(due, moved, self._candidates(key, state, best.x, search)))
        inside = ((search.lower <= points) & (points <= search.upper)).all(axis=1)
        found, search = examine(search, points, inside & (points != best.x).any(axis=1))

        def survey() -> Array:
            before = jnp.append(best.cost, residuals)
            changes = jnp.column_stack([found.members.cost, found.residuals])[:singles] - before
            changes = changes.reshape(2, self.dim, -1)
            return _net_costs(changes, jnp.isfinite(changes).all(axis=-1), residuals)

        net_costs = if_any(due, survey, lambda: state.net_costs)
        return Survey(best.x, jnp.where(due, net_costs, state.net_costs)), search

    def _candidates(self, key: Array, state: Survey, x: Array, search: Search) -> Array:
        heat_key, blind_key, lot_key = random.split(key, 3)
        heat = random.uniform(heat_key, (), x.dtype)
        guided = _chances(state.net_costs, _COLDEST * (_HOTTEST / _COLDEST) ** heat)
        blind = random.uniform(blind_key, (self.rows, 1), x.dtype) < _BLIND_SHARE
        chances = jax.tree.map(
            lambda even, priced: jnp.where(blind, even, priced),
            even_chances(x, 0.5 + 1.5 * heat, search),
            tuple(vecmath.once(guided)),
        )
        return hop(x, random.uniform(lot_key, (self.rows, self.dim), x.dtype), *chances)
