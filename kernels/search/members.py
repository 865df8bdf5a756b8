"""Evaluated points, and the one rule by which they are compared."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel.kernels import checks, vecmath
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.lockstep import if_any
from jaxrel.kernels.types import Tree

# Up to this size, comparing all pairs is quicker than sorting.
PAIRWISE_LIMIT = 256
# An order takes two such comparisons, so sorting pays sooner.
_SORT_LIMIT = 128
# `count_up_to` compares a value with at most this many entries at a time.
_LARGEST_BLOCK = 96


def _as_ordered_integers(reals: Array) -> Array:
    """Integers in the order of these numbers, with one for both zeros."""
    kind = jnp.dtype(f"int{8 * reals.dtype.itemsize}")
    size = lax.bitcast_convert_type(jnp.abs(reals), kind)
    return jnp.where(reals == 0, 0, jnp.where(reals < 0, -size, size))


def ranks_of(*keys: Array) -> Array:
    """Return each entry's place, from 0, in a stable sort by the first key, then the next."""
    rows = jnp.arange(len(keys[0]), dtype=jnp.int32)
    if len(rows) > PAIRWISE_LIMIT:
        return invert(order_of(*keys))
    real = jnp.result_type(*keys, jnp.float32)
    words = vecmath.once([_as_ordered_integers(key.astype(real)) for key in keys])
    places = rows.astype(words[0].dtype)
    ahead = places < places[:, None]
    for word in words[::-1]:  # adding 1 where the later keys are ahead settles a tie
        ahead = word < word[:, None] + ahead
    return vecmath.once(ahead.sum(axis=1, dtype=places.dtype).astype(jnp.int32))


def order_of(*keys: Array) -> Array:
    """Return the entries' indices in the order of `ranks_of`."""
    if len(keys[0]) <= _SORT_LIMIT:
        return invert(ranks_of(*keys))
    real = jnp.result_type(*keys, jnp.float32)
    words = vecmath.once([_as_ordered_integers(key.astype(real)).astype(jnp.int64) for key in keys])
    return lax.platform_dependent(words, cpu=_order_by_one_word, default=_order_by_all_words)


def _order_by_all_words(words: list[Array]) -> Array:
    return jnp.lexsort(words[::-1]).astype(jnp.int32)


def _order_by_one_word(words: list[Array]) -> Array:
    """Sort by the leading bits of what most likely decides, and by all the words if that fails."""
    leading = words[0] == words[0].min()
    word = jnp.where(leading, words[-1], words[0])
    least = jnp.where(leading, word, jnp.iinfo(word.dtype).max).min()
    gap = (word - jnp.where(leading, least, words[0].min())).astype(jnp.uint64)
    room = 62 - (len(word) - 1).bit_length()
    length = 64 - lax.clz(jnp.where(leading, gap, 0).max())
    spare = jnp.where(leading, jnp.maximum(length, room), 64) - room
    order = vecmath.once(sorted_rows((gap >> spare).astype(jnp.int64) + ~leading * (1 << room)))

    rising = order[:-1] < order[1:]
    for word in (take(word, order) for word in words[::-1]):
        rising = (word[:-1] < word[1:]) | ((word[:-1] == word[1:]) & rising)
    return if_any(~rising, lambda: _order_by_all_words(words), lambda: order)


def sorted_rows(small: Array) -> Array:
    """A stable argsort. A CPU sorts one array of integers ten times as fast as it sorts two."""
    bits = (len(small) - 1).bit_length()
    marked = (small.astype(jnp.int64) << bits) + jnp.arange(len(small))
    return (lax.sort(marked, is_stable=False) & ((1 << bits) - 1)).astype(jnp.int32)


def invert(permutation: Array) -> Array:
    """Turn places into the rows that hold them, or the reverse."""
    rows = jnp.arange(len(permutation), dtype=permutation.dtype)
    if len(rows) > PAIRWISE_LIMIT:
        return sorted_rows(permutation).astype(rows.dtype)
    holds = vecmath.once(permutation)[:, None] == rows
    return vecmath.once(jnp.where(holds, rows[:, None], 0).sum(axis=0, dtype=rows.dtype))


