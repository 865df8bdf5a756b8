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
from jaxrel.kernels.search.members import Members, best_of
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
# A penalty that has grown so much already ranks every failed point first.
_MOST_GROWTH = 1e12


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PenaltyMethod:
    """An optimiser and its penalty. The objective of ``plan`` is a placeholder, which `optimise` replaces.

    ``growth`` multiplies the penalty after each iteration, unless it is None.
    """

    plan: driver.Plan
    penalty: np.float64
    paper_penalty: bool
    polish: bool = dataclasses.field(metadata={"static": True})
    growth: np.float64 | None = None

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


def _with_larger_penalty(run: driver.RunState, factor: Array) -> driver.RunState:
    """Rescale the penalty in every stored cost, which needs no call of g."""

    def is_members(node: object) -> bool:
        return isinstance(node, Members)

    def rescaled(members: Members) -> Members:
        distance = jnp.linalg.norm(members.x, axis=-1)
        penalty = members.cost - distance
        # A failed point has no penalty, and the rounding of its distance must not grow into one.
        is_safe = penalty > 16 * jnp.finfo(float).eps * distance
        cost = jnp.where(is_safe, distance + factor * penalty, members.cost)
        return members._replace(cost=cost)

    state = jax.tree.map(
        lambda node: rescaled(node) if is_members(node) else node, run.state, is_leaf=is_members
    )
    best = marked = rescaled(run.ledger.best_feasible)
    # A point of the population may now beat the best so far, which counts as a gain.
    for node in jax.tree.leaves(state, is_leaf=is_members):
        if is_members(node):
            best = best.greedy(best_of(node)[1] if node.cost.ndim else node)
    ledger = run.ledger._replace(incumbent=best, best_feasible=best)
    return run._replace(state=state, ledger=ledger, mark=(marked.cost, marked.violation))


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
    weight = optimiser.penalty / jnp.where(optimiser.paper_penalty, 1, scale)

    def plan_with(factor: Array | float) -> driver.Plan:
        objective = Partial(_penalty_objective, surface, factor * weight)
        task = optimiser.plan.task._replace(objective=objective)
        return dataclasses.replace(optimiser.plan, task=task)

    def iterate(run: driver.RunState) -> driver.RunState:
        if optimiser.growth is None:
            return driver.iterate(plan_with(1.0), run)
        before, now = (
            jnp.minimum(optimiser.growth ** jnp.maximum(done, 0), _MOST_GROWTH)
            for done in (run.iterations - 1, run.iterations)
        )
        run = select(run.running, _with_larger_penalty(run, now / before), run)
        return driver.iterate(plan_with(now), run)

    def with_iterate(run: driver.RunState, iterates: Array) -> _RunWithPath:
        return _RunWithPath(
            run, iterates.at[run.iterations].set(run.ledger.best_feasible.x) if path else iterates
        )

    searches = active & ~jnp.isnan(g_at_origin)
    run, iterates = lax.while_loop(
        lambda carry: any_in_batch(carry.run.running),
        lambda carry: with_iterate(iterate(carry.run), carry.iterates),
        with_iterate(
            driver.start(plan_with(1.0), key, searches),
            jnp.full((path, surface.dim), jnp.nan, float),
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
