"""The HL-RF family: local searches for a design point, from the origin.

With n the gradient of G at u, four of them differ only in a unit direction a:

    u ← a·(n·u - G) / (n·a)

    hlrf       a = -n / |n|
    fsl        a = unit(u - λ·n / |n|), the finite step length method
    conjugate  a = unit(u + λ·d / |d|), with d ← -n + min(|n|² / |n_old|², ½)·d
    conjugate-printed   a = unit(u + λ·d), with d ← -n - (|n|² / |n_old|²)·d

λ starts at 50, and is divided by 1.4 after each step that is no shorter than the one before.
Normalising n and d frees λ from the units of g, and the cap on d's weight keeps old gradients
from piling up. Both depart from Ling et al. (2025), as does the sign of the old d. conjugate-printed
keeps their Eqs. 8 to 10. It mends only the indices, and takes the same a in both places of Eq. 2.

ihlrf (Zhang and Der Kiureghian 1995) halves the HL-RF step until |u|²/2 + w·|G| falls enough.

The ``rule`` is a method's place in `METHODS`. It is data, so that all five share one program.
"""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.kernels.lockstep import any_in_batch, select
from jaxrel.kernels.status import first_that_holds
from jaxrel.kernels.structural.search_result import (
    MOST_NOISE_ERROR,
    FormStatus,
    SearchResult,
    SurfacePoints,
    depths_behind,
    lateral_error,
)
from jaxrel.kernels.structural.surface import Surface, is_on_origin_side, length, unit_and_length

METHODS = ("hlrf", "ihlrf", "conjugate", "fsl", "conjugate-printed")
_FINITE_STEPS = METHODS[2:]
GAP_TOLERANCE, ANGLE_TOLERANCE = 1e-6, 1e-4
_FIRST_STEP_LENGTH, _STEP_DIVISOR, _HALVINGS = 50.0, 1.4, 20


class _HlrfState(NamedTuple):
    """G is taken with the sign that makes the origin safe."""

    u: Array
    gap: Array  # G / |n|
    normal: Array  # n / |n|
    gradient_norm: Array  # |n|
    g_at_origin: Array
    direction: Array  # d / |n|
    step_length: Array  # λ
    last_step: Array  # the length of the last step
    iteration: Array
    calls: Array

    def has_converged(self, surface: Surface) -> Array:
        across = length(self.u - (self.u * self.normal).sum() * self.normal)
        gap, angle = tolerances(surface, self.u, self.gradient_norm)
        return (jnp.abs(self.gap) < gap) & (across < angle)

    @property
    def usable(self) -> Array:
        return jnp.isfinite(self.gap) & jnp.isfinite(self.normal).all()


def tolerances(
    surface: Surface, u: Array, gradient_norm: Array
) -> tuple[Array | float, Array | float]:
    """How far a design point may be off the surface, and off its normal through the origin."""
    if surface.exact:
        return GAP_TOLERANCE, ANGLE_TOLERANCE
    # Forward differences tilt the normal by about their step.
    noise_error = surface.noise_error(gradient_norm)
    step = surface.noise_estimate.step
    angle = jnp.maximum(ANGLE_TOLERANCE, 30 * jnp.where(noise_error > 0, step**2 / 100, step))
    gap = jnp.where(
        noise_error > 0, GAP_TOLERANCE + 4 * noise_error, angle * GAP_TOLERANCE / ANGLE_TOLERANCE
    )
    return gap, jnp.maximum(angle, lateral_error(u, noise_error))


def _tangent_plane(value: Array, gradient: Array, g_at_origin: Array) -> tuple[Array, Array, Array]:
    """The distance to the tangent plane, its unit normal and the norm of the gradient."""
    side = jnp.where(g_at_origin > 0, 1, -1)
    normal, gradient_norm = unit_and_length(side * gradient)
    return side * value / gradient_norm, normal, gradient_norm


def _before_the_origin(dim: int) -> _HlrfState:
    """A state whose first step goes to the origin, so that the program holds only one gradient of G."""
    u, zero, count = jnp.zeros(dim), jnp.zeros(()), jnp.zeros((), jnp.int32)
    return _HlrfState(
        u, zero, u, zero, zero, u, zero + _FIRST_STEP_LENGTH, zero + jnp.inf, count - 1, count
    )


def _line_search(
    surface: Surface, state: _HlrfState, target: Array, active: Array
) -> tuple[Array, Array]:
    """Halve the step to ``target`` until the merit falls enough. Return the point and the calls."""
    u = state.u
    move = target - state.u
    gap = jnp.abs(state.gap)
    weight = 2 * jnp.maximum(length(u), length(target))
    merit = (u * u).sum() / 2 + weight * gap
    descent = (u * move).sum() - weight * gap
    merit += 3 * weight * surface.noise_error(state.gradient_norm)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        share, running, calls = carry
        trial = u + share * move
        reached = jnp.abs(surface.value(trial, running)) / state.gradient_norm
        enough = (trial * trial).sum() / 2 + weight * reached <= merit + 0.1 * share * descent
        again = running & ~enough & (share > 0.5**_HALVINGS)
        return jnp.where(again, share / 2, share), again, calls + running

    start = (jnp.ones(()), active, jnp.zeros_like(state.calls))
    share, _, calls = lax.while_loop(lambda c: any_in_batch(c[1]), attempt, start)
    return u + share * move, calls