def count_up_to(rising: Array, values: Array) -> Array:
    """Return how many entries of ``rising`` are at most each of ``values``."""
    if len(rising) > _LARGEST_BLOCK**2:
        return jnp.searchsorted(rising, values, "right", method="scan_unrolled")
    rising, values = vecmath.once((rising, values))
    if len(rising) <= _LARGEST_BLOCK:
        return _count_by_comparing(rising, values)
    in_few_launches = _count_by_comparing if len(rising) <= PAIRWISE_LIMIT else _count_by_blocks
    return lax.platform_dependent(rising, values, cpu=_count_by_blocks, default=in_few_launches)


def _count_by_blocks(rising: Array, values: Array) -> Array:
    """Comparing with the ends of blocks, and then within one, is quicker than a binary search."""
    size = math.isqrt(len(rising) - 1) + 1
    size += -size % 8
    blocks = jnp.pad(rising, (0, -len(rising) % size), "edge").reshape(-1, size)
    blocks, ends = lax.optimization_barrier((blocks, blocks[:-1, -1]))
    block = _count_by_comparing(ends, values)
    return jnp.minimum(size * block + _count_by_comparing(take(blocks, block), values), len(rising))


def _count_by_comparing(entries: Array, values: Array) -> Array:
    counts = (entries <= values[..., None]).sum(axis=-1, dtype=f"int{8 * entries.dtype.itemsize}")
    return vecmath.once(counts.astype(jnp.int32))


def _earlier(one: tuple[Array, ...], other: tuple[Array, ...]) -> tuple[Array, ...]:
    """The tuple that sorts first."""
    first = one[-1] < other[-1]
    for ours, theirs in zip(one[-2::-1], other[-2::-1], strict=True):
        first = (ours < theirs) | ((ours == theirs) & first)
    return tuple(lax.select(first, *pair) for pair in zip(one, other, strict=True))


