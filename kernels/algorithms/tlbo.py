"""Teaching-learning-based optimisation."""

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import random
from jaxrel.kernels.algorithms.settings import HYBRID_PAPER
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.search.members import Members, take
from jaxrel.kernels.search.search import Search


def teacher_move(key: Array, x: Array, best: Array) -> Array:
    """Return x + v·(b - I·m), with m the mean and I either 1 or 2 for each row."""
    factor_key, step_key = random.split(key)
    factor = 1 + random.integers(factor_key, (len(x), 1), 2).astype(x.dtype)
    return x + random.uniform(step_key, x.shape, x.dtype) * (best - factor * x.mean(axis=0))


def learner_move(key: Array, members: Members) -> Array:
    """Move each row away from a worse partner, or else toward the partner."""
    partner_key, step_key = random.split(key)
    x, own = members.x, jnp.arange(len(members.x), dtype=jnp.int32)
    partner = take(members, random.integers_except(partner_key, len(x), own))
    direction = jnp.where(members.beats(partner)[:, None], x - partner.x, partner.x - x)
    return x + random.uniform(step_key, x.shape, x.dtype) * direction


class TLBO(Algorithm):
    """Teaching-learning-based optimisation (Rao, Savsani and Vakharia 2011).

    1. Teacher phase: y = x + v·(b - I·m), with m the population's mean and I either 1 or 2.
    2. Learner phase, with a partner k ≠ i: y = x + v·(x - x_k) if x is the better of the two,
       else y = x + v·(x_k - x).

    v is drawn per coordinate, and both phases are greedy. A step costs 2N evaluations.

    Departures: learners read the population as the phase began, where the original lets each see
    its predecessors' moves. Duplicates are not removed.
    Bias: toward the origin, through I = 2. It still works on a shifted problem, less precisely.
    """

    name = "tlbo"
    default_settings = HYBRID_PAPER
    min_population = 2

    def cost(self, population: int) -> float:
        return 2 * population

    def step(self, key: Array, state: Members, search: Search) -> tuple[Members, Search]:
        teacher_key, learner_key = random.split(key)
        trial, search = search.evaluate(teacher_move(teacher_key, state.x, search.best.x))
        state = state.greedy(trial)
        trial, search = search.evaluate(learner_move(learner_key, state))
        return state.greedy(trial), search
