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
from jax.typing import ArrayLike

from jaxrel.kernels import checks
from jaxrel.kernels.lockstep import any_in_batch, select
from jaxrel.kernels.search import driver
from jaxrel.kernels.status import first_that_holds
from jaxrel.kernels.structural import rays
from jaxrel.kernels.structural.found import MOST_BLUR, FormStatus, Found, Points
from jaxrel.kernels.structural.projection import project
from jaxrel.kernels.structural.surface import Surface, length

_STRETCHES = np.array([0.5, 0.9, 1.0, 1.001, 1.1, 1.5, 2.5, 4.0])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PenaltyMethod:
    """``plan`` is complete but for its objective."""

    plan: driver.Plan
    penalty: Array
    paper_penalty: bool
    polish: bool = dataclasses.field(metadata={"static": True})

    @property
    def steps(self) -> ArrayLike:
        """Roughly how many iterations a run has."""
        limits = self.plan.limits
        by_evaluations = 1 + limits.evaluations // len(self.plan.given)
        return checks.arrays_for(limits.iterations).minimum(limits.iterations, by_evaluations)


class _Best(NamedTuple):
    run: driver.RunState
    trail: Array


def _penalised(surface: Surface, weight: Array, u: Array, key: Array, counts: Array) -> Array:
    return length(u) + jnp.maximum(weight * surface.value(u, counts), 0)


class Ending(NamedTuple):
    """Where a run ended."""

    u: Array
    evaluations: Array
    iterations: Array
    trail: Array


def optimise(
    optimiser: PenaltyMethod, surface: Surface, origin: Array, key: Array, path: int, active: Array
) -> Ending:
    """Make one run. ``origin`` is G(0)."""
    scale = jnp.where(origin == 0, -1, origin)
    objective = Partial(
        _penalised, surface, optimiser.penalty / jnp.where(optimiser.paper_penalty, 1, scale)
    )
    plan = dataclasses.replace(
        optimiser.plan, task=optimiser.plan.task._replace(objective=objective)
    )

    def noted(run: driver.RunState, trail: Array) -> _Best:
        return _Best(
            run, trail.at[run.iterations].set(run.ledger.best_feasible.x) if path else trail
        )

    searches = active & ~jnp.isnan(origin)
    run, trail = lax.while_loop(
        lambda best: any_in_batch(best.run.running),
        lambda best: noted(driver.iterate(plan, best.run), best.trail),
        noted(driver.start(plan, key, searches), jnp.full((path, surface.dim), jnp.nan, float)),
    )
    u = jnp.where(origin == 0, 0, run.ledger.best_feasible.x)
    return Ending(u, run.ledger.evaluations, run.iterations.astype(jnp.int32), trail)


def finish(polish: bool, surface: Surface, origin: Array, ending: Ending, active: Array) -> Found:
    """Judge where a run ended. To ``polish``, first go to the surface and refine the point."""
    (u, evaluations, iterations, trail), searches = ending, active & ~jnp.isnan(origin)
    # The ray is always cast, as it tells how far from the surface the optimiser ended.
    halvings = 12 if surface.model.frugal else 40
    hits = rays.cast(surface, origin, u[:, None], jnp.asarray(_STRETCHES), halvings, searches)
    stretch, calls = hits.outer[0], active + evaluations + hits.calls[0]
    residual, no = length(u) * (stretch - 1), jnp.zeros((), bool)
    met = jnp.isfinite(stretch)
    point = Points(u, length(u), u / length(u), no, residual, iterations, trail, jnp.zeros(()), no)
    if polish:
        u *= jnp.where(met, stretch, 1)
        point = point._replace(u=u, distance=length(u), residual=0 * residual)
        polished, spent = project(surface, origin, u, searches, 0)
        better = polished.smooth & (
            ~met | (polished.distance <= point.distance + 1e-3 + 4 * polished.blur)
        )
        point = select(better, polished._replace(iterations=iterations, path=trail), point)
        calls += spent
    # A point well short of the surface is safe, and its distance is no index.
    usable = point.smooth | (met & (point.residual < 0.01 * (1 + point.distance)))
    outcomes = {
        FormStatus.UNDEFINED: jnp.isnan(origin),
        FormStatus.UNVERIFIED: usable & (~point.smooth | (point.blur > MOST_BLUR)),
        FormStatus.THIN: point.smooth & point.thin,
        FormStatus.CONVERGED: point.smooth,
    }
    outcome = first_that_holds(outcomes, FormStatus.NOT_CONVERGED)
    return Found(
        point.keep(usable).take(None),
        origin,
        outcome,
        calls,
        jnp.inf + jnp.zeros(()),
        jnp.zeros((), bool),
    )
