"""RDE26 and RDEx, the winners of the CEC 2026 and 2025 competitions."""

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import vecmath
from jaxrel.kernels.algorithms import lsrtde, parts, shade
from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.algorithms.lsrtde import LSRTDEState
from jaxrel.kernels.lockstep import select
from jaxrel.kernels.search.contract import ShrinkingAlgorithm, option
from jaxrel.kernels.search.members import Members, joined, take
from jaxrel.kernels.search.search import Search

_SLOTS, _SPARE_SLOT = 5, 0.9
_USUAL_ELITE_RATE = 0.7
_PRESSURE = 3.0
_JUMP_CHANCES = {"rde26": 0.02, "rdex": 0.4}
_JUMP_SCALE = 5e-4  # in widths of the box


def _linear_rank(lot: Array, size: Array) -> Array:
    """Turn a uniform lot into the rank i with a chance in proportion to N - i."""
    middle = size + 0.5
    rank = middle - jnp.sqrt(middle**2 - lot * size * (size + 1.0))
    return jnp.minimum(rank.astype(jnp.int32), size - 1)


def _best_first(pool: Members, rows: list[Array], where: Array) -> list[Array]:
    """Sort three rows of the pool by value, for the trials that ``where`` marks."""
    # A member's row number stands in for its point, so that no point is moved.
    three = [Members(row, *take((pool.cost, pool.violation), row)) for row in rows]
    for left in (0, 1, 0):
        one, other = three[left : left + 2]
        three[left : left + 2] = select(where & other.beats(one), (other, one), (one, other))
    return [member.x for member in three]


class RDE26(ShrinkingAlgorithm):
    """RDE26 (Tao et al. 2026), and RDEx (2025) as a setting. They extend `LSRTDE`.

    A trial is ordinary, as in `LSRTDE`, or late in the run *elite* with a chance that follows ρ.

    1. An elite trial draws a among the best 0.17·N·(1 - τ/2) of t, b from x and c from t, each rank i
       with the weight N - i. It sorts the three by value, and its mutant is x + F·(a - x) + F·(b - c).
       F and CR are drawn as in `LSHADE`, from five slots and a sixth that holds 0.9.
    2. With the chance J, every coordinate of a trial that was not crossed makes a Cauchy jump.
    3. ρ becomes the elite trials' share of the gains if both kinds gained, and else 0.7.
    4. The next slot takes the Lehmer mean of the successful F, and moves halfway to that of the
       shares that were really crossed.

    RDE26 has N = 14.5·dim, J = 0.02, and from τ = 0.6 the chance ρ/(1 - τ). RDEx has 18·dim, 0.4, and
    from τ = 0.7 the chance ρ.

    Departures: this follows the authors' programs and not their reports, and departs from them as
    `LSRTDE` does. The jump's scale of 0.1 suits a box of width 200, and is rescaled. RDE26's population
    is known only for 30 variables. A jump of RDEx out of the box is clipped, where its program leaves it.
    Bias: none toward the origin or the diagonal.

    Attributes:
        variant: "rde26" or "rdex".
    """

    name = "rde26"
    min_population = shade.FINAL_SIZE

    variant: str = option("rde26", "rdex")

    def default_population(self, dim: int) -> int:
        return round((14.5 if self.variant == "rde26" else 18) * dim)

    def init(self, key: Array, members: Members, search: Search) -> LSRTDEState:
        rate = jnp.full((), _USUAL_ELITE_RATE, members.x.dtype)
        return lsrtde.begin(members, _SLOTS)._replace(elite_rate=rate)

    def positions(self, state: LSRTDEState) -> Array:
        return state.population.positions()

    def step(self, key: Array, state: LSRTDEState, search: Search) -> tuple[LSRTDEState, Search]:
        state = lsrtde.shrink(state, search)
        draw, tau = (
            Draws(key, state.members.x),
            parts.share_spent(search).astype(search.lower.dtype),
        )
        parents = take(state.members, draw.index(state.size))
        elite = vecmath.once(draw.u()[:, 0] < self._elite_chance(state, tau))
        a, b, c = _donors(draw, state, elite, tau)
        scale, crossover = vecmath.once(_rates(draw, state, elite))
        mutant = parents.x + scale[:, None] * (a - parents.x + b - c)
        points, crossed = self._crossed_and_jumped(draw, parents.x, mutant, crossover, search)
        trial, search = search.evaluate(points, where=state.population.live)

        after, won = lsrtde.admit(state, parents, trial)
        means = shade.lehmer_means(state.population, parents, trial, scale, crossed)
        scale, crossed = jnp.nan_to_num(means, nan=1)
        memory = state.memory.write(won, scale, (state.memory.crossovers + crossed) / 2)
        gains = parts.gains(parents, trial)
        by_elite, by_others = (
            state.population.padded(gains * kind).sum() for kind in (elite, ~elite)
        )
        both = (by_elite > 0) & (by_others > 0)
        rate = jnp.where(both, by_elite / (by_elite + by_others), _USUAL_ELITE_RATE)
        return after._replace(memory=memory, elite_rate=rate), search

    def _elite_chance(self, state: LSRTDEState, tau: Array) -> Array:
        assert state.elite_rate is not None
        if self.variant == "rdex":
            return jnp.where(tau < 0.7, 0, state.elite_rate)
        return jnp.where(tau < 0.6, 0, state.elite_rate / (1 - tau))

    def _crossed_and_jumped(
        self, draw: Draws, x: Array, mutant: Array, crossover: Array, search: Search
    ) -> tuple[Array, Array]:
        """The trial points, and the share of each that came from its mutant."""
        dim = x.shape[1]
        forced = jnp.arange(dim) == vecmath.once(draw.index(dim))[:, None]
        crossed = (draw.v() < crossover[:, None]) | forced
        anywhere = search.lower + draw.v() * search.width
        reach = vecmath.once(_JUMP_SCALE * (draw.u() < _JUMP_CHANCES[self.variant]).astype(x.dtype))
        points = jnp.where(crossed, mutant, x + reach * search.width * draw.cauchy())
        outside = (points < search.lower) | (points > search.upper)
        redrawn = outside & crossed if self.variant == "rdex" else outside
        return jnp.where(redrawn, anywhere, points), crossed.mean(axis=1, dtype=x.dtype)


