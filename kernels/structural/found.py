"""What every search for design points returns."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.kernels.search.members import order_of, ranks_of
from jaxrel.kernels.structural.surface import length


class Outcome(enum.IntEnum):
    """How a search ended. The first three are converged, and the first five have an index."""

    CONVERGED = 0
    SEVERAL = 1
    NON_SMOOTH = 2
    UNVERIFIED = 3
    INCOMPLETE = 4
    NO_CROSSING = 5
    NO_GRADIENT = 6
    NOT_CONVERGED = 7
    UNDEFINED = 8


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
        known = self.outcome <= Outcome.NO_CROSSING
        return jnp.where(known, self.side * self.points.distance[..., 0] + 0.0, jnp.nan)


def first_that_holds(conditions: dict[Outcome, Array], otherwise: Outcome | Array) -> Array:
    outcome = jnp.asarray(otherwise, jnp.int32)
    for name, holds in reversed(conditions.items()):
        outcome = jnp.where(holds, jnp.int32(name), outcome)
    return outcome
