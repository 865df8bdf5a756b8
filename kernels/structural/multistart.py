"""The global search for design points: rays, then local searches from many starts, in rounds.

The first round looks everywhere. Each later one tries fresh rays and scattered points inside
the sphere through the nearest point so far. If none lies beyond G = 0, that point stands.
A black box goes the other way, so as not to be called far out: one start near the origin, then
rays a little beyond what that found. That can miss a mode which G hides behind another, so a
second pass casts rays much further, perpendicular to the direction of the known design point.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.kernels import random
from jaxrel.kernels.lockstep import any_in_batch, if_any, select
from jaxrel.kernels.search.members import order_of, ranks_of
from jaxrel.kernels.status import first_that_holds
from jaxrel.kernels.structural import flatness, rays, tails
from jaxrel.kernels.structural.projection import project
from jaxrel.kernels.structural.search_result import (
    MOST_NOISE_ERROR,
    FormStatus,
    SearchResult,
    SurfacePoints,
    no_points,
)
from jaxrel.kernels.structural.surface import Model, Surface, is_across, length
from jaxrel.kernels.structural.tails import FURTHEST
from jaxrel.kernels.types import AnyArray, ArrayModule

_MOST_ROUNDS = 6
_SCATTERED = 8192
_MOST_AXES = 256
# A design point this much further than the nearest may still carry a share of the probability.
_MARGIN = 1.5
# Other design points matter once they add this share to the nearest one's probability.
_MATERIAL = 0.05
# A start on an axis of symmetry would slide along it into a saddle point.
_JITTER = 0.02
# Rays end this little short of the nearest point, so that they do not find it again.
_SHORT = 1 - 2e-6


class RoundSize(NamedTuple):
    """How much one round does: its rays, their radii and bisections, and its local searches.

    ``slots`` is how many design points it can keep.
    """

    rays: int
    radii: int
    halvings: int
    starts: int
    slots: int


def round_size(model: Model) -> RoundSize:
    n = model.space.dim
    if model.expensive:
        return RoundSize(rays=2 * n + 10, radii=2, halvings=2, starts=6, slots=16)
    starts = int(np.clip(2 * n + 12, 24, 96)) if n <= 128 else 8
    return RoundSize(
        rays=128 + 2 * min(n, _MOST_AXES), radii=20, halvings=6, starts=starts, slots=starts
    )


class Exploration(NamedTuple):
    """The state of the search.

    ``candidates`` are points near the surface from which gradients found no design point.
    """

    found: SearchResult
    candidates: SurfacePoints

    @property
    def unsettled(self) -> Array:
        """Whether a candidate may hide a design point that matters."""
        nearest = self.candidates.distance[..., 0]
        return nearest < self.found.points.distance[..., 0] + _MARGIN


def _directions(key: Array, n: int, count: int) -> Array:
    """Both ways along each axis, then opposite pairs at random. They are the columns."""
    half = count // 2
    drawn = random.normal(key, (n, count // 2))
    if n == 2:
        angles = (jnp.arange(half) + random.uniform(key)) * (0.5 * (5**0.5 - 1) * np.pi)
        drawn = jnp.stack([jnp.cos(angles), jnp.sin(angles)])
    axes = min(n, _MOST_AXES)
    drawn = jnp.where(np.arange(half) < axes, np.eye(n, half) + _JITTER * drawn / n**0.5, drawn)
    drawn /= length(drawn.T)
    return jnp.stack([drawn, -drawn], axis=-1).reshape(n, count)


def _safe_distance(points: SurfacePoints) -> Array:
    """The distance within which neither rounding nor noise explains a crossing."""
    return _SHORT * points.distance - 6 * points.noise_error


def ray_length(xp: ArrayModule, distance: AnyArray | float, n: int) -> AnyArray:
    """How far out a few rays must go to meet a plane at this distance, whichever way it faces."""
    return xp.maximum(xp.minimum(distance * min(0.8 * n**0.5, 2.5), 14), distance + _MARGIN)


def _is_behind_a_tangent_plane(points: SurfacePoints, u: Array, share: float) -> Array:
    """Whether each row of u lies about on or behind a design point's tangent plane."""
    behind = (u[:, None] * points.outward).sum(axis=-1) >= share * points.distance
    return behind.any(axis=1) & (length(u) >= _safe_distance(points.take(0)))


