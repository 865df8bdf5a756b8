"""Where rays from the origin first meet the surface. Only the sign of G is used."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels import vecmath
from jaxrel.kernels.lockstep import any_in_batch
from jaxrel.kernels.structural.surface import Surface, crossed


class Hits(NamedTuple):
    """Each ray is on the origin's side at ``inner``, and across at ``outer`` if that is finite."""

    inner: Array
    outer: Array
    closest: Array  # the least G / G(0) that was seen on the ray
    undefined_at: Array
    calls: Array


def _no_hits(rays: int) -> Hits:
    zero = jnp.zeros(rays)
    return Hits(zero, zero + jnp.inf, zero + jnp.inf, zero + jnp.inf, zero.astype(int))


def _aim(turn: Array, hits: Hits, radii: Array, active: Any) -> tuple[Array, Array]:
    """How far out each ray is probed in this turn, and whether it is."""
    walking = turn < len(radii)
    ahead = radii[jnp.clip(turn, 0, len(radii) - 1)]
    counts = active & (jnp.isinf(hits.outer) == walking)
    return jnp.where(counts, jnp.where(walking, ahead, (hits.inner + hits.outer) / 2), 0), counts


def _noted(hits: Hits, origin: Array, radius: Array, counts: Array, value: Array) -> Hits:
    across = counts & crossed(value, origin)
    share = value * jnp.where(origin > 0, 1, -1) / jnp.where(origin == 0, 1, jnp.abs(origin))
    undefined_at = jnp.where(counts & jnp.isnan(value), radius, jnp.inf)
    return Hits(
        inner=jnp.where(counts & ~across, radius, hits.inner),
        outer=jnp.where(across, radius, hits.outer),
        closest=jnp.where(counts & (share < hits.closest), share, hits.closest),
        undefined_at=jnp.minimum(hits.undefined_at, undefined_at),
        calls=hits.calls + counts,
    )


def cast(
    surface: Surface, origin: Array, directions: Array, radii: Array, halvings: int, active: Any
) -> Hits:
    """Walk each column of ``directions`` out through ``radii``, and halve the step that crossed."""

    def probe(turn: Array, hits: Hits) -> Hits:
        radius, counts = _aim(turn, hits, radii, active)
        return _noted(hits, origin, radius, counts, surface.columns(directions * radius, counts))

    return lax.fori_loop(0, len(radii) + halvings, probe, _no_hits(directions.shape[1]))


def survey(
    surface: Surface,
    origin: Array,
    directions: Array,
    radii: Array,
    halvings: int,
    others: Array,
    wanted: tuple[Array, Array, Array],
) -> tuple[Array, Hits, Array]:
    """G(0), then `cast`, then G at the columns of ``others``, each if it is ``wanted``.

    Unless G is linked they share one loop, because every copy of it in a program has to be compiled.
    """
    (at_origin, casts, at_others), width = wanted, directions.shape[1]
    if surface.linked:
        origin = jnp.where(at_origin, surface.value(jnp.zeros(surface.dim), at_origin), origin)
        hits = cast(surface, origin, directions, radii, halvings, casts & ~jnp.isnan(origin))
        return origin, hits, surface.columns(others, at_others) if others.size else jnp.zeros(0)
    steps, size = len(radii) + halvings, others.shape[1]

    def probe(turn: Array, carry: tuple[Array, Hits, Array]) -> tuple[Array, Hits, Array]:
        origin, hits, values = carry
        casting = casts & (turn >= 0) & (turn < steps) & ~jnp.isnan(origin)
        radius, on_ray = _aim(turn, hits, radii, casting)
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
        hits = _noted(hits, origin, radius, on_ray, value)
        return jnp.where(centred, value[0], origin), hits, values

    start = -any_in_batch(at_origin).astype(int)
    end = steps + any_in_batch(at_others) * -(-size // width)
    return lax.fori_loop(start, end, probe, (origin, _no_hits(width), jnp.zeros(size)))
