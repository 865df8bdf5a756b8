"""The global search for design points: rays, then local searches from many starts, in rounds.

The first round looks everywhere. Each later one tries fresh rays and scattered points just short
of the nearest point so far. If none is across, that point stands; otherwise the search goes on.
A black box goes the other way, so as not to be called far out: one start near the origin, then
rays a little beyond what that found. That can miss a mode which G hides behind another, so a
second pass casts rays much further, across the direction that is known.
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
from jaxrel.kernels.structural.found import MOST_BLUR, FormStatus, Found, Points, no_points
from jaxrel.kernels.structural.projection import project
from jaxrel.kernels.structural.surface import Model, Surface, crossed, length
from jaxrel.kernels.structural.tails import FURTHEST

_MOST_ROUNDS = 6
_SCATTERED = 8192
_MOST_AXES = 256
# A design point this much further than the nearest may still carry a share of the probability.
_MARGIN = 1.5
# Other design points matter once they add this share to the nearest one's probability.
_MATERIAL = 0.05
# A start on an axis of symmetry would slide along it into a saddle point.
_JITTER = 0.02
_SHORT = 1 - 2e-6


class Effort(NamedTuple):
    rays: int
    radii: int
    halvings: int
    starts: int
    slots: int


def effort(model: Model) -> Effort:
    n = model.space.dim
    if model.frugal:
        return Effort(rays=2 * n + 10, radii=2, halvings=2, starts=6, slots=16)
    starts = int(np.clip(2 * n + 12, 24, 96)) if n <= 128 else 8
    return Effort(
        rays=128 + 2 * min(n, _MOST_AXES), radii=20, halvings=6, starts=starts, slots=starts
    )


class Exploration(NamedTuple):
    """``leads`` are places near the surface where gradients led to no design point."""

    found: Found
    leads: Points

    @property
    def unsettled(self) -> Array:
        """Whether a lead may hide a design point that matters."""
        nearest = self.leads.distance[..., 0]
        return nearest < self.found.points.distance[..., 0] + _MARGIN


def _directions(key: Array, n: int, count: int) -> Array:
    """Both ways along each axis, then opposite pairs at random. They are the columns."""
    half, drawn = count // 2, random.normal(key, (n, count // 2))
    if n == 2:
        turn = (jnp.arange(half) + random.uniform(key)) * (0.5 * (5**0.5 - 1) * np.pi)
        drawn = jnp.stack([jnp.cos(turn), jnp.sin(turn)])
    axes = min(n, _MOST_AXES)
    drawn = jnp.where(np.arange(half) < axes, np.eye(n, half) + _JITTER * drawn / n**0.5, drawn)
    drawn /= length(drawn.T)
    return jnp.stack([drawn, -drawn], axis=-1).reshape(n, count)


def _surely_nearer(points: Points) -> Array:
    """The distance within which neither rounding nor noise explains a crossing."""
    return _SHORT * points.distance - 6 * points.blur


def furthest(xp: Any, distance: Any, n: int) -> Any:
    """How far out a few rays must go to meet a plane at this distance, whichever way it faces."""
    return xp.maximum(xp.minimum(distance * min(0.8 * n**0.5, 2.5), 14), distance + _MARGIN)


def _explained(points: Points, u: Array, share: float) -> Array:
    """Whether each row of u lies about on or behind a design point's tangent plane."""
    behind = (u[:, None] * points.outward).sum(axis=-1) >= share * points.distance
    return behind.any(axis=1) & (length(u) >= _surely_nearer(points.take(0)))


