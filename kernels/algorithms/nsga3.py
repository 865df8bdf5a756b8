"""The non-dominated sorting genetic algorithm with reference directions."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import random, vecmath
from jaxrel.kernels.algorithms.directions import unit_directions
from jaxrel.kernels.algorithms.dominance import order_within, pareto_ranks, usable_costs
from jaxrel.kernels.algorithms.mating import Mating, contestants
from jaxrel.kernels.search.contract import parameter
from jaxrel.kernels.search.members import Members, joined, take
from jaxrel.kernels.search.search import Search


class Normalisation(NamedTuple):
    """What feasible points have shown so far. Each is infinite until there is one."""

    ideal: Array
    worst: Array
    extremes: Array  # a row of costs for each axis


class NSGA3State(NamedTuple):
    members: Members
    seen: Normalisation


class NSGA3(Mating):
    """NSGA-III, for three objectives or more (Deb and Jain 2014).

    It is `NSGA2`, but parents win by violation and else by chance, and the last front is cut so as to
    spread the survivors over N directions. The objectives are measured from the ideal point, in units
    of the intercepts of the plane through the extreme points. Each point joins the nearest direction.
    A direction with the fewest survivors then gets its nearest candidate if it has none, and else a
    random one.

    Departures: the directions are the largest lattice of at most N, and more in its gaps. Extreme
    points are chosen in units of the first front's range, so that the objectives' own units do not
    matter. A point that only repeats the values of another ranks last. Bias: as `NSGA2`, whose
    parameters it has too.
    """

    name = "nsga3"

    crossover: float = parameter(1.0, 0, 1)
    crossover_index: float = parameter(30.0, 0)

    def init(self, key: Array, members: Members, search: Search) -> NSGA3State:
        unknown = jnp.full_like(members.cost[0], jnp.inf)
        return NSGA3State(
            members, Normalisation(unknown, -unknown, jnp.tile(unknown, (len(unknown), 1)))
        )

    def step(self, key: Array, state: NSGA3State, search: Search) -> tuple[NSGA3State, Search]:
        parent_key, child_key, niche_key = random.split(key, 3)
        members, size = state.members, len(state.members.x)
        one, other = contestants(parent_key, members)
        wins = take(members.violation, other) < take(members.violation, one)
        children = self.children(child_key, members.x, jnp.where(wins, other, one), size, search)
        trial, search = search.evaluate(children)
        pool = joined(trial, members)
        ranks = pareto_ranks(pool, size)
        seen, scaled = _normalised(state.seen, pool, ranks == 0)
        turns = niching_turns(niche_key, scaled, ranks, size)
        return NSGA3State(take(pool, order_within(ranks, turns)[:size]), seen), search


def _normalised(seen: Normalisation, pool: Members, leading: Array) -> tuple[Normalisation, Array]:
    """Take in a pool, of which the ``leading`` rows are front 0, and return its scaled costs."""
    feasible, cost = (pool.violation == 0)[:, None], usable_costs(pool)
    ideal = jnp.minimum(seen.ideal, jnp.where(feasible, cost, jnp.inf).min(axis=0))
    worst = jnp.maximum(seen.worst, jnp.where(feasible, cost, -jnp.inf).max(axis=0))
    span = jnp.where(leading[:, None], cost, -jnp.inf).max(axis=0) - ideal
    span = vecmath.once(jnp.where(span > 0, span, jnp.where(worst > ideal, worst - ideal, 1)))

    candidates = jnp.concatenate([seen.extremes, jnp.where(leading[:, None], cost, jnp.inf)])
    shares = (candidates - ideal) / span
    weights = jnp.where(jnp.eye(len(ideal), dtype=bool), 1, 1e6)[:, None]
    off_axis = (jnp.where(shares < 1e-3, 0, shares) * weights).max(axis=-1)
    extremes = vecmath.once(take(candidates, off_axis.argmin(axis=1)))

    intercepts = _intercepts((extremes - ideal) / span)
    unit = jnp.where((intercepts > 1e-6).all(), jnp.minimum(intercepts * span, worst - ideal), span)
    scaled = jnp.where(feasible, (cost - ideal) / jnp.where(unit > 0, unit, span), 0)
    return Normalisation(ideal, worst, extremes), vecmath.once(scaled)


def _intercepts(points: Array) -> Array:
    """Where the plane through these rows meets each axis, or NaN if they do not fix a plane.

    Row j lies near axis j, so elimination needs no pivoting, and a GPU needs no library call.
    """
    size = len(points)
    system = jnp.column_stack([points, jnp.ones(size, points.dtype)])
    for j in range(size):
        row = system[j] / jnp.where(jnp.abs(system[j, j]) > 1e-6, system[j, j], jnp.nan)
        is_pivot = (jnp.arange(size) == j)[:, None]
        system = vecmath.once(jnp.where(is_pivot, row, system - system[:, j, None] * row))
    return 1 / system[:, -1]


def niching_turns(key: Array, scaled: Array, ranks: Array, size: int) -> Array:
    """When each row would be taken, if its front were cut one point at a time.

    A direction that has c survivors takes its next in round c. So a row's round is the number of rows
    of its direction that go before it, and within a round the order is random.
    """
    rows, objectives = scaled.shape
    lines = unit_directions(size, objectives).astype(scaled.dtype)
    along = sum(scaled[:, j, None] * lines[:, j] for j in range(objectives))
    niche = vecmath.once(jnp.argmax(along, axis=1).astype(jnp.int32))
    line = take(jnp.asarray(lines), niche)
    across = scaled - (scaled * line).sum(axis=1, keepdims=True) * line
    distance = vecmath.once((across**2).sum(axis=1))

    def count_ahead(values: Array) -> Array:
        ahead = (ranks < ranks[:, None]) | ((ranks == ranks[:, None]) & (values < values[:, None]))
        return vecmath.once((ahead & (niche == niche[:, None])).sum(axis=1, dtype=jnp.int32))

    lot, order_in_round = random.uniform(key, (2, rows), scaled.dtype)
    is_first = count_ahead(distance) == 0
    return count_ahead(vecmath.once(jnp.where(is_first, lot - 1, lot))) + order_in_round