class Members(NamedTuple):
    """Evaluated points, one per row, or a single one.

    The smaller ``violation`` wins, and among equals the smaller ``cost``. The driver has already
    dealt with maximising and penalties. Both are infinite where an evaluation failed or was not
    made, so such a row never wins, and neither is ever NaN.

    With several objectives, ``cost`` has a column for each. There is then no one order of the rows,
    so `best_row`, `worst_row`, `ranks`, `order` and `fitness` give way to `pareto_ranks`.
    """

    x: Array
    cost: Array
    violation: Array

    def beats(self, other: "Members") -> Array:
        """Say, row by row, whether this is strictly better than ``other``.

        With several objectives, that is to have less violation, or else to be feasible and dominate.
        """
        if _has_several(self):
            dominates = (self.cost <= other.cost).all(-1) & (self.cost < other.cost).any(-1)
            return (self.violation < other.violation) | ((self.violation == 0) & dominates)
        tied = self.violation == other.violation
        return (self.violation < other.violation) | (tied & (self.cost < other.cost))

    def replace(self, where: Array, other: "Members") -> "Members":
        """Take the rows of ``other`` where ``where`` holds."""
        return Members(
            jnp.where(where[..., None], other.x, self.x),
            jnp.where(where[..., None] if _has_several(self) else where, other.cost, self.cost),
            jnp.where(where, other.violation, self.violation),
        )

    def greedy(self, trial: "Members") -> "Members":
        """Take the rows of ``trial`` that are strictly better."""
        return self.replace(trial.beats(self), trial)

    def take(self, rows: ArrayLike | Sequence[int] | slice) -> "Members":
        """Select rows by indices or by a slice. A negative index counts from the end, as in NumPy.

        An index beyond the rows is refused. If it is traced, its row is NaN and ranks last, and a run
        that evaluates that row ends with the status "breakdown".
        """
        if isinstance(rows, slice) or (type(rows) is int and 0 <= rows < len(self.x)):
            return jax.tree.map(lambda field: field[rows], self)
        indices, count = checks.arrays_for(rows).asarray(rows), len(self.x)
        if indices.dtype.kind not in "iu":
            raise InputError(
                f"Members.take needs whole numbers, not {indices.dtype}. To choose rows by a "
                "condition, use Members.replace"
            )
        if not checks.is_traced(indices) and ((indices < -count) | (indices >= count)).any():
            raise InputError(f"Members.take has {count} rows, and was given the indices {rows}")
        x, cost, violation = (
            jnp.asarray(field).at[indices].get(mode="fill", fill_value=missing)
            for field, missing in zip(self, (jnp.nan, jnp.inf, jnp.inf), strict=True)
        )
        return Members(x, cost, violation)

    def best_row(self) -> Array:
        """Return the index of the best row, the first among equals."""
        keys = (jnp.asarray(key, jnp.result_type(key, 0.0)) for key in _sort_keys(self))
        return _least(*keys)[-1]

    def worst_row(self) -> Array:
        """Return the index of the worst row, the first among equals."""
        return Members(self.x, -self.cost, -self.violation).best_row()

    def ranks(self) -> Array:
        """Return each row's place, 0 for the best. Equal rows keep their order."""
        return ranks_of(*_sort_keys(self))

    def order(self) -> Array:
        """Return the row indices from best to worst."""
        return order_of(*_sort_keys(self))

    def fitness(self) -> Array:
        """Return one finite number per row, for methods that compute with objective values.

        A feasible row has its cost. An infeasible one has the worst feasible cost plus its
        violation (Deb 2000), and a failed one the largest of the rest. Magnitudes are capped so
        that a sum of squares cannot overflow.
        """
        cap = float(jnp.finfo(self.cost.dtype).max) ** 0.4
        violation, cost = _sort_keys(self)
        cost, feasible = jnp.clip(cost, -cap, cap), violation == 0
        worst = jnp.where(feasible.any(), jnp.where(feasible, cost, -cap).max(), 0)
        value = jnp.where(feasible, cost, worst + jnp.minimum(self.violation, cap))
        valid = jnp.isfinite(self.violation)
        return jnp.where(valid, value, jnp.where(valid, value, worst).max())


def _has_several(members: Members) -> bool:
    return jnp.ndim(members.cost) > jnp.ndim(members.violation)


def _sort_keys(members: Members) -> tuple[Array, Array]:
    if _has_several(members):
        raise InputError(
            "members with several objectives have no single order. Compare them with "
            "Members.beats, pareto_ranks or crowded_survivors"
        )
    return members.violation, members.cost


def first_objective(members: Members) -> Members:
    """The members as if they had only their first objective."""
    return members._replace(cost=members.cost[..., 0]) if _has_several(members) else members


@jax.custom_jvp
def _least(violation: Array, cost: Array) -> tuple[Array, ...]:
    """The best violation and cost, and their row. One reduction finds all three, in one launch."""
    rows, last = jnp.arange(len(cost)), [jnp.array(jnp.inf, key.dtype) for key in (violation, cost)]
    return lax.reduce((violation, cost, rows), (*last, len(cost) - 1), _earlier, (0,))


@_least.defjvp
def _(
    keys: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    least = _least(*keys)
    no_tangent = cast(Array, np.zeros((), jax.dtypes.float0))
    return least, (*take(tangents, least[-1]), no_tangent)


def best_of(members: Members) -> tuple[Array, Members]:
    """The index of the best row, and that row."""
    violation, cost, row = _least(members.violation, members.cost)
    return row, Members(take(members.x, row), cost, violation)


def joined(first: Members, second: Members) -> Members:
    """The rows of one, and then those of the other."""
    return jax.tree.map(lambda *fields: jnp.concatenate(fields), first, second)


def take(arrays: Tree, rows: Array) -> Tree:
    """Index the first axis of each array. The indices must be in range, which spares their checks."""

    def gather(array: Array) -> Array:
        indexed = array.at[vecmath.once(rows)]
        return indexed.get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(gather, arrays)