def _starts(
    surface: Surface, known: Points, directions: Array, hits: rays.Hits, blind: Array
) -> tuple[Array, Array, Array]:
    """The origin, the nearest crossing of each bundle of rays, and if ``blind`` some others."""
    radius, rows = hits.outer, directions.T
    crossing = jnp.isfinite(radius)
    if surface.model.frugal:
        crossing &= ~_explained(known, rows * radius[:, None], 0.95)
    ranks, count = ranks_of(jnp.where(crossing, radius, jnp.inf)), effort(surface.model).starts
    neighbours = jnp.matmul(rows, directions) > (0.9 if surface.model.frugal else 0.985)
    leading = crossing & ~(neighbours & (ranks < ranks[:, None])).any(axis=1)
    # A quarter of the starts are spread without regard to crossings, which may all be one mode's.
    favoured = leading & (ranks_of(jnp.where(leading, radius, jnp.inf)) < 0.75 * count)
    others = -jnp.arange(len(rows), dtype=float)
    chosen = order_of(jnp.where(favoured, radius, 2 * FURTHEST + len(rows) + others))
    chosen = chosen[: count - 1]
    radius = jnp.where(crossing, radius, jnp.inf)[chosen]
    points = rows[chosen] * jnp.where(jnp.isfinite(radius), radius, 2.5)[:, None]
    return points, radius, leading[chosen] | blind


def _scattered(key: Array, n: int, limit: Array) -> tuple[Array, Array]:
    """Many points of a ball, and their radii. They find islands that rays pass by."""
    way_key, radius_key = random.split(key)
    ways = random.normal_rows(way_key, n, _SCATTERED)
    radius = limit * (0.2 + 0.8 * random.uniform(radius_key, _SCATTERED))
    return ways * (radius * lax.rsqrt((ways * ways).sum(axis=0))), radius


def _nearest(found: Found) -> Array:
    return found.points.distance[:, 0].min()


def _round(surface: Surface, key: Array, turn: Array, found: Found, active: Array) -> tuple:
    """Here ``found.points`` stacks the design points and the leads, which are merged alike."""
    n, plan, frugal = surface.dim, effort(surface.model), surface.model.frugal
    known = jnp.isfinite(nearest := _nearest(found))
    far = jnp.minimum(2.0 ** (turn + 1), FURTHEST) if frugal else FURTHEST
    limit = jnp.where(known, nearest + _MARGIN * (frugal & (turn == 1)), far) * _SHORT
    directions = _directions(random.fold_in(key, turn), n, plan.rays)
    freedom: Array | int = n
    if frugal:
        outward, further = found.points.outward[0, 0], known & (turn == _MOST_ROUNDS)
        across = directions - outward[:, None] * (outward[:, None] * directions).sum(axis=0)
        directions = jnp.where(further, across / length(across.T), directions)
        limit = jnp.where(further, furthest(jnp, nearest, n), limit)
        freedom = n - further
    steps = np.arange(1, plan.radii + 1) / plan.radii
    radii = limit * (steps**0.5 if frugal else jnp.where(known, steps**0.5, steps**2))
    scatters, cloud = active & (turn > 0) & (not frugal), jnp.zeros((n, 0))
    if not frugal:
        cloud, reach = if_any(
            scatters,
            lambda: _scattered(random.fold_in(key, _MOST_ROUNDS + turn), n, limit),
            lambda: (jnp.zeros((n, _SCATTERED)), jnp.zeros(_SCATTERED)),
        )
    asked = active & (turn == 0), active & ((turn > 0) | (not frugal)), scatters
    origin, hits, values = rays.survey(
        surface, found.origin, directions, radii, plan.halvings, cloud, asked
    )
    active &= ~jnp.isnan(origin)

    blind = ~known & ((turn == 1) if frugal else (turn < 2))
    points, radius, wanted = _starts(surface, found.points.take(0), directions, hits, blind)
    centre, stray = _JITTER * directions[:, -1] * (origin != 0), jnp.full((), jnp.inf, float)
    if not frugal:
        reach = jnp.where(scatters & crossed(values, origin), reach, jnp.inf)
        inside = reach.argmin()
        centre, stray = jnp.where(turn > 0, cloud[:, inside], centre), reach[inside]
    wanted = active & jnp.append((turn == 0) | jnp.isfinite(stray), wanted)
    starts, radius = jnp.vstack([centre, points]), jnp.append(stray, radius)
    path = found.points.path.shape[2]
    ends, calls = jax.vmap(lambda u, on: project(surface, origin, u, on, path))(starts, wanted)

    # A crossing is a fact: if its search ended further out or nowhere, it remains as a lead.
    lost = wanted & (radius < _surely_nearer(ends))
    crossings = ends._replace(u=starts, distance=radius).keep(lost)
    stuck = select(lost, crossings, ends.keep(~ends.smooth))
    new = _stacked(ends.keep(ends.smooth), stuck._replace(smooth=jnp.zeros_like(stuck.smooth)))
    found = found._replace(
        points=jax.vmap(Points.merge)(found.points, new),
        origin=origin,
        calls=found.calls + hits.calls.sum() + scatters * _SCATTERED + calls.sum(),
        undefined_at=jnp.minimum(found.undefined_at, hits.undefined_at.min()),
    )
    now = _nearest(found)
    searching = jnp.isinf(now) & (turn < (_MOST_ROUNDS if frugal else 1))
    nearer = now < _SHORT * nearest - 1e-6 - 6 * found.points.blur[0, 0]

    drawn = slice(2 * min(n, _MOST_AXES), None)  # the rays along the axes are no random sample
    cosines = (found.points.outward[0, 0][:, None] * directions[:, drawn]).sum(axis=0)
    sample = jax.tree.map(lambda field: field[drawn], hits)
    curved = flatness.contradicts_plane(sample, cosines, found.points.distance[0, 0], freedom)
    curved = (active & curved) | (found.curved & ~(now < 0.95 * nearest))
    return found._replace(curved=curved), active & (searching | nearer)


