"""Line sampling (Koutsourelakis et al. 2004): integrate exactly along random parallel lines.

With several design points, each one's lines cover the part of space that is nearest to its
direction, so nothing is counted twice. A line is walked on a grid and every change of side is
refined, so it may enter and leave the event more than once.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.kernels import random
from jaxrel.kernels.lockstep import if_any
from jaxrel.kernels.structural.surface import Surface, is_across
from jaxrel.kernels.structural.tails import cdf
from jaxrel.kernels.types import AnyArray

_FINE = np.r_[-14, -10, -8, -6.5, np.arange(-5.5, -1, 0.25), np.arange(-1, 2, 0.125), 2:4:0.5, 4, 6]
_COARSE = np.array([-5.0, -2.0, -0.7, 0.3, 1.3, 3.5])


class LineDirections(NamedTuple):
    """A row per direction. One whose share is 0 is padding."""

    shares: AnyArray
    directions: AnyArray
    distances: AnyArray


def most_calls(expensive: bool) -> int:
    """The most that one line can cost."""
    grid, halvings = _resolution(expensive)
    return len(grid) + (len(grid) - 1) * halvings


def _resolution(expensive: bool) -> tuple[np.ndarray, int]:
    return (_COARSE, 6) if expensive else (_FINE, 24)


def _mass(low: Array, high: Array) -> Array:
    return jnp.where(low > 0, cdf(-low) - cdf(-high), cdf(high) - cdf(low))


def sample(
    surface: Surface,
    side: Array,
    line_directions: LineDirections,
    key: Array,
    count: Array,
    like: Array,
) -> tuple[Array, Array, Array]:
    """Each line's estimate, its share of undefined probability, and the calls in all."""
    size = len(like)
    which_key, noise_key = random.split(key)
    grid, halvings = _resolution(surface.model.expensive)
    counts = jnp.arange(size) < count
    edges = jnp.cumsum(line_directions.shares)
    which = (random.uniform(which_key, size) * edges[-1] > edges[:-1, None]).sum(axis=0)
    along = line_directions.directions.T[:, which]
    base = random.normal_rows(noise_key, surface.dim, size)
    base -= along * (along * base).sum(axis=0)
    # Below ``floor``, a line is nearer to another design point's direction, whose lines cover it.
    rivals = (line_directions.shares[:, None] > 0) & (jnp.arange(len(edges))[:, None] != which)
    meets = (line_directions.directions @ base) / jnp.maximum(
        1 - line_directions.directions @ along, 1e-12
    )
    floor = jnp.where(rivals, meets, -jnp.inf).max(axis=0)

    def height(t: Array, wanted: Array) -> Array:
        return surface.columns(base + t * along, wanted)

    def refine(changes: Array, *bracket: Array) -> Array:
        def halve(_: Array, ends: tuple[Array, ...]) -> tuple[Array, ...]:
            a, at_a, b, at_b = ends
            middle = (a + b) / 2
            value = height(middle, changes)
            same = is_across(value, side) == is_across(at_a, side)
            a, at_a = jnp.where(same, middle, a), jnp.where(same, value, at_a)
            return a, at_a, jnp.where(same, b, middle), jnp.where(same, at_b, value)

        a, at_a, b, at_b = lax.fori_loop(0, halvings, halve, bracket)
        return a + (b - a) * jnp.nan_to_num(at_a / (at_a - at_b), nan=0.5).clip(0, 1)

    def walk(carry: tuple[Array, ...], offset: Array) -> tuple[tuple[Array, ...], None]:
        last, before, total, undefined, calls = carry
        t = line_directions.distances[which] + offset
        value = height(t, counts)
        # Beyond the ends of the grid, a line is taken to stay on the side where it is.
        before = jnp.where(jnp.isinf(last), value, before)
        was, now = is_across(before, side), is_across(value, side)
        changes = counts & (was != now)
        root = if_any(changes, lambda: refine(changes, last, before, t, value), lambda: t)
        low, high = jnp.where(was, last, root), jnp.where(now, t, root)
        total += jnp.where(was | now, _mass(jnp.maximum(low, floor), jnp.maximum(high, floor)), 0)
        lost = _mass(jnp.maximum(last, floor), jnp.maximum(t, floor))
        undefined += jnp.where(jnp.isnan(before) & jnp.isnan(value), lost, 0)
        return (t, value, total, undefined, calls + counts.sum() + halvings * changes.sum()), None

    zero = jnp.zeros(size)
    start: tuple[Array, ...] = (zero - jnp.inf, zero, zero, zero, jnp.zeros((), int))
    (last, value, total, undefined, calls), _ = lax.scan(walk, start, jnp.asarray(grid))
    total += jnp.where(is_across(value, side), cdf(-jnp.maximum(last, floor)), 0)
    return total / line_directions.shares[which], undefined / line_directions.shares[which], calls
