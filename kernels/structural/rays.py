"""Where rays from the origin first meet the surface. Only the sign of G is used."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels import vecmath
from jaxrel.kernels.lockstep import any_in_batch
from jaxrel.kernels.structural.surface import Surface, is_across


class RayCrossings(NamedTuple):
    """Each ray is on the origin's side at ``inner``, and across at ``outer`` if that is finite."""

    inner: Array
    outer: Array
    closest: Array  # the least G / G(0) that was seen on the ray
    undefined_at: Array
    calls: Array


def _no_hits(rays: int) -> RayCrossings:
    zero = jnp.zeros(rays)
    return RayCrossings(zero, zero + jnp.inf, zero + jnp.inf, zero + jnp.inf, zero.astype(int))


def _next_radius(
    turn: Array, hits: RayCrossings, radii: Array, active: Array
) -> tuple[Array, Array]:
    """How far out each ray is probed in this turn, and whether it is."""
    walking = turn < len(radii)
    ahead = radii[jnp.clip(turn, 0, len(radii) - 1)]
    counts = active & (jnp.isinf(hits.outer) == walking)
    return jnp.where(counts, jnp.where(walking, ahead, (hits.inner + hits.outer) / 2), 0), counts


def _record_probe(
    hits: RayCrossings, g_at_origin: Array, radius: Array, counts: Array, value: Array
) -> RayCrossings:
    across = counts & is_across(value, g_at_origin)
    share = (
        value
        * jnp.where(g_at_origin > 0, 1, -1)
        / jnp.where(g_at_origin == 0, 1, jnp.abs(g_at_origin))
    )
    undefined_at = jnp.where(counts & jnp.isnan(value), radius, jnp.inf)
    return RayCrossings(
        inner=jnp.where(counts & ~across, radius, hits.inner),
        outer=jnp.where(across, radius, hits.outer),
        closest=jnp.where(counts & (share < hits.closest), share, hits.closest),
        undefined_at=jnp.minimum(hits.undefined_at, undefined_at),
        calls=hits.calls + counts,
    )


def cast(
    surface: Surface,
    g_at_origin: Array,
    directions: Array,
    radii: Array,
    halvings: int,
    active: Array,
) -> RayCrossings:
    """Walk each column of ``directions`` out through ``radii``, and halve the step that crossed."""

    def probe(turn: Array, hits: RayCrossings) -> RayCrossings:
        radius, counts = _next_radius(turn, hits, radii, active)
        return _record_probe(
            hits, g_at_origin, radius, counts, surface.columns(directions * radius, counts)
        )

    return lax.fori_loop(0, len(radii) + halvings, probe, _no_hits(directions.shape[1]))


def survey(
    surface: Surface,
    g_at_origin: Array,
    directions: Array,
    radii: Array,
    halvings: int,
    others: Array,
    wanted: tuple[Array, Array, Array],
) -> tuple[Array, RayCrossings, Array]:
    """G(0), then `cast`, then G at the columns of ``others``, each if it is ``wanted``.

    Unless G is linked they share one loop, because every copy of it in a program has to be compiled.
    """
    at_origin, casts, at_others = wanted
    width = directions.shape[1]
    if surface.linked:
        g_at_origin = jnp.where(
            at_origin, surface.value(jnp.zeros(surface.dim), at_origin), g_at_origin
        )
        hits = cast(
            surface, g_at_origin, directions, radii, halvings, casts & ~jnp.isnan(g_at_origin)
        )
        return (
            g_at_origin,
            hits,
            surface.columns(others, at_others) if others.size else jnp.zeros(0),
        )
    steps = len(radii) + halvings
    size = others.shape[1]

    def probe(
        turn: Array, carry: tuple[Array, RayCrossings, Array]
    ) -> tuple[Array, RayCrossings, Array]:
        g_at_origin, hits, values = carry
        casting = casts & (turn >= 0) & (turn < steps) & ~jnp.isnan(g_at_origin)
        radius, on_ray = _next_radius(turn, hits, radii, casting)
        centred = at_origin & (turn < 0)
        points = jnp.where(turn < 0, 0, directions * radius)
        counts = on_ray | (centred & (jnp.arange(width) == 0))
        if size:  # the last piece overlaps the one before
            first = jnp.clip((turn - steps) * width, 0, size - width)
            piece = lax.dynamic_slice_in_dim(others, first, width, axis=1)
            points = jnp.where(turn < steps, points, piece)
            counts |= at_others & (turn >= steps)
        value = vecmath.once(surface.columns(points, counts))
        if size:
            values = lax.dynamic_update_slice_in_dim(values, value, first, axis=0)
        hits = _record_probe(hits, g_at_origin, radius, on_ray, value)
        return jnp.where(centred, value[0], g_at_origin), hits, values

    start = -any_in_batch(at_origin).astype(int)
    end = steps + any_in_batch(at_others) * -(-size // width)
    return lax.fori_loop(start, end, probe, (g_at_origin, _no_hits(width), jnp.zeros(size)))