def _starts(
    surface: Surface, known: SurfacePoints, directions: Array, hits: rays.RayCrossings, blind: Array
) -> tuple[Array, Array, Array]:
    """The starts of a round's local searches, their radii, and which of them are wanted.

    Of rays in nearly one direction, the nearest crossing gives a start. If the search is ``blind``,
    having found nothing yet, rays that never crossed give starts too.
    """
    radius = hits.outer
    rows = directions.T
    crossing = jnp.isfinite(radius)
    if surface.model.expensive:
        crossing &= ~_is_behind_a_tangent_plane(known, rows * radius[:, None], 0.95)
    ranks = ranks_of(jnp.where(crossing, radius, jnp.inf))
    count = round_size(surface.model).starts
    neighbours = jnp.matmul(rows, directions) > (0.9 if surface.model.expensive else 0.985)
    leading = crossing & ~(neighbours & (ranks < ranks[:, None])).any(axis=1)
    # A quarter of the starts are spread without regard to crossings, which may all be one mode's.
    favoured = leading & (ranks_of(jnp.where(leading, radius, jnp.inf)) < 0.75 * count)
    others = -jnp.arange(len(rows), dtype=float)
    chosen = order_of(jnp.where(favoured, radius, 2 * FURTHEST + len(rows) + others))
    chosen = chosen[: count - 1]
    radius = jnp.where(crossing, radius, jnp.inf)[chosen]
    points = rows[chosen] * jnp.where(jnp.isfinite(radius), radius, 2.5)[:, None]
    return points, radius, leading[chosen] | blind


def _points_in_ball(key: Array, n: int, limit: Array) -> tuple[Array, Array]:
    """Many points of a ball, and their radii. They find islands that rays pass by."""
    way_key, radius_key = random.split(key)
    ways = random.normal_rows(way_key, n, _SCATTERED)
    radius = limit * (0.2 + 0.8 * random.uniform(radius_key, _SCATTERED))
    return ways * (radius * lax.rsqrt((ways * ways).sum(axis=0))), radius


def _nearest_distance(found: SearchResult) -> Array:
    return found.points.distance[:, 0].min()


def _round(
    surface: Surface, key: Array, round_number: Array, found: SearchResult, active: Array
) -> tuple[SearchResult, Array]:
    """Cast rays, search locally from where they cross, and say whether another round is needed.

    Here ``found.points`` stacks the design points on the candidates, as both are merged alike.
    """
    n = surface.dim
    plan = round_size(surface.model)
    expensive = surface.model.expensive
    nearest = _nearest_distance(found)
    known = jnp.isfinite(nearest)
    far = jnp.minimum(2.0 ** (round_number + 1), FURTHEST) if expensive else FURTHEST
    limit = jnp.where(known, nearest + _MARGIN * (expensive & (round_number == 1)), far) * _SHORT
    directions = _directions(random.fold_in(key, round_number), n, plan.rays)
    degrees: Array | int = n
    if expensive:  # the second pass casts its rays perpendicular to the known direction
        outward = found.points.outward[0, 0]
        further = known & (round_number == _MOST_ROUNDS)
        across = directions - outward[:, None] * (outward[:, None] * directions).sum(axis=0)
        directions = jnp.where(further, across / length(across.T), directions)
        limit = jnp.where(further, ray_length(jnp, nearest, n), limit)
        degrees = n - further
    steps = np.arange(1, plan.radii + 1) / plan.radii
    radii = limit * (steps**0.5 if expensive else jnp.where(known, steps**0.5, steps**2))
    scatters = active & (round_number > 0) & (not expensive)
    cloud = jnp.zeros((n, 0))
    if not expensive:
        cloud, cloud_radii = if_any(
            scatters,
            lambda: _points_in_ball(random.fold_in(key, _MOST_ROUNDS + round_number), n, limit),
            lambda: (jnp.zeros((n, _SCATTERED)), jnp.zeros(_SCATTERED)),
        )
    at_origin = active & (round_number == 0)
    casts = active & ((round_number > 0) | (not expensive))
    g_at_origin, hits, values = rays.survey(
        surface,
        found.g_at_origin,
        directions,
        radii,
        plan.halvings,
        cloud,
        (at_origin, casts, scatters),
    )
    active &= ~jnp.isnan(g_at_origin)

    # Search locally from the crossings, and from the origin or the nearest scattered failure.
    blind = ~known & ((round_number == 1) if expensive else (round_number < 2))
    points, radius, wanted = _starts(surface, found.points.take(0), directions, hits, blind)
    centre = _JITTER * directions[:, -1] * (g_at_origin != 0)
    cloud_distance = jnp.full((), jnp.inf, float)
    if not expensive:
        cloud_radii = jnp.where(scatters & is_across(values, g_at_origin), cloud_radii, jnp.inf)
        inside = cloud_radii.argmin()
        centre = jnp.where(round_number > 0, cloud[:, inside], centre)
        cloud_distance = cloud_radii[inside]
    wanted = active & jnp.append((round_number == 0) | jnp.isfinite(cloud_distance), wanted)
    starts = jnp.vstack([centre, points])
    radius = jnp.append(cloud_distance, radius)
    path = found.points.path.shape[2]
    ends, calls = jax.vmap(lambda u, on: project(surface, g_at_origin, u, on, path))(starts, wanted)

    # A crossing proves that the surface is that near. So it stays as a candidate if its local
    # search ended further out, or nowhere.
    lost = wanted & (radius < _safe_distance(ends))
    crossings = ends._replace(u=starts, distance=radius).keep(lost)
    stuck = select(lost, crossings, ends.keep(~ends.smooth))
    new = _stack(ends.keep(ends.smooth), stuck._replace(smooth=jnp.zeros_like(stuck.smooth)))
    found = found._replace(
        points=jax.vmap(SurfacePoints.merge)(found.points, new),
        g_at_origin=g_at_origin,
        calls=found.calls + hits.calls.sum() + scatters * _SCATTERED + calls.sum(),
        undefined_at=jnp.minimum(found.undefined_at, hits.undefined_at.min()),
    )

    # Another round follows if this one came nearer, or if nothing is known yet.
    now = _nearest_distance(found)
    searching = jnp.isinf(now) & (round_number < (_MOST_ROUNDS if expensive else 1))
    nearer = now < _SHORT * nearest - 1e-6 - 6 * found.points.noise_error[0, 0]

    # Check whether the rays speak against the first-order probability.
    drawn = slice(2 * min(n, _MOST_AXES), None)  # the rays along the axes are no random sample
    cosines = (found.points.outward[0, 0][:, None] * directions[:, drawn]).sum(axis=0)
    sample = jax.tree.map(lambda field: field[drawn], hits)
    curved = flatness.contradicts_plane(sample, cosines, found.points.distance[0, 0], degrees)
    curved = (active & curved) | (found.curved & ~(now < 0.95 * nearest))
    return found._replace(curved=curved), active & (searching | nearer)


