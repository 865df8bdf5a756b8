"""Thinning a front of two or three objectives, by the hypervolume that each point alone adds."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels import vecmath
from jaxrel.kernels.lockstep import while_any
from jaxrel.kernels.search.members import invert, order_of, ranks_of, take

# The reference point, where the front runs from 0 to 1.
_REFERENCE = 11.0
_MOST_ROUNDS = 32


def without_least_contributors(cost: Array, front: Array, excess: Array) -> Array:
    """The rows of ``front`` that are left, once the least contributor was dropped ``excess`` times.

    Dropping a point only raises its neighbours' contributions. So one that is among the ``excess``
    least, and below all its neighbours, is sure to be dropped as it stands. A round drops all such.
    """
    low = jnp.where(front[:, None], cost, jnp.inf).min(axis=0)
    span = jnp.where(front[:, None], cost, -jnp.inf).max(axis=0) - low
    scaled = jnp.where(front[:, None], (cost - low) / jnp.where(span > 0, span, 1), _REFERENCE)
    order = order_of(scaled[:, 0])
    points = vecmath.once(take(scaled, order).T.astype(jnp.float64))
    # Places in each objective's order stand for the values, so that there are no ties.
    places = vecmath.once(jax.vmap(ranks_of)(points))
    rising = jax.vmap(take)(points, jax.vmap(invert)(places))
    rising = vecmath.once(jnp.pad(rising, [(0, 0), (0, 1)], constant_values=_REFERENCE))

    def drop(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rounds, alive, excess = state
        corners = _far_corners(places, alive)
        if len(points) == 2:
            volumes = (jax.vmap(take)(rising, corners) - points).prod(axis=0)
        else:
            volumes = _volumes_in_three(points, places, rising, alive)
        turn = ranks_of(jnp.where(alive, volumes, jnp.inf))
        touches = _all([p <= c[:, None] for p, c in zip(places, corners, strict=True)])
        touched = _all([p[:, None] <= c for p, c in zip(places, corners, strict=True)])
        waits = (touches & touched & (turn < turn[:, None])).any(axis=1)
        dropped = vecmath.once((turn < excess) & (~waits | (rounds == _MOST_ROUNDS - 1)))
        return rounds + 1, alive & ~dropped, excess - dropped.sum()

    start = jnp.int32(0), take(front, order), excess
    alive = while_any(lambda state: state[2] > 0, drop, start, min(_MOST_ROUNDS, len(cost)))[1]
    return take(alive, invert(order))


def _all(flags: list[Array]) -> Array:
    return functools.reduce(jnp.logical_and, flags)


def _far_corners(places: Array, alive: Array) -> Array:
    """The far corner of the box around what each point alone dominates, as places.

    In each objective it ends at the nearest point that is better in all the others.
    """
    better = [row < row[:, None] for row in places]
    own = vecmath.once(jnp.where(alive, places, len(alive)))
    corners = [
        jnp.where(_all(better[:j] + better[j + 1 :]), own[j], len(alive)).min(axis=1)
        for j in range(len(places))
    ]
    return vecmath.once(jnp.stack(corners))


def _volumes_in_three(points: Array, places: Array, rising: Array, alive: Array) -> Array:
    """The points are sorted by x, and cut space into cells [i, s] by their x and their z.

    Within a cell, the lowest point that reaches it is alone from its own y up to the next lowest's.
    """
    widths, _, depths = jnp.diff(rising, axis=1)
    reaches = alive[:, None] & (places[2][:, None] <= jnp.arange(len(alive)))
    y = jnp.where(reaches, points[1][:, None], _REFERENCE)
    lowest_before = _running(jnp.minimum, lax.cummin, y, _REFERENCE)
    is_lowest = y < lowest_before
    other = jnp.maximum(y, lowest_before)
    second = jnp.minimum(other, _running(jnp.minimum, lax.cummin, other, _REFERENCE))
    areas = widths[:, None] * (second - jnp.minimum(y, lowest_before))
    # A point owns the cells up to the next one that is lowest, so two running totals differ by its own.
    before = _running(jnp.add, lax.cumsum, areas, 0.0)
    total = before[-1] + areas[-1]
    starts = jnp.where(is_lowest, before, total)
    ends = jnp.minimum(_running(jnp.minimum, lax.cummin, starts[::-1], jnp.inf)[::-1], total)
    return (jnp.where(is_lowest, ends - before, 0) * depths).sum(axis=1)


def _running(
    combine: Callable[[Array, Array], Array],
    cumulative: Callable[[Array], Array],
    rows: Array,
    first: float,
) -> Array:
    """For each row, ``first`` combined with all the rows before it."""
    start = jnp.full_like(rows[0], first)

    def in_a_loop() -> Array:
        return lax.scan(lambda so_far, row: (combine(so_far, row), so_far), start, rows)[1]

    def at_once() -> Array:
        return cumulative(jnp.concatenate([start[None], rows[:-1]]))

    return lax.platform_dependent(cpu=in_a_loop, default=at_once)
