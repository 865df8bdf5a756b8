"""Whether the rays that a search has cast contradict the first-order probability.

A ray in a random direction that crosses the surface at the radius r has the probability P(χ > r) behind it, and
the mean of that over the rays estimates the probability of the other side. Each ray is compared with
where it would cross the tangent plane, so a flat surface shows no scatter at all.
"""

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels.structural import tails
from jaxrel.kernels.structural.rays import RayCrossings


def _chi_tail(radius: Array, degrees: Array | int) -> Array:
    """P(χ > radius), to a few percent, by Barndorff-Nielsen's saddlepoint approximation."""
    ratio = jnp.clip(radius**2 / degrees, 1e-12, 1e6)
    ratio = jnp.where(jnp.abs(ratio - 1) < 1e-3, 1.001, ratio)  # the formula is 0/0 at 1
    root = jnp.sign(ratio - 1) * jnp.sqrt(degrees * (ratio - 1 - jnp.log(ratio)))
    return tails.cdf(-root - jnp.log((ratio - 1) * jnp.sqrt(degrees / 2) / root) / root)


def contradicts_plane(
    hits: RayCrossings, cosines: Array, distance: Array, degrees: Array | int
) -> Array:
    """Whether the probability of the other side is clearly over twice the plane's, or under half of it.

    The rays are uniform over ``degrees`` dimensions, and ``cosines`` are those of their angles with the
    plane's normal.
    """
    crossing = jnp.where(cosines > 0, distance / cosines, jnp.inf)
    plane, surely, at_most = _chi_tail(jnp.stack([crossing, hits.outer, hits.inner]), degrees)
    missing = jnp.where(jnp.isinf(hits.undefined_at), jnp.maximum(plane - at_most, 0), 0)
    tail = tails.cdf(-distance)
    excess = (jnp.maximum(surely - plane, 0) - missing) / tail
    error = excess.std() / len(cosines) ** 0.5
    more = excess.mean() - 2 * error > jnp.minimum(1, (1 - tail) / (2 * tail))
    less = -excess.mean() > 0.5 * jnp.maximum(plane.mean() / tail, 1)
    return more | less
