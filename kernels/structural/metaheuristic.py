"""The search for a design point by any optimiser, through the one driver.

The objective is |u| + η·max(0, G(u) / G(0)), which has no units and serves a failed origin too.
Ling et al. (2025) use |u| + η·max(0, G). That gives 0 if the origin fails, and a safe point if η
is too small for the units of g.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxrel.kernels import checks
from jaxrel.kernels.lockstep import any_in_batch, select
from jaxrel.kernels.search import driver
from jaxrel.kernels.status import first_that_holds
from jaxrel.kernels.structural import rays
from jaxrel.kernels.structural.projection import project
from jaxrel.kernels.structural.search_result import (
    MOST_NOISE_ERROR,
    FormStatus,
    SearchResult,
    SurfacePoints,
)
from jaxrel.kernels.structural.surface import Surface, length

_STRETCHES = np.array([0.5, 0.9, 1.0, 1.001, 1.1, 1.5, 2.5, 4.0])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PenaltyMethod:
    """An optimiser and its penalty. The objective of ``plan`` is a placeholder, which `optimise` replaces."""

    plan: driver.Plan
    penalty: np.float64
    paper_penalty: bool
    polish: bool = dataclasses.field(metadata={"static": True})

    @property
    def steps(self) -> int:
        """Roughly how many iterations a run has."""
        limits = self.plan.limits
        by_evaluations = 1 + limits.evaluations // len(self.plan.given)
        return checks.arrays_for(limits.iterations).minimum(limits.iterations, by_evaluations)


class _RunWithPath(NamedTuple):
    run: driver.RunState
    iterates: Array


def _penalty_objective(
    surface: Surface, weight: Array, u: Array, key: Array, counts: Array
) -> Array:
    return length(u) + jnp.maximum(weight * surface.value(u, counts), 0)


class RunEnd(NamedTuple):
    """Where a run ended."""

    u: Array
    evaluations: Array
    iterations: Array
    iterates: Array


def optimise(
    optimiser: PenaltyMethod,
    surface: Surface,
    g_at_origin: Array,
    key: Array,
    path: int,
    active: Array,
) -> RunEnd:
    """Make one run. ``g_at_origin`` is G(0)."""
    scale = jnp.where(g_at_origin == 0, -1, g_at_origin)
    objective = Partial(
        _penalty_objective,
        surface,
        optimiser.penalty / jnp.where(optimiser.paper_penalty, 1, scale),
    )
    plan = dataclasses.replace(
        optimiser.plan, task=optimiser.plan.task._replace(objective=objective)
    )

    def with_iterate(run: driver.RunState, iterates: Array) -> _RunWithPath:
        return _RunWithPath(
            run, iterates.at[run.iterations].set(run.ledger.best_feasible.x) if path else iterates
        )

    searches = active & ~jnp.isnan(g_at_origin)
    run, iterates = lax.while_loop(
        lambda carry: any_in_batch(carry.run.running),
        lambda carry: with_iterate(driver.iterate(plan, carry.run), carry.iterates),
        with_iterate(
            driver.start(plan, key, searches), jnp.full((path, surface.dim), jnp.nan, float)
        ),
    )
    u = jnp.where(g_at_origin == 0, 0, run.ledger.best_feasible.x)
    return RunEnd(u, run.ledger.evaluations, run.iterations.astype(jnp.int32), iterates)


def finish(
    polish: bool, surface: Surface, g_at_origin: Array, run_end: RunEnd, active: Array
) -> SearchResult:
    """Judge where a run ended. To ``polish``, first go to the surface and refine the point."""
    u, evaluations, iterations, iterates = run_end
    searches = active & ~jnp.isnan(g_at_origin)
    # The ray is always cast, as it tells how far from the surface the optimiser ended.
    halvings = 12 if surface.model.expensive else 40
    hits = rays.cast(surface, g_at_origin, u[:, None], jnp.asarray(_STRETCHES), halvings, searches)
    stretch = hits.outer[0]
    calls = active + evaluations + hits.calls[0]
    residual = length(u) * (stretch - 1)
    no = jnp.zeros((), bool)
    met = jnp.isfinite(stretch)
    point = SurfacePoints(
        u, length(u), u / length(u), no, residual, iterations, iterates, jnp.zeros(()), no
    )
    if polish:
        u *= jnp.where(met, stretch, 1)
        point = point._replace(u=u, distance=length(u), residual=0 * residual)
        polished, spent = project(surface, g_at_origin, u, searches, 0)
        better = polished.smooth & (
            ~met | (polished.distance <= point.distance + 1e-3 + 4 * polished.noise_error)
        )
        point = select(better, polished._replace(iterations=iterations, path=iterates), point)
        calls += spent
    # A point well short of the surface is safe, and its distance is no index.
    usable = point.smooth | (met & (point.residual < 0.01 * (1 + point.distance)))
    outcomes = {
        FormStatus.UNDEFINED: jnp.isnan(g_at_origin),
        FormStatus.UNVERIFIED: usable & (~point.smooth | (point.noise_error > MOST_NOISE_ERROR)),
        FormStatus.THIN: point.smooth & point.thin,
        FormStatus.CONVERGED: point.smooth,
    }
    outcome = first_that_holds(outcomes, FormStatus.NOT_CONVERGED)
    return SearchResult(
        point.keep(usable).take(None),
        g_at_origin,
        outcome,
        calls,
        jnp.inf + jnp.zeros(()),
        jnp.zeros((), bool),
    )
