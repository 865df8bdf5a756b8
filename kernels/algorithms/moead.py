"""The multi-objective evolutionary algorithm based on decomposition."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels import random, vecmath
from jaxrel.kernels.algorithms.directions import directions, neighbours, unit_directions
from jaxrel.kernels.algorithms.dominance import pareto_ranks, usable_costs
from jaxrel.kernels.algorithms.mating import Mating
from jaxrel.kernels.search.contract import option, parameter
from jaxrel.kernels.search.members import Members, joined, take
from jaxrel.kernels.search.search import Search


class MOEADState(NamedTuple):
    members: Members  # row i serves direction i
    ideal: Array  # the least feasible costs so far


class MOEAD(Mating):
    """MOEA/D, which gives each member a weighting of the objectives (Zhang and Li 2007).

    Each member makes one child from two of its neighbours. A child replaces each neighbour of its
    maker whose score it lowers. With f measured from the ideal point, the score on direction w is
    max w·f for two objectives. For more it is the length of f along w, plus θ times that across w.

    Departures: the paper makes one child at a time. Here a step makes those of every fourth member at
    once, for N/4 evaluations, and each member takes the best that it is offered.
    A smaller violation always wins. Objectives whose ranges differ by over 100 times are divided by
    them, and from 10 times on they are partly so. The directions are those of `NSGA3`.
    Bias: as `NSGA2`, whose parameters it has too.

    Attributes:
        neighbours: How many of the nearest directions are neighbours, a member's own included.
        local: The chance that the parents are neighbours, and not any two members.
        across: θ.
        turns: In how many steps all members make a child. Fewer are quicker, and gain less for each evaluation.
    """

    name = "moead"

    crossover: float = parameter(1.0, 0, 1)
    crossover_index: float = parameter(20.0, 0)
    neighbours: int = option(20)
    local: float = parameter(0.9, 0, 1)
    across: float = parameter(5.0, 0)
    turns: int = option(4)

    def cost(self, population: int) -> float:
        return population / min(self.turns, population)

    def init(self, key: Array, members: Members, search: Search) -> MOEADState:
        return MOEADState(members, _least(members))

    def step(self, key: Array, state: MOEADState, search: Search) -> tuple[MOEADState, Search]:
        parent_key, child_key = random.split(key)
        members = state.members
        near = neighbours(*members.cost.shape, self.neighbours)
        size, turns = len(near), min(self.turns, len(near))
        turn = search.iteration.astype(jnp.int32) % turns
        makers = turn + np.arange(0, size, turns, dtype=np.int32)
        parents = self._parents(parent_key, near, jnp.minimum(makers, size - 1))
        children = self.children(child_key, members.x, parents, len(makers), search)
        trial, search = search.evaluate(children, makers < size if size % turns else None)
        ideal = jnp.minimum(state.ideal, _least(trial))
        # Each member gets a row for its child, which counts as failed if it has none in this step.
        rows = jnp.arange(size, dtype=jnp.int32)
        trial = take(trial, rows // turns)
        trial = trial._replace(violation=jnp.where(rows % turns == turn, trial.violation, jnp.inf))
        pool = joined(members, trial)
        offers = jnp.asarray(_offers(near))
        violation = take(pool.violation, offers)
        scores = self._scores(take(_scaled(pool, ideal), offers))
        scores = jnp.where(violation == violation.min(axis=1, keepdims=True), scores, jnp.inf)
        best = jnp.take_along_axis(offers, scores.argmin(axis=1, keepdims=True), axis=1)[:, 0]
        return MOEADState(take(pool, best), ideal), search

    def _parents(self, key: Array, near: np.ndarray, makers: Array) -> Array:
        """Two distinct rows for each of the ``makers``."""
        local_key, first_key, second_key = random.split(key, 3)
        size, count = near.shape
        is_local = (random.uniform(local_key, len(makers)) < self.local) & (count > 1)
        choices = jnp.where(is_local, count, size)
        first = random.integers(first_key, len(makers), choices)
        places = jnp.stack([first, random.integers_except(second_key, choices, first)])
        local = jnp.asarray(near)[makers, jnp.minimum(places, count - 1)]
        return jnp.where(is_local, local, places)

    def _scores(self, scaled: Array) -> Array:
        """The score of ``scaled[i, k]`` on direction i."""
        size, _, objectives = scaled.shape
        if objectives == 2:
            weights = np.maximum(directions(size, 2), 1e-6).astype(scaled.dtype)
            return (weights[:, None] * scaled).max(axis=-1)
        lines = unit_directions(size, objectives).astype(scaled.dtype)[:, None]
        along = (scaled * lines).sum(axis=-1)
        return along + self.across * jnp.linalg.norm(scaled - along[..., None] * lines, axis=-1)


def _least(members: Members) -> Array:
    return jnp.where((members.violation == 0)[:, None], members.cost, jnp.inf).min(axis=0)


def _scaled(pool: Members, ideal: Array) -> Array:
    """The costs of the members and then their children, from the ideal point and in fitting units."""
    rows = len(pool.x)
    # Without the undominated children, members that agree in an objective could never part in it.
    counted = (jnp.arange(rows) < rows // 2) | (pareto_ranks(pool, 1) == 0)
    span = jnp.where(counted[:, None], usable_costs(pool), -jnp.inf).max(axis=0) - ideal
    span = jnp.where(span > 0, span, 1)
    # Ranges are noisy during a search, so objectives of like size are better left as they are.
    power = jnp.clip(jnp.log10(span.max() / span.min()) - 1, 0, 1)
    scaled = (pool.cost - ideal) / vecmath.once(span.max() * (span / span.max()) ** power)
    return vecmath.once(jnp.where((pool.violation == 0)[:, None], scaled, 0))


def _offers(near: np.ndarray) -> np.ndarray:
    """The rows of the pool from which each member chooses: children of those whose neighbour it is.

    Its own row comes first, so that it stays in a tie, and also fills the shorter lists.
    """
    size = len(near)
    makers = [np.flatnonzero((near == row).any(axis=1)) for row in range(size)]
    offers = np.repeat(np.arange(size, dtype=np.int32)[:, None], 1 + max(map(len, makers)), axis=1)
    for row, own in enumerate(makers):
        offers[row, 1 : 1 + len(own)] = size + own
    return offers
