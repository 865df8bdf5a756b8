"""What every search for design points returns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.kernels.search.members import order_of, ranks_of
from jaxrel.kernels.status import Status
from jaxrel.kernels.structural.surface import length
from jaxrel.kernels.types import ArrayModule

# Noise that moves the surface by more than this leaves an index in doubt.
MOST_NOISE_ERROR = 0.02


class FormStatus(Status):
    """How a search ended. The first four are converged, and the first six have an index."""

    CONVERGED = "The search converged, and no nearer point of the surface was found."
    SEVERAL = (
        "Several design points matter. The index is the nearest one's, so pf = Φ(-β) leaves the "
        "others out: use failure_probability."
    )
    THIN = (
        "The other side ends again just behind the design point. The index holds, but pf = Φ(-β) "
        "takes it to go on, and may be far off: use failure_probability."
    )
    NON_SMOOTH = (
        "The design point is on a kink or a jump, or g has no gradient there. The index holds, "
        "but pf = Φ(-β) may be far off: use failure_probability."
    )
    UNVERIFIED = (
        "The point was not verified as a design point, or g is very noisy, or NaN nearer to the "
        "origin. The true index may be nearer to 0."
    )
    INCOMPLETE = (
        "The search failed for some values of the intervals, so the worst case may be worse "
        "than this."
    )
    NO_CROSSING = (
        "No point was found where g changes sign, out to 37 standard deviations. Check the sign "
        "and the units of g: failure is g <= 0."
    )
    NO_GRADIENT = "The gradient was zero or not finite, so there is no index. Use method='auto'."
    NOT_CONVERGED = (
        "The search did not converge, so there is no index. Use method='auto', or a larger budget."
    )
    UNDEFINED = "g is NaN at the medians of the variables, or a parameter is impossible."


class SurfacePoints(NamedTuple):
    """Points of the surface, a slot each. An empty slot has an infinite distance."""

    u: Array
    distance: Array
    outward: Array  # the unit normal that points away from the origin's side
    smooth: Array  # whether gradients verified it as a design point
    residual: Array  # how far the point is from the surface, in standard deviations
    iterations: Array
    path: Array
    noise_error: Array  # how far noise moves the surface there, in standard deviations
    thin: Array  # whether the origin's side comes back just behind it

    def take(self, rows: Array | slice | int | None) -> "SurfacePoints":
        return jax.tree.map(lambda field: field[rows], self)

    def keep(self, wanted: Array) -> "SurfacePoints":
        return self._replace(distance=jnp.where(wanted, self.distance, jnp.inf))

    def merge(self, other: "SurfacePoints") -> "SurfacePoints":
        """The nearest distinct points of both, nearest first, in as many slots as this has."""
        both = jax.tree.map(lambda *fields: jnp.concatenate(fields), self, other)
        # Rounding must not let a point that was found without derivatives displace its twin.
        ranks = ranks_of(both.distance - 1e-7 * both.smooth)
        apart = length(both.u[:, None] - both.u)
        alike = jnp.maximum(
            0.1 * jnp.minimum(both.distance, 1), 2 * lateral_error(both.u, both.noise_error)
        )
        twin = (apart <= alike) & (ranks < ranks[:, None])
        both = both.keep(~twin.any(axis=1))
        return both.take(order_of(jnp.isinf(both.distance), ranks)[: len(self.distance)])


def lateral_error(u: Array, noise_error: Array) -> Array:
    """How far to the side of a design point a search may end, as noise tilts its differences."""
    return 3 * jnp.maximum(length(u), 1) * u.shape[-1] ** 0.5 * noise_error ** (2 / 3)


def depths_behind(distance: Array, noise_error: Array) -> Array:
    """How far behind a design point to check that the failure region goes on.

    About 2/3 of Φ(-β) lies beyond the first depth, and 1/7 beyond the second.
    """
    return jnp.array([0.4, 2.0]) / jnp.maximum(distance, 1) + 6 * noise_error


def no_points(slots: int, dim: int, path: int, xp: ArrayModule = jnp) -> SurfacePoints:
    nowhere = xp.full((slots, dim), xp.nan, float)
    distance = xp.full(slots, xp.inf, float)
    zero = xp.zeros(slots, xp.int32)
    no_path = xp.full((slots, path, dim), xp.nan, float)
    return SurfacePoints(
        u=nowhere,
        distance=distance,
        outward=nowhere,
        smooth=zero > 0,
        residual=-distance,
        iterations=zero,
        path=no_path,
        noise_error=xp.zeros(slots),
        thin=zero > 0,
    )


class SearchResult(NamedTuple):
    """The design points of one entry, nearest first."""

    points: SurfacePoints
    g_at_origin: Array  # G(0)
    outcome: Array  # a code of `FormStatus`
    calls: Array
    undefined_at: Array  # the least distance at which g was seen to be NaN
    curved: Array  # whether the points seen contradict the probability of the nearest tangent plane

    @property
    def side(self) -> Array:
        """1 if the origin is safe, else -1."""
        return jnp.where(self.g_at_origin > 0, 1.0, -1.0)

    @property
    def beta(self) -> Array:
        """The signed index: infinite if the surface was never met, NaN if the search failed."""
        known = self.outcome <= FormStatus.NO_CROSSING
        return jnp.where(known, self.side * self.points.distance[..., 0] + 0.0, jnp.nan)
