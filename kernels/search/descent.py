"""The gradient polish: chains of SQP from the best point, and from its integer neighbours."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels import random
from jaxrel.kernels.local import sqp
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.polish import even_chances, hop
from jaxrel.kernels.search.search import Search, examine, ledger_of, prefer


class DescentState(NamedTuple):
    chains: sqp.Chain
    safest: Members  # the best point that is feasible by a margin
    residuals: Array
    allowance: Array  # what that margin may cost


@dataclasses.dataclass(frozen=True)
class Descent:
    """A `Polisher`. A chain that ends starts again near the best point, whatever the others do.

    Attributes:
        free: The indices of the continuous variables.
        mixed: Whether there are integer variables too.
        derivative: The mode of differentiation, "reverse" or "forward".
    """

    free: tuple[int, ...]
    mixed: bool
    derivative: str

    @property
    def description(self) -> str:
        return "gradient steps and integer moves" if self.mixed else "gradient steps"

    @property
    def rows(self) -> int:
        return 16 if self.mixed else 1

    @property
    def share(self) -> float:
        return 0.3 if self.mixed else 0.2

    @property
    def steps(self) -> int:
        return 1500 if self.mixed else 2 * self._oldest

    @property
    def _oldest(self) -> int:
        return 60 + 10 * len(self.free)

    def init(self, search: Search) -> DescentState:
        record, residuals = ledger_of(search).record, ledger_of(search).residuals
        chain, zero = (
            sqp.idle(record.x, len(residuals), len(self.free)),
            jnp.zeros_like(record.cost),
        )
        chains = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (self.rows, *leaf.shape)), chain)
        worst = zero + jnp.inf
        return DescentState(chains, Members(record.x, worst, worst), residuals, zero)

    def step(self, key: Array, state: DescentState, search: Search) -> tuple[DescentState, Search]:
        chains, free, width = state.chains, np.array(self.free), search.width
        onward = chains.point.x.at[:, free].add(chains.step * width[free])
        points = jnp.where(chains.done[:, None], self._starts(key, chains, search), onward)
        found, search = examine(search, points, derivative=self.derivative)
        values = jnp.column_stack([found.members.cost, found.residuals])
        gather = functools.partial(sqp.linearised, free=free, width=width)
        trials = jax.vmap(gather)(found.members.x, values, found.jacobian)
        chains = jax.vmap(functools.partial(self._advance, search))(chains, trials)

        safe = jax.vmap(sqp.is_safe)(trials)
        row = jnp.where(safe, values[:, 0], jnp.inf).argmin()
        better = safe[row] & (values[row, 0] < state.safest.cost)
        state = DescentState(
            chains,
            state.safest.replace(better, found.members.take(row)),
            jnp.where(better, found.residuals[row], state.residuals),
            jnp.where(better, 4 * jax.vmap(sqp.allowance)(chains)[row], state.allowance),
        )
        return state, prefer(search, state.safest, state.residuals, state.allowance)

    def _starts(self, key: Array, chains: sqp.Chain, search: Search) -> Array:
        """Points near the best one. The first chain's first start is that point itself."""
        size_key, shake_key, moves_key, lot_key = random.split(key, 4)
        best = ledger_of(search).record.x
        shape, dtype = chains.point.x.shape, best.dtype
        size = random.uniform(size_key, (self.rows, 1), dtype) ** 8
        shake = 0.2 * size * search.width * (2 * random.uniform(shake_key, shape, dtype) - 1)
        starts = best + shake
        if self.mixed:
            moves = 0.5 + random.uniform(moves_key, (self.rows, 1), dtype)
            lots = random.uniform(lot_key, shape, dtype)
            hopped = hop(best, lots, *even_chances(best, moves, search))
            starts = jnp.where(search.integer, hopped, starts)
        return starts.at[0].set(jnp.where(chains.age[0] < 0, best, starts[0]))

    def _advance(self, search: Search, chain: sqp.Chain, trial: sqp.Point) -> sqp.Chain:
        free, best = np.array(self.free), ledger_of(search).record
        width = jnp.where(search.width > 0, search.width, 1)

        def room(x: Array) -> tuple[Array, Array]:
            return ((search.upper - x) / width)[free], ((x - search.lower) / width)[free]

        chain = sqp.advance(chain, trial, room)
        beaten = (best.violation == 0) & sqp.is_beaten(chain, best.cost, age=4, doubt=1000)
        return chain._replace(done=chain.done | beaten | (chain.age >= self._oldest))