def _stack(points: SurfacePoints, candidates: SurfacePoints) -> SurfacePoints:
    return jax.tree.map(lambda *fields: jnp.stack(fields), points, candidates)


def initial_exploration(xp: ArrayModule, model: Model, path: int) -> Exploration:
    none = no_points(round_size(model).slots, model.space.dim, path, xp)
    zero = xp.zeros(())
    nothing_found = SearchResult(
        none,
        xp.full((), xp.nan, float),
        zero.astype("int32"),
        zero.astype(int),
        xp.full((), xp.inf, float),
        zero > 0,
    )
    return Exploration(nothing_found, none)


def explore(
    surface: Surface, key: Array, state: Exploration, again: Array | int, active: Array
) -> Exploration:
    """Find every design point that gradients can reach.

    ``again`` is 1 for a black box's second pass, and otherwise 0.
    """
    found = state.found
    # The second pass numbers its rounds from _MOST_ROUNDS, by which `_round` recognises it.
    first = _MOST_ROUNDS * again
    found = found._replace(
        points=_stack(found.points, state.candidates), calls=found.calls + (active & (first == 0))
    )

    def unfinished(carry: tuple[Array, SearchResult, Array]) -> Array:
        round_number, _, running = carry
        return any_in_batch(running) & (round_number < first + _MOST_ROUNDS)

    def next_round(carry: tuple[Array, SearchResult, Array]) -> tuple[Array, SearchResult, Array]:
        round_number, found, running = carry
        return (round_number + 1, *_round(surface, key, round_number, found, running))

    start: Any = (first, found, active)  # the first round's number may be Python's own
    _, found, _ = lax.while_loop(unfinished, next_round, start)
    return set_status(
        Exploration(found._replace(points=found.points.take(0)), found.points.take(1))
    )


def set_status(state: Exploration) -> Exploration:
    """Drop the candidates that known design points explain, and set the status."""
    found, candidates = state
    points = found.points
    candidates = candidates.keep(~_is_behind_a_tangent_plane(points, candidates.u, 0.95))
    candidates = candidates.take(order_of(candidates.distance))
    shares = tails.cdf(-points.distance)
    none = jnp.isinf(points.distance[0])
    outcomes = {
        FormStatus.UNDEFINED: jnp.isnan(found.g_at_origin),
        FormStatus.NO_CROSSING: none,
        FormStatus.UNVERIFIED: (found.outcome == FormStatus.UNVERIFIED)
        | (found.undefined_at < points.distance[0])
        | (points.noise_error[0] > MOST_NOISE_ERROR),
        FormStatus.SEVERAL: shares[1:].sum() > _MATERIAL * shares[0],
        FormStatus.THIN: points.thin[0],
        FormStatus.NON_SMOOTH: ~points.smooth[0],
    }
    return Exploration(
        found._replace(outcome=first_that_holds(outcomes, FormStatus.CONVERGED)), candidates
    )
