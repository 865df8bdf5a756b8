"""What every search for design points returns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.kernels.search.members import order_of, ranks_of
from jaxrel.kernels.status import Status
from jaxrel.kernels.structural.surface import length


class FormStatus(Status):
    """How a search ended. The first three are converged, and the first five have an index."""

    CONVERGED = "The search converged, and no nearer point of the surface was found."
    SEVERAL = (
        "Several design points matter. The index is the nearest one's, so pf = Φ(-β) leaves the "
        "others out: use failure_probability."
    )
    NON_SMOOTH = (
        "The design point is on a kink or a jump, or g has no gradient there. The index holds, "
        "but pf = Φ(-β) may be far off: use failure_probability."
    )
    UNVERIFIED = (
        "The point was not verified as a design point, or g is NaN nearer to the origin. The "
        "true index may be nearer to 0."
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


class Points(NamedTuple):
    """Points of the surface, a slot each. An empty slot has an infinite distance."""

    u: Array
    distance: Array
    outward: Array  # the unit normal that points away from the origin's side
    smooth: Array
    residual: Array  # how far the point is from the surface, in standard deviations
    iterations: Array
    path: Array

    def take(self, rows: Array | slice | int | None) -> "Points":
        return jax.tree.map(lambda field: field[rows], self)

    def keep(self, wanted: Array) -> "Points":
        return self._replace(distance=jnp.where(wanted, self.distance, jnp.inf))

    def merge(self, other: "Points") -> "Points":
        """The nearest distinct points of both, nearest first, in as many slots as this has."""
        both = jax.tree.map(lambda *fields: jnp.concatenate(fields), self, other)
        # Rounding must not let a point that was found without derivatives displace its twin.
        ranks = ranks_of(both.distance - 1e-7 * both.smooth)
        apart = length(both.u[:, None] - both.u)
        twin = (apart <= 0.1 * jnp.minimum(both.distance, 1)) & (ranks < ranks[:, None])
        both = both.keep(~twin.any(axis=1))
        return both.take(order_of(jnp.isinf(both.distance), ranks)[: len(self.distance)])


def no_points(slots: int, dim: int, path: int) -> Points:
    nowhere = jnp.full((slots, dim), jnp.nan, float)
    distance, zero = jnp.full(slots, jnp.inf, float), jnp.zeros(slots, jnp.int32)
    nothing = jnp.full((slots, path, dim), jnp.nan, float)
    return Points(nowhere, distance, nowhere, zero > 0, -distance, zero, nothing)


class Found(NamedTuple):
    """The design points of one entry, nearest first."""

    points: Points
    origin: Array  # G(0)
    outcome: Array
    calls: Array
    undefined_at: Array  # the least distance at which g was seen to be NaN

    @property
    def side(self) -> Array:
        """1 if the origin is safe, else -1."""
        return jnp.where(self.origin > 0, 1.0, -1.0)

    @property
    def beta(self) -> Array:
        """The signed index: infinite if the surface was never met, NaN if the search failed."""
        known = self.outcome <= FormStatus.NO_CROSSING
        return jnp.where(known, self.side * self.points.distance[..., 0] + 0.0, jnp.nan)
