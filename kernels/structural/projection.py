"""The local search of the global method: least |u|²/2 with G(u) <= 0, by quasi-Newton steps.

HL-RF is this with the Hessian held at the identity. Learning it by BFGS ends the zigzag on a
curved surface. Each turn makes one evaluation, so that many starts batch: a refused step is first
bent back toward the surface, then shortened. The last turns check the point, so that the program
holds one copy of G.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels.local.sqp import bfgs_update
from jaxrel.kernels.lockstep import any_in_batch, select
from jaxrel.kernels.structural.hlrf import tolerances
from jaxrel.kernels.structural.search_result import SurfacePoints, depths_behind
from jaxrel.kernels.structural.surface import (
    Surface,
    is_across,
    is_on_origin_side,
    length,
    unit_and_length,
)
from jaxrel.kernels.structural.tails import FURTHEST

_LONGEST_STEP = 4.0
_MOST_REFUSALS = 10
# A point counts only if the other side begins within this distance behind it.
_DEPTH = 1e-4


class _Iterate(NamedTuple):
    u: Array
    gap: Array  # G / |∇G|
    normal: Array
    gradient_norm: Array
    inverse: Array  # of the Hessian, by BFGS
    move: Array
    multiplier: Array  # of the gap
    iteration: Array

    def is_design_point(self, gap: float | Array, across: float | Array) -> Array:
        """Whether the point is on the surface and its normal leads to the origin."""
        along = (self.u * self.normal).sum()
        facing = length(self.u - along * self.normal) < across
        return (jnp.abs(self.gap) < gap) & facing & (along <= self.gap)


class _ProjectionState(NamedTuple):
    here: _Iterate
    share: Array  # the part of the move that the next trial takes
    bend: Array  # the second-order correction of a refused step
    inset: Array  # how far across the surface a step aims
    refusals: Array
    running: Array
    check: Array  # 0 while searching, then 1, 2, ... for the probes behind the final point
    verified: Array
    thin: Array
    calls: Array
    path: Array


def _next_iterate(old: _Iterate, u: Array, value: Array, gradient: Array, share: Array) -> _Iterate:
    normal, gradient_norm = unit_and_length(gradient)
    gap = value / gradient_norm
    s = u - old.u
    # Comparing unit normals keeps the estimate sound where G is steep in one place and flat in the
    # next: only the surface's own curvature matters.
    y = s + old.multiplier * (normal - old.normal)
    inverse = bfgs_update(old.inverse, s, y, -share * (old.u + old.multiplier * old.normal))
    inverse = jnp.where(jnp.isfinite(inverse).all() & (length(s) < 1), inverse, jnp.eye(len(u)))
    inverse_u = (inverse * u).sum(axis=1)
    inverse_normal = (inverse * normal).sum(axis=1)
    multiplier = jnp.maximum(
        (gap - (normal * inverse_u).sum()) / (normal * inverse_normal).sum(), 0
    )
    move = -inverse_u - multiplier * inverse_normal
    return _Iterate(u, gap, normal, gradient_norm, inverse, move, multiplier, old.iteration + 1)


def _evaluate_trial(
    surface: Surface, g_at_origin: Array, state: _ProjectionState, last: Array | bool
) -> _ProjectionState:
    here = state.here
    share = state.share
    side = jnp.where(g_at_origin > 0, 1, -1)
    trial = here.u + share * here.move - share * (share * state.bend + state.inset) * here.normal
    noise_error = surface.noise_error(here.gradient_norm)
    checking = state.check > 0
    depths = jnp.append(
        jnp.maximum(_DEPTH, 2 * jnp.abs(here.gap)) + 6 * noise_error,
        depths_behind(length(here.u), noise_error),
    )
    behind = here.u - depths[state.check - 1] * here.normal
    trial = jnp.where(checking, behind, trial)
    searching = state.running & ~checking
    excess = jnp.maximum(here.gap, 0)
    weight = 2 * jnp.maximum(jnp.minimum(here.multiplier, 10 * length(here.u + here.move)), 1e-3)
    weight = jnp.maximum(weight, 1.1 * here.multiplier)
    descent = jnp.minimum((here.u * here.move).sum() - weight * excess, 0)

    def acceptable(value: Array) -> Array:
        rise = ((trial - here.u) * (trial + here.u)).sum() / 2
        rise += weight * (jnp.maximum(side * value / here.gradient_norm, 0) - excess)
        falls = (rise <= 0.05 * share * descent + 3 * weight * noise_error) | (here.iteration < 0)
        return searching & jnp.isfinite(value) & falls

    value, gradient = surface.linearise(trial, state.running, acceptable)
    there = _next_iterate(here, trial, side * value, side * gradient, share)
    has_gradient = acceptable(value)
    # Where G is the least of several modes, a step just to the safe side of a steep mode sees only
    # the gradient of another. Such a hop is refused, and the next step aims a little deeper.
    hops = has_gradient & surface.model.expensive & (here.gap <= 0) & (there.gap > 0)
    hops &= (there.gradient_norm < here.gradient_norm / 10) & (
        (there.normal * here.normal).sum() < 0.9
    )
    taken = has_gradient & ~hops & jnp.isfinite(there.move).all()
    inset = jnp.maximum(
        4 * state.inset, 0.02 * length(here.move) * jnp.minimum(length(here.move), 1)
    )

    miss = side * value / here.gradient_norm - here.gap - share * (here.move * here.normal).sum()
    bends = ~hops & (state.refusals == 0) & (miss > 0) & (miss < share * length(here.move))
    shorter = jnp.where(bends | hops, share, 0.3 * share)
    here = select(taken, there, here)
    refusals = jnp.where(taken, 0, state.refusals + 1)
    gap, angle = tolerances(surface, here.u, here.gradient_norm)
    tolerance = (
        (1e-10, 1e-6) if surface.exact else (gap / jnp.where(noise_error > 0, 2, 10), angle / 2)
    )
    over = here.is_design_point(*tolerance) | (refusals > _MOST_REFUSALS) | (here.iteration < 0)
    over |= last | ~(length(here.u) < FURTHEST + 1)
    settled = searching & over & here.is_design_point(gap, angle)
    verified = state.verified | ((state.check == 1) & is_across(value, g_at_origin))
    deeper = checking & verified & (state.check < len(depths))
    return _ProjectionState(
        here=here,
        share=jnp.where(taken, jnp.minimum(1, _LONGEST_STEP / length(here.move)), shorter),
        bend=jnp.where(taken, 0, jnp.where(bends, miss / share**2, state.bend)),
        inset=jnp.where(taken, 0, jnp.where(hops, inset, state.inset)),
        refusals=refusals,
        running=(searching & ~over) | settled | deeper,
        check=jnp.where(settled | deeper, state.check + 1, 0),
        verified=verified,
        thin=state.thin | ((state.check > 1) & is_on_origin_side(value, g_at_origin)),
        calls=state.calls + state.running * (1 + surface.gradient_calls * has_gradient),
        path=state.path.at[here.iteration].set(here.u) if len(state.path) else state.path,
    )


def project(
    surface: Surface, g_at_origin: Array, start: Array, active: Array, path: int
) -> tuple[SurfacePoints, Array]:
    """Search from ``start``. Return where that ended, and the calls that it took.

    The point is ``smooth`` if it is a verified local design point. Otherwise its distance is an
    estimate of where the surface lies behind it, or infinite.
    """
    n = surface.dim
    zero = jnp.zeros(())
    count = jnp.zeros((), jnp.int32)
    here = _Iterate(start, zero + jnp.inf, 0 * start, zero, jnp.eye(n), 0 * start, zero, count - 1)
    iterates = jnp.full((path, n), jnp.nan, float)
    no = active & False
    state = _ProjectionState(
        here, zero, zero, zero, count, active, count, no, no, jnp.zeros((), int), iterates
    )
    most = (40 if surface.model.expensive else 120) + 2 * min(n, 100)

    def advance(
        carry: tuple[int, _ProjectionState],
    ) -> tuple[int, _ProjectionState]:
        turn, state = carry
        return turn + 1, _evaluate_trial(surface, g_at_origin, state, turn >= most)

    _, state = lax.while_loop(lambda carry: any_in_batch(carry[1].running), advance, (1, state))
    here, smooth = state.here, state.verified
    near = active & (jnp.abs(here.gap) < 0.5) & (length(here.u) < FURTHEST)
    estimate = jnp.where(near, length(here.u) + jnp.maximum(here.gap, 0), jnp.inf)
    distance = jnp.where(smooth, here.gap - (here.u * here.normal).sum(), estimate)
    noise_error = jnp.where(near, surface.noise_error(here.gradient_norm), 0)
    point = SurfacePoints(
        here.u,
        distance,
        -here.normal,
        smooth,
        here.gap,
        here.iteration,
        state.path,
        noise_error,
        state.thin,
    )
    return point, state.calls