def _donors(draw: Draws, state: LSRTDEState, elite: Array, tau: Array) -> list[Array]:
    """The points a, b and c of each trial."""
    size, lots = state.size, [draw.u()[:, 0] for _ in range(2)]
    elite_leaders = jnp.maximum(2, (0.17 * size * (1 - tau / 2)).astype(jnp.int32))
    a = draw.index(jnp.where(elite, elite_leaders, lsrtde.leader_count(state)))
    b = jnp.where(elite, _linear_rank(lots[0], size), lsrtde.falling_rank(lots[0], size, _PRESSURE))
    uniform = jnp.minimum((lots[1] * size).astype(jnp.int32), size - 1)
    c = jnp.where(elite, _linear_rank(lots[1], size), uniform)
    pool = joined(state.top, state.members)
    rows = vecmath.once([a, state.rows + take(state.members.order(), b), c])
    x = vecmath.once(pool.x)
    return [take(x, row) for row in _best_first(pool, rows, elite)]


def _rates(draw: Draws, state: LSRTDEState, elite: Array) -> tuple[Array, Array]:
    """F and CR of each trial."""
    memory, each = state.memory, Draws(draw.key(), state.members.cost[:, None])
    with_spare = memory._replace(
        scales=jnp.pad(memory.scales, (0, 1), constant_values=_SPARE_SLOT),
        crossovers=jnp.pad(memory.crossovers, (0, 1), constant_values=_SPARE_SLOT),
    )
    usual = (
        lsrtde.usual_scale(state, each.normal()[:, 0]),
        take(memory.crossovers, draw.index(_SLOTS)) + 0.05 * each.normal()[:, 0],
    )
    return select(elite, with_spare.draw(draw.key(), state.rows), usual)
