"""The comprehensive learning particle swarm."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels import random, vecmath
from jaxrel.kernels.algorithms.draws import Draws, take_each
from jaxrel.kernels.search.contract import Algorithm, Settings, parameter
from jaxrel.kernels.search.members import Members, take
from jaxrel.kernels.search.search import Search


class CLPSOState(NamedTuple):
    x: Array  # a particle may be outside the box
    velocity: Array
    personal: Members
    exemplars: Array  # for each particle and coordinate, whose best it learns from
    idle: Array  # steps without a gain since the exemplars were chosen


def _exemplars(draw: Draws, personal: Members) -> Array:
    rows, dim = personal.x.shape
    chances = 0.05 + 0.45 * np.expm1(10 * np.linspace(0, 1, rows)) / np.expm1(10)
    learns = vecmath.once(draw.v() < chances.astype(personal.x.dtype)[:, None])
    forced = ~learns.any(axis=1, keepdims=True) & (jnp.arange(dim) == draw.index(dim)[:, None])
    own = jnp.broadcast_to(jnp.arange(rows, dtype=jnp.int32)[:, None], (rows, dim))
    one, other = (random.integers_except(draw.key(), rows, own) for _ in range(2))
    ranks = personal.ranks()
    return jnp.where(
        learns | forced, jnp.where(take(ranks, one) < take(ranks, other), one, other), own
    )


class CLPSO(Algorithm):
    """The comprehensive learning particle swarm (Liang, Qin, Suganthan and Baskar 2006).

    1. V ← ω·V + c·v·(e - x), within ±V_max, and x ← x + V. ω falls linearly.
    2. Each coordinate of e is that of the particle's own best. With a chance from 0.05 for the first
       particle to 0.5 for the last, it is that of the better of two other particles' bests. At least
       one coordinate is another's.
    3. A particle chooses these exemplars anew after m steps without a gain.

    A particle outside the box is not evaluated, so a step costs at most N evaluations.

    Departures: the steps without a gain are counted in all, as in the authors' code, and not in a row.
    The two other particles may be one and the same.
    Bias: none toward the origin or the diagonal, but it favours separable problems.

    Attributes:
        acceleration: c.
        gap: m, the refreshing gap.
        max_speed: V_max, in widths of the box.
    """

    name = "clpso"
    default_settings = Settings(40)
    min_population = 2

    acceleration: float = parameter(1.49445, 0)
    inertia_max: float = parameter(0.9, 0)
    inertia_min: float = parameter(0.4, 0)
    gap: float = parameter(7.0, 0)
    max_speed: float = parameter(0.2, 0, strict=True)

    def init(self, key: Array, members: Members, search: Search) -> CLPSOState:
        draw = Draws(key, members.x)
        velocity = (2 * draw.v() - 1) * self.max_speed * search.width
        idle = jnp.zeros(len(members.x), jnp.int32)
        return CLPSOState(members.x, velocity, members, _exemplars(draw, members), idle)

    def positions(self, state: CLPSOState) -> Array:
        return state.x

    def step(self, key: Array, state: CLPSOState, search: Search) -> tuple[CLPSOState, Search]:
        draw, limit = Draws(key, state.x), self.max_speed * search.width
        stale = state.idle >= self.gap
        exemplars = jnp.where(stale[:, None], _exemplars(draw, state.personal), state.exemplars)
        inertia = self.inertia_max - (self.inertia_max - self.inertia_min) * search.progress
        pull = self.acceleration * draw.v() * (take_each(state.personal.x, exemplars) - state.x)
        velocity = vecmath.once(vecmath.clip(inertia * state.velocity + pull, -limit, limit))
        x = state.x + velocity
        inside = ((search.lower <= x) & (x <= search.upper)).all(axis=1)
        trial, search = search.evaluate(x, where=inside)

        gained = trial.beats(state.personal)
        idle = jnp.where(stale, 0, state.idle) + (inside & ~gained)
        return CLPSOState(
            x, velocity, state.personal.replace(gained, trial), exemplars, idle
        ), search
