"""Follow a candidate without derivatives, to a design point on a kink, a jump or a plateau's edge.

CMA-ES minimises the distance at which the ray through a point meets the surface. That distance
is continuous even where G is not. A black box cannot afford a bisection for each point, so there
the points that are across the surface compete by their own distance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.kernels import random
from jaxrel.kernels.algorithms import adaptation
from jaxrel.kernels.lockstep import any_in_batch, select
from jaxrel.kernels.search.members import Members, take
from jaxrel.kernels.structural import rays
from jaxrel.kernels.structural.multistart import Exploration, set_status
from jaxrel.kernels.structural.projection import project
from jaxrel.kernels.structural.search_result import FormStatus
from jaxrel.kernels.structural.surface import Surface, length

_STRETCHES = np.array([0.25, 0.5, 0.7, 0.85, 0.95, 1.0, 1.05, 1.2, 1.5, 2.0])
_HALVINGS = 36


class _CmaSearchState(NamedTuple):
    strategy: adaptation.CMAESState
    best: Members
    running: Array
    calls: Array


def _rank_points(
    surface: Surface, g_at_origin: Array, points: Array, active: Array
) -> tuple[Members, Members, Array]:
    """The points as CMA-ES should rank them, and the crossings that they led to, and the calls."""
    expensive = surface.model.expensive
    size = length(points)
    stretches = jnp.asarray(np.ones(1) if expensive else _STRETCHES)
    hits = rays.cast(
        surface, g_at_origin, points.T, stretches, 0 if expensive else _HALVINGS, active
    )
    met = jnp.isfinite(hits.outer)
    stretch = jnp.where(met, hits.outer, 1)
    violation = jnp.where(met, 0, 1 + hits.closest)
    radius = jnp.where(met, stretch * size, -size)
    # The length of a point has no say in its ray. Tying it to the crossing keeps it from drifting.
    ranked = Members(points, radius + ((stretch - 1) * size) ** 2 / (1 + size), violation)
    return ranked, Members(points * stretch[:, None], radius, violation), hits.calls.sum()


def _search(
    surface: Surface, g_at_origin: Array, key: Array, start: Array, active: Array
) -> _CmaSearchState:
    n = surface.dim
    expensive = surface.model.expensive
    size = 6 + int(3 * np.log(n)) if expensive else 16 + 4 * min(n, 28)
    tolerance = 1e-6 if expensive else 1e-10

    def generation(carry: tuple[Array, _CmaSearchState]) -> tuple[Array, _CmaSearchState]:
        turn, (strategy, best, running, calls) = carry
        z = random.normal(random.fold_in(key, turn), (size, n)).at[0].multiply(turn > 0)
        y = jnp.matmul(z, strategy.factor.T, precision="highest")
        ranked, crossings, spent = _rank_points(
            surface, g_at_origin, strategy.mean + strategy.sigma * y, running
        )
        best = best.greedy(take(crossings, crossings.best_row()))
        strategy = adaptation.adapt(strategy._replace(members=ranked), z, y)
        spread = jnp.where(ranked.violation == 0, ranked.cost, best.cost).max() - best.cost
        width = strategy.sigma * jnp.abs(strategy.factor).max()
        level = (spread < tolerance) & ((ranked.violation == 0).sum() > 2)
        over = level | ~((width > 1e-13) & (width < 1e3))
        return turn + 1, select(
            running, _CmaSearchState(strategy, best, ~over, calls + spent), carry[1]
        )

    infinite = jnp.full(size, jnp.inf, float)
    nobody = Members(jnp.zeros((size, n)), infinite, infinite)
    strategy = adaptation.begin(nobody, start, 0.2 * jnp.clip(length(start), 1e-3, 5) / n**0.5)
    state = _CmaSearchState(strategy, nobody.take(0), active, jnp.zeros((), int))
    most = 200 + 100 * min(n, 60)
    return lax.while_loop(
        lambda c: any_in_batch(c[1].running) & (c[0] < most), generation, (jnp.int32(0), state)
    )[1]


def follow_candidate(
    surface: Surface, key: Array, state: Exploration, active: Array
) -> Exploration:
    """Search from the nearest candidate, and take it off the list."""
    found, candidates = state
    start = candidates.u[0]
    search = _search(surface, found.g_at_origin, random.fold_in(key, found.calls), start, active)
    best = search.best
    met = active & (search.best.violation == 0)

    # Where the surface turns out to be smooth, gradients sharpen the point.
    point, calls = project(surface, found.g_at_origin, best.x, met, found.points.path.shape[1])
    sharp = point.smooth & (point.distance <= best.cost + 1e-7 + 6 * point.noise_error)
    rough = point._replace(
        u=best.x,
        distance=best.cost,
        outward=best.x / best.cost,
        smooth=jnp.zeros((), bool),
        residual=jnp.zeros(()),
        noise_error=jnp.nan_to_num(point.noise_error, posinf=0),
        thin=jnp.zeros((), bool),
        iterations=search.strategy.age.astype(jnp.int32),
    )
    point = select(sharp, point, rough).keep(met)
    nearest = point.distance < found.points.distance[0]
    outcome = jnp.where(search.running & ~sharp, FormStatus.UNVERIFIED, FormStatus.CONVERGED)
    found = found._replace(
        points=found.points.merge(jax.tree.map(lambda field: field[None], point)),
        outcome=jnp.where(nearest, outcome, found.outcome).astype(jnp.int32),
        calls=found.calls + search.calls + calls,
        curved=found.curved & ~(point.distance < 0.95 * found.points.distance[0]),
    )
    beside = length(candidates.u - start) <= 0.25 * length(start)
    return set_status(Exploration(found, candidates.keep(~beside)))