def _stacked(points: Points, leads: Points) -> Points:
    return jax.tree.map(lambda *fields: jnp.stack(fields), points, leads)


def unexplored(xp: Any, model: Model, path: int) -> Exploration:
    none, zero = no_points(effort(model).slots, model.space.dim, path, xp), xp.zeros(())
    nobody = Found(
        none,
        xp.full((), xp.nan, float),
        zero.astype("int32"),
        zero.astype(int),
        xp.full((), xp.inf, float),
        zero > 0,
    )
    return Exploration(nobody, none)


def explore(
    surface: Surface, key: Array, state: Exploration, again: Any, active: Array
) -> Exploration:
    """Find every design point that gradients can reach. The second pass comes ``again``."""
    found, first = state.found, _MOST_ROUNDS * again
    found = found._replace(
        points=_stacked(found.points, state.leads), calls=found.calls + (active & (first == 0))
    )
    start: Any = (first, found, active)
    _, found, _ = lax.while_loop(
        lambda c: any_in_batch(c[2]) & (c[0] < first + _MOST_ROUNDS),
        lambda c: (c[0] + 1, *_round(surface, key, *c)),
        start,
    )
    return judge(Exploration(found._replace(points=found.points.take(0)), found.points.take(1)))


def judge(state: Exploration) -> Exploration:
    """Drop the leads that known design points explain, and say how things stand."""
    found, leads = state
    points = found.points
    leads = leads.keep(~_explained(points, leads.u, 0.95))
    leads = leads.take(order_of(leads.distance))
    shares = tails.cdf(-points.distance)
    none = jnp.isinf(points.distance[0])
    outcomes = {
        FormStatus.UNDEFINED: jnp.isnan(found.origin),
        FormStatus.NO_CROSSING: none,
        FormStatus.UNVERIFIED: (found.outcome == FormStatus.UNVERIFIED)
        | (found.undefined_at < points.distance[0])
        | (points.blur[0] > MOST_BLUR),
        FormStatus.SEVERAL: shares[1:].sum() > _MATERIAL * shares[0],
        FormStatus.THIN: points.thin[0],
        FormStatus.NON_SMOOTH: ~points.smooth[0],
    }
    return Exploration(
        found._replace(outcome=first_that_holds(outcomes, FormStatus.CONVERGED)), leads
    )
