"""Where rays from the origin first meet the surface. Only the sign of G is used."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels.structural.surface import Surface, crossed


class Hits(NamedTuple):
    """Each ray is on the origin's side at ``inner``, and across at ``outer`` if that is finite."""

    inner: Array
    outer: Array
    closest: Array  # the least G / G(0) that was seen on the ray
    undefined_at: Array
    calls: Array


def cast(
    surface: Surface, origin: Array, directions: Array, radii: Array, halvings: int, active: Any
) -> Hits:
    """Walk each column of ``directions`` out through ``radii``, and halve the step that crossed."""

    def probe(turn: Array, hits: Hits) -> Hits:
        walking = turn < len(radii)
        radius = jnp.where(
            walking, radii[jnp.minimum(turn, len(radii) - 1)], (hits.inner + hits.outer) / 2
        )
        counts = active & (jnp.isinf(hits.outer) == walking)
        value = surface.columns(directions * jnp.where(counts, radius, 0), counts)
        across = counts & crossed(value, origin)
        share = value * jnp.where(origin > 0, 1, -1) / jnp.where(origin == 0, 1, jnp.abs(origin))
        return Hits(
            inner=jnp.where(counts & ~across, radius, hits.inner),
            outer=jnp.where(across, radius, hits.outer),
            closest=jnp.where(counts & (share < hits.closest), share, hits.closest),
            undefined_at=jnp.fmin(
                hits.undefined_at, jnp.where(counts & jnp.isnan(value), radius, jnp.inf)
            ),
            calls=hits.calls + counts,
        )

    zero = jnp.zeros(directions.shape[1])
    none = Hits(zero, zero + jnp.inf, zero + jnp.inf, zero + jnp.inf, zero.astype(int))
    return lax.fori_loop(0, len(radii) + halvings, probe, none)
