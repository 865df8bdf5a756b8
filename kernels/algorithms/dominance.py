"""Sorting members with several objectives into fronts, and choosing those that survive."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.kernels import vecmath
from jaxrel.kernels.lockstep import LONGEST_FIXED_LOOP, while_any
from jaxrel.kernels.search.members import Members, sorted_rows, take

_WORD = 64
_BITS = np.uint64(1) << np.arange(_WORD, dtype=np.uint64)


def _in_words(values: Array, filler: float | bool) -> Array:
    """Cut the last axis into rows of 64."""
    padding = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % _WORD)]
    return jnp.pad(values, padding, constant_values=filler).reshape(*values.shape[:-1], -1, _WORD)


def _packed(flags: Array) -> Array:
    """Each 64 flags on the last axis as the bits of one number."""
    return vecmath.once(jnp.where(flags, _BITS, np.uint64(0)).sum(axis=-1))


def _dominators(members: Members) -> tuple[Array, Array]:
    """For each row, the set of rows that beat it as bits, and whether it is a front's candidate.

    A copy of an earlier row's values is beaten by every row that has not failed, and is no candidate.
    """
    rows = len(members.x)
    feasible = members.violation == 0
    # With the violation in place of each cost, infeasible rows compare as feasible ones do.
    keys = vecmath.once(jnp.where(feasible, members.cost.T, members.violation))
    columns = vecmath.once(_in_words(keys, jnp.nan))[:, :, None]
    nowhere_worse, nowhere_better = (
        _packed(jnp.all(jnp.stack(list(map(compare, columns, keys[..., None]))), axis=0))
        for compare in (jnp.less_equal, jnp.greater_equal)
    )

    def set_of(flags: Array) -> Array:
        return _packed(_in_words(flags, False))[:, None]

    alike = jnp.where(feasible, set_of(feasible), set_of(~feasible))
    beaten_by = (nowhere_worse & ~nowhere_better & alike) | jnp.where(feasible, 0, set_of(feasible))
    earlier = _earlier_rows(rows)
    is_copy = feasible & (nowhere_worse & nowhere_better & alike & earlier != 0).any(axis=0)
    return vecmath.once((beaten_by, is_copy))


def _earlier_rows(rows: int) -> Array:
    """For each row, the set of those before it."""
    count = jnp.arange(rows) - _WORD * jnp.arange(-(-rows // _WORD))[:, None]
    some = (np.uint64(1) << jnp.clip(count, 0, _WORD - 1).astype(jnp.uint64)) - np.uint64(1)
    return jnp.where(count >= _WORD, ~np.uint64(0), some)


def pareto_ranks(members: Members, needed: int | None = None) -> Array:
    """Return each row's front: 0 if no row beats it, 1 if only rows of front 0 do, and so on.

    Feasible rows are sorted into fronts until ``needed`` have one, or there are 128 fronts. The other
    rows get higher numbers, by how many rows beat them, so infeasible ones go by their violation.
    Then come rows that only repeat the values of an earlier feasible row, and last the failed ones.
    """
    rows = len(members.x)
    needed = rows if needed is None else needed
    beaten_by, is_copy = _dominators(members)
    candidates = (members.violation == 0) & ~is_copy
    wanted = jnp.minimum(needed, candidates.sum(dtype=jnp.int32))
    most = min(needed, LONGEST_FIXED_LOOP)

    def going(state: tuple[Array, Array]) -> Array:
        front, ranks = state
        return ((ranks >= 0).sum(dtype=jnp.int32) < wanted) & (front < most)

    def peel(state: tuple[Array, Array]) -> tuple[Array, Array]:
        front, ranks = state
        left = candidates & (ranks < 0)
        unbeaten = (beaten_by & _packed(_in_words(left, False))[:, None] == 0).all(axis=0)
        return front + 1, jnp.where(left & unbeaten & going(state), front, ranks)

    _, ranks = while_any(going, peel, (jnp.int32(0), jnp.full(rows, -1, jnp.int32)), most)
    behind = lax.population_count(beaten_by).sum(axis=0).astype(jnp.int32)
    behind = jnp.where(is_copy, rows, jnp.where(jnp.isinf(members.violation), rows + 1, behind))
    return vecmath.once(jnp.where(ranks >= 0, ranks, most + behind))


def order_within(ranks: Array, values: Array) -> Array:
    """The rows by their `pareto_ranks`, and then by ``values``, which are not negative.

    Both go into one integer, which a CPU sorts quickest. So values that agree to about ten digits,
    or to six among 20,000 rows, keep their order.
    """
    rows = len(ranks)
    room = 63 - (rows - 1).bit_length() - (2 * rows + 1).bit_length()
    word = lax.bitcast_convert_type(jnp.abs(values).astype(jnp.float64), jnp.int64)
    return vecmath.once(sorted_rows((ranks.astype(jnp.int64) << room) | (word >> (63 - room))))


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
        order = order_within(ranks, cost - cost.min())
        rising, place = vecmath.once((take(cost, order), sorted_rows(order)))
        gap = take(rising, jnp.minimum(place + 1, last)) - take(
            rising, jnp.maximum(place - 1, first)
        )
        span = take(rising, last) - take(rising, first)
        inner = jnp.where(span > 0, jnp.abs(gap) / span, 0)
        return jnp.where((place == first) | (place == last), jnp.inf, inner)

    return jax.vmap(along)(usable_costs(members).T).sum(axis=0)


def crowded_survivors(pool: Members, size: int) -> Members:
    """Return the best ``size`` rows as NSGA-II chooses them, sorted by front and then by room."""
    ranks = pareto_ranks(pool, size)
    return take(pool, order_within(ranks, 1 / crowding_distances(pool, ranks))[:size])
