"""Sorting members with several objectives into fronts, and choosing those that survive."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.kernels import random, vecmath
from jaxrel.kernels.lockstep import LONGEST_FIXED_LOOP, while_any
from jaxrel.kernels.search.members import PAIRWISE_LIMIT, Members, invert, sorted_rows, take

_WORD = 64
_BITS = np.uint64(1) << np.arange(_WORD, dtype=np.uint64)


def _in_words(values: Array, filler: float | bool) -> Array:
    """Cut the last axis into rows of 64."""
    padding = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % _WORD)]
    return jnp.pad(values, padding, constant_values=filler).reshape(*values.shape[:-1], -1, _WORD)


def _packed(flags: Array) -> Array:
    """Each 64 flags on the last axis as the bits of one number."""
    return vecmath.once(jnp.where(flags, _BITS, np.uint64(0)).sum(axis=-1))


def _set_of(flags: Array) -> Array:
    """The rows that are flagged, as a column of words."""
    return _packed(_in_words(flags, False))[:, None]


def _size(sets: Array) -> Array:
    return lax.population_count(sets).sum(axis=0).astype(jnp.int32)


def _nowhere_worse(members: Members) -> Array:
    """For each row, a column with the set of rows that beat it or equal it."""
    feasible = members.violation == 0
    # With the violation in place of each cost, infeasible rows compare as feasible ones do.
    keys = jnp.where(feasible, members.cost.T, members.violation)
    keys, others = vecmath.once((keys, _in_words(keys, jnp.nan)))
    below = [other[:, None] <= own[:, None] for other, own in zip(others, keys, strict=True)]
    sets, all_feasible = _packed(functools.reduce(jnp.logical_and, below)), _set_of(feasible)
    return vecmath.once(jnp.where(feasible, sets & all_feasible, sets | all_feasible))


def _copies(members: Members) -> Array:
    """The feasible rows that have the costs of an earlier one. A hash of 64 bits stands for those."""
    rows, feasible = jnp.arange(len(members.x)), members.violation == 0
    costs = jnp.where(members.cost == 0, 0, members.cost).astype(jnp.float64)  # -0 becomes 0
    words = lax.bitcast_convert_type(costs, jnp.uint64)
    hashes = jnp.zeros(len(rows), jnp.uint64)
    for column in words.T:
        hashes = jax.vmap(random.fold_in)(hashes, column)
    hashes = vecmath.once(jnp.where(feasible, hashes, rows.astype(jnp.uint64)))
    return vecmath.once(((hashes == hashes[:, None]) & (rows < rows[:, None])).sum(axis=1)) > 0


def pareto_ranks(members: Members, needed: int | None = None) -> Array:
    """Return each row's front: 0 if no row beats it, 1 if only rows of front 0 do, and so on.

    Feasible rows are sorted into fronts until ``needed`` have one, or there are 128 fronts. The other
    rows get higher numbers, by how many rows beat them, so infeasible ones go by their violation.
    Then come rows that only repeat the values of an earlier feasible row, and last the failed ones.
    """
    rows = len(members.x)
    needed = rows if needed is None else min(needed, rows)
    not_behind, is_copy = _nowhere_worse(members), _copies(members)
    candidates = (members.violation == 0) & ~is_copy
    wanted = jnp.minimum(needed, candidates.sum(dtype=jnp.int32))
    most = min(needed, LONGEST_FIXED_LOOP)

    def going(state: tuple[Array, Array]) -> Array:
        front, ranks = state
        return ((ranks >= 0).sum(dtype=jnp.int32) < wanted) & (front < most)

    def peel(state: tuple[Array, Array]) -> tuple[Array, Array]:
        front, ranks = state
        left = candidates & (ranks < 0)
        unbeaten = _size(not_behind & _set_of(left)) == 1  # the one is the row itself
        return front + 1, jnp.where(left & unbeaten & going(state), front, ranks)

    _, ranks = while_any(going, peel, (jnp.int32(0), jnp.full(rows, -1, jnp.int32)), most)
    behind = jnp.where(is_copy, rows, _size(not_behind) - 1)
    behind = jnp.where(jnp.isinf(members.violation), rows + 1, behind)
    return vecmath.once(jnp.where(ranks >= 0, ranks, most + behind))


def _places_within(ranks: Array, values: Array) -> Array:
    """Each row's place by its `pareto_ranks`, and then by ``values``, which are not negative.

    Both go into one integer, which is quickest to compare. So values that agree to about ten digits,
    or to six among 20,000 rows, keep their order.
    """
    rows = len(ranks)
    index_bits = (rows - 1).bit_length()
    room = 63 - index_bits - (2 * rows + 1).bit_length()
    bits = lax.bitcast_convert_type(jnp.abs(values).astype(jnp.float64), jnp.int64)
    word = (ranks.astype(jnp.int64) << room) | (bits >> (63 - room))
    if rows > PAIRWISE_LIMIT:
        return invert(sorted_rows(word))
    word = vecmath.once((word << index_bits) + jnp.arange(rows))
    return vecmath.once((word < word[:, None]).sum(axis=1).astype(jnp.int32))


def order_within(ranks: Array, values: Array) -> Array:
    """The rows by their `pareto_ranks`, and then by ``values``. See `_places_within`."""
    return invert(_places_within(ranks, values))


def usable_costs(members: Members) -> Array:
    """The costs, with the least feasible ones in the rows that are not feasible, so that all are finite."""
    feasible = (members.violation == 0)[:, None]
    least = jnp.where(feasible, members.cost, jnp.inf).min(axis=0)
    return vecmath.once(jnp.where(feasible, members.cost, jnp.where(feasible.any(), least, 0)))


def crowding_distances(members: Members, ranks: Array) -> Array:
    """Return how much room each row has within its front, given the `pareto_ranks`.

    For each objective, the gap between its two neighbours is added, as a share of the front's range.
    The ends of a front get infinity.
    """
    first, count = (
        vecmath.once(compare(ranks, ranks[:, None]).sum(axis=1, dtype=jnp.int32))
        for compare in (jnp.less, jnp.equal)
    )
    last = first + count - 1

    def along(cost: Array) -> Array:
        place = _places_within(ranks, cost - cost.min())
        rising = vecmath.once(take(cost, invert(place)))
        before, after = jnp.maximum(place - 1, first), jnp.minimum(place + 1, last)
        gap = take(rising, after) - take(rising, before)
        span = take(rising, last) - take(rising, first)
        inner = jnp.where(span > 0, jnp.abs(gap) / span, 0)
        return jnp.where((place == first) | (place == last), jnp.inf, inner)

    return jax.vmap(along)(usable_costs(members).T).sum(axis=0)


def crowded_survivors(pool: Members, size: int) -> Members:
    """Return the best ``size`` rows as NSGA-II chooses them, sorted by front and then by room."""
    ranks = pareto_ranks(pool, size)
    return take(pool, order_within(ranks, 1 / crowding_distances(pool, ranks))[:size])
