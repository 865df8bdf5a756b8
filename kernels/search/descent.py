"""The gradient polish: chains of SQP from the best point, and from its integer neighbours."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels import random
from jaxrel.kernels.search import sqp
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.polish import even_chances, hop
from jaxrel.kernels.search.search import Search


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
        record, residuals = search._ledger.record, search._ledger.residuals
        values = jnp.zeros(1 + len(residuals), residuals.dtype)
        slopes = jnp.zeros((len(values), len(self.free)), values.dtype)
        chain = sqp.begin(sqp.Point(record.x, values, slopes, values[1:]))
        chain = chain._replace(done=jnp.ones((), bool), age=jnp.int32(-1))
        chains = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (self.rows, *leaf.shape)), chain)
        worst = values[0] + jnp.inf
        return DescentState(chains, Members(record.x, worst, worst), residuals, values[0])

    def step(self, key: Array, state: DescentState, search: Search) -> tuple[DescentState, Search]:
        chains, free, width = state.chains, np.array(self.free), search.width
        onward = chains.point.x.at[:, free].add(chains.step * width[free])
        points = jnp.where(chains.done[:, None], self._starts(key, chains, search), onward)
        found, search = search._examine(points, derivative=self.derivative)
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
        return state, search._prefer(state.safest, state.residuals, state.allowance)

    def _starts(self, key: Array, chains: sqp.Chain, search: Search) -> Array:
        """Points near the best one. The first chain's first start is that point itself."""
        size_key, shake_key, moves_key, lot_key = random.split(key, 4)
        best = search._ledger.record.x
        shape, dtype = chains.point.x.shape, best.dtype
        size = random.uniform(size_key, (self.rows, 1), dtype) ** 8
        shake = 0.2 * size * search.width * (2 * random.uniform(shake_key, shape, dtype) - 1)
        starts = best + shake
        if self.mixed:
            moves = 0.5 + random.uniform(moves_key, (self.rows, 1), dtype)
            lots = random.uniform(lot_key, shape, dtype)
            hopped = hop(best, lots, *even_chances(best, moves, search))
            starts = jnp.where(search._task.integer, hopped, starts)
        return starts.at[0].set(jnp.where(chains.age[0] < 0, best, starts[0]))

    def _advance(self, search: Search, chain: sqp.Chain, trial: sqp.Point) -> sqp.Chain:
        choose = functools.partial(jnp.where, chain.done)
        chain = jax.tree.map(choose, sqp.begin(trial), sqp.learn(chain, trial))
        x, free, best = chain.point.x, np.array(self.free), search._ledger.record
        width = jnp.where(search.width > 0, search.width, 1)
        above, below = (search.upper - x) / width, (x - search.lower) / width
        chain = sqp.propose(chain, above[free], below[free])
        gap = jnp.where(best.violation == 0, chain.point.values[0] - best.cost, 0)
        beaten = (chain.age >= 4) & (gap > 1000 * jnp.maximum(chain.promise, sqp.allowance(chain)))
        return chain._replace(done=chain.done | beaten | (chain.age >= self._oldest))