def _rule_is(rule: Array | np.int64, *methods: str) -> Array:
    return functools.reduce(operator.or_, (rule == METHODS.index(name) for name in methods))


def _target(rule: Array | np.int64, state: _HlrfState) -> Array:
    def along(a: Array) -> Array:
        return a * (((state.normal * state.u).sum() - state.gap) / (state.normal * a).sum())

    def by_finite_step() -> Array:
        printed = state.direction * state.gradient_norm
        unit = state.direction / length(state.direction)
        conjugate = jnp.where(_rule_is(rule, "conjugate-printed"), printed, unit)
        return along(
            state.u + state.step_length * jnp.where(_rule_is(rule, "fsl"), -state.normal, conjugate)
        )

    return lax.cond(_rule_is(rule, *_FINITE_STEPS), by_finite_step, lambda: along(-state.normal))


def _next_memory(
    rule: Array | np.int64, old: _HlrfState, new: _HlrfState, first: Array | bool
) -> tuple[Array, Array, Array]:
    """What the finite step methods carry on: the direction d, λ and the length of the last step."""
    ratio = new.gradient_norm / old.gradient_norm
    last_step = length(new.u - old.u)
    weight = jnp.where(_rule_is(rule, "conjugate-printed"), -ratio, jnp.minimum(ratio, 0.5 / ratio))
    return (
        -new.normal + jnp.where(first, 0, weight) * old.direction,
        jnp.where(last_step >= old.last_step, old.step_length / _STEP_DIVISOR, old.step_length),
        jnp.where(first, old.last_step, last_step),
    )


def step(
    rule: Array | np.int64, surface: Surface, state: _HlrfState, active: Array, first: Array | bool
) -> _HlrfState:
    """One iteration. A state that is not ``active`` calls no black box, and comes back as junk."""
    target = jnp.where(first, 0, _target(rule, state))

    def search_line() -> tuple[Array, Array]:
        u, tried = _line_search(surface, state, target, active)
        return u, state.calls + tried - surface.exact

    u, calls = lax.cond(
        _rule_is(rule, "ihlrf") & ~first, search_line, lambda: (target, state.calls)
    )
    counts = active & jnp.isfinite(u).all()
    value, gradient = surface.linearise(u, counts, jnp.isfinite)
    calls += counts * (1 + surface.gradient_calls * jnp.isfinite(value))
    g_at_origin = jnp.where(first, value, state.g_at_origin)
    memory = state.direction, state.step_length, state.last_step
    new = _HlrfState(
        u,
        *_tangent_plane(value, gradient, g_at_origin),
        g_at_origin,
        *memory,
        state.iteration + 1,
        calls,
    )
    direction, step_length, last_step = lax.cond(
        _rule_is(rule, *_FINITE_STEPS),
        lambda: _next_memory(rule, state, new, first),
        lambda: memory,
    )
    return new._replace(direction=direction, step_length=step_length, last_step=last_step)


class _HlrfLoop(NamedTuple):
    state: _HlrfState
    moving: Array
    iterates: Array
    first: Array | bool


def solve(
    rule: Array | np.int64, surface: Surface, iterations: Array | np.int64, path: int, active: Array
) -> SearchResult:
    """Iterate to the end, and keep the first ``path`` iterates."""

    def running(state: _HlrfState) -> Array:
        return (
            active & state.usable & ~state.has_converged(surface) & (state.iteration < iterations)
        )

    def advance(carry: _HlrfLoop) -> _HlrfLoop:
        state, moving, iterates, first = carry
        state = select(moving, step(rule, surface, state, moving, first), state)
        iterates = iterates.at[state.iteration].set(state.u) if path else iterates
        return _HlrfLoop(state, running(state), iterates, False)

    start = _HlrfLoop(
        _before_the_origin(surface.dim), active, jnp.full((path, surface.dim), jnp.nan), True
    )
    state, _, iterates, _ = lax.while_loop(lambda loop: any_in_batch(loop.moving), advance, start)
    distance = state.gap - (state.u * state.normal).sum()
    # The far side of a failure region is stationary too, but it faces away from the origin.
    solved = state.has_converged(surface) & (distance >= 0)
    noise_error = surface.noise_error(state.gradient_norm)
    behind = state.u[:, None] - state.normal[:, None] * depths_behind(distance, noise_error)
    thin = solved & is_on_origin_side(surface.columns(behind, solved), state.g_at_origin).any()
    outcomes = {
        FormStatus.UNVERIFIED: solved & (noise_error > MOST_NOISE_ERROR),
        FormStatus.THIN: thin,
        FormStatus.CONVERGED: solved,
        FormStatus.UNDEFINED: jnp.isnan(state.g_at_origin),
        FormStatus.NO_GRADIENT: ~state.usable,
    }
    distance = jnp.where(solved, distance, jnp.inf)
    point = SurfacePoints(
        state.u,
        distance,
        -state.normal,
        solved,
        state.gap,
        state.iteration,
        iterates,
        noise_error,
        thin,
    )
    calls = state.calls + solved * behind.shape[1]
    outcome = first_that_holds(outcomes, FormStatus.NOT_CONVERGED)
    nowhere = jnp.inf + 0 * state.step_length
    return SearchResult(
        point.take(None), state.g_at_origin, outcome, calls, nowhere, jnp.zeros((), bool)
    )
