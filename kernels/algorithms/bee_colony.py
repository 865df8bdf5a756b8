"""The artificial bee colony."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels import random
from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.algorithms.settings import HYBRID_PAPER
from jaxrel.kernels.search.contract import Algorithm, parameter
from jaxrel.kernels.search.members import PAIRWISE_LIMIT, Members, count_up_to, invert, take
from jaxrel.kernels.search.search import Search

# The best source is always admitted, and each other one at least one time in ten. So the chance
# that this many sweeps leave an onlooker without a source is below 1e-45.
_ENOUGH_SWEEPS = 32


class ABCState(NamedTuple):
    members: Members
    failures: Array


def _admit(key: Array, chances: Array) -> Array:
    """Sweep the sources, admitting each with its chance, until there is an onlooker for each."""
    return lax.platform_dependent(key, chances, cpu=admit_in_turn, default=admit_at_once)


def admit_at_once(key: Array, chances: Array) -> Array:
    """The same onlookers with no loop, each turn of which would make an accelerator wait."""
    size = len(chances)
    keys = random.fold_in(key, jnp.arange(min(size, _ENOUGH_SWEEPS)))
    admitted = jax.vmap(lambda key: random.uniform(key, size, chances.dtype))(keys) < chances
    places = jnp.cumsum(admitted.ravel(), dtype=jnp.int32)
    method = "compare_all" if size <= PAIRWISE_LIMIT else "scan_unrolled"
    return (
        jnp.searchsorted(places, jnp.arange(size, dtype=jnp.int32), "right", method=method) % size
    )


def admit_in_turn(key: Array, chances: Array) -> Array:
    size = len(chances)
    slots = jnp.arange(size, dtype=jnp.int32)

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        turn, count, sources = carry
        admitted = random.uniform(random.fold_in(key, turn), size, chances.dtype) < chances
        places = count + jnp.cumsum(admitted, dtype=jnp.int32)
        return turn + 1, places[-1], jnp.where(slots < count, sources, count_up_to(places, slots))

    start: tuple[Array, ...] = (jnp.int32(0), jnp.int32(0), slots)
    return lax.while_loop(lambda carry: carry[1] < size, sweep, start)[2]


def _trials(key: Array, x: Array, sources: Array, search: Search) -> tuple[Members, Search]:
    draw, own = Draws(key, x), take(x, sources)
    partner = take(x, random.integers_except(draw.key(), len(x), sources))
    changed = jnp.arange(x.shape[1]) == draw.index(x.shape[1])[:, None]
    return search.evaluate(jnp.where(changed, own + (2 * draw.u() - 1) * (own - partner), own))


def _best_at_each(trials: Members, sources: Array) -> tuple[Members, Array]:
    """The best trial of each source, and how many it had. With none, its row never wins."""
    size, ranks = len(sources), trials.ranks()
    if size <= PAIRWISE_LIMIT:
        own = sources[:, None] == jnp.arange(size, dtype=sources.dtype)
        least = jnp.where(own, ranks[:, None], size).min(axis=0)
        visits = own.sum(axis=0, dtype=jnp.int32)
    else:
        least = jax.ops.segment_min(ranks, sources, size)
        visits = jax.ops.segment_sum(jnp.ones_like(ranks), sources, size)
    best = take(trials, take(invert(ranks), jnp.minimum(least, size - 1)))
    unvisited = jnp.where(visits > 0, 0, jnp.inf).astype(best.cost.dtype)
    return Members(best.x, best.cost + unvisited, best.violation + unvisited), visits


class ABC(Algorithm):
    """The artificial bee colony (Karaboga 2005; Karaboga and Basturk 2007).

    A colony of N has ⌊N/2⌋ sources. A trial at source i changes one random coordinate,
    y_j = x_j + (2u - 1)·(x_j - x_kj) with k ≠ i, and is greedy.

    1. Employed bees make one trial per source.
    2. With q = 1/(1 + f) for f ≥ 0 and else 1 + |f|, the sources are swept cyclically and each is
       admitted with probability 0.1 + 0.9·q/max q, until ⌊N/2⌋ onlookers have made a trial.
    3. The source with the most failures in a row is drawn anew if they exceed ``limit``.

    A step costs N evaluations, and one more for a new source.

    Departures: bees read the sources as their phase began, and of several trials at one source
    the best competes. Trials compare f, not q, which loses tiny differences. f is
    `Members.fitness`.
    Bias: none toward the origin or the diagonal, but it favours separable problems.
    """

    name = "abc"
    default_settings = HYBRID_PAPER
    min_population = 4

    limit: float = parameter(100.0, 0)

    def first_size(self, population: int) -> int:
        return population // 2

    def cost(self, population: int) -> float:
        return 2 * population

    def init(self, key: Array, members: Members, search: Search) -> ABCState:
        return ABCState(members, jnp.zeros(len(members.x), jnp.int32))

    def step(self, key: Array, state: ABCState, search: Search) -> tuple[ABCState, Search]:
        members, failures = state
        draw, rows = Draws(key, members.x), jnp.arange(len(failures), dtype=jnp.int32)
        trial, search = _trials(draw.key(), members.x, rows, search)
        members, failures = members.greedy(trial), jnp.where(trial.beats(members), 0, failures + 1)

        f = members.fitness()
        quality = jnp.where(f >= 0, 1 / (1 + jnp.abs(f)), 1 - f)
        sources = _admit(draw.key(), 0.1 + 0.9 * quality / quality.max())
        trial, search = _trials(draw.key(), members.x, sources, search)
        trial, visits = _best_at_each(trial, sources)
        failures = jnp.where(trial.beats(members), 0, failures + visits)
        members = members.greedy(trial)

        abandoned = (rows == failures.argmax()) & (failures > self.limit)
        fresh = search.lower + draw.uniform(1, len(search.lower)) * search.width
        scout, search = search.evaluate(fresh, where=abandoned.any()[None])
        return ABCState(members.replace(abandoned, scout), failures * ~abandoned), search
