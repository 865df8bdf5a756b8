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
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels.lockstep import any_in_batch, select
from jaxrel.kernels.status import first_that_holds
from jaxrel.kernels.structural.found import (
    MOST_BLUR,
    FormStatus,
    Found,
    Points,
    astray,
    depths_behind,
)
from jaxrel.kernels.structural.surface import Surface, is_back, length, unit_and_length

METHODS = ("hlrf", "ihlrf", "conjugate", "fsl", "conjugate-printed")
_FINITE_STEPS = METHODS[2:]
GAP_TOLERANCE, ANGLE_TOLERANCE = 1e-6, 1e-4
_FIRST_REACH, _REACH_DIVISOR, _HALVINGS = 50.0, 1.4, 20


class State(NamedTuple):
    """G is taken with the sign that makes the origin safe."""

    u: Array
    gap: Array  # G / |n|
    normal: Array  # n / |n|
    steepness: Array  # |n|
    origin: Array
    direction: Array  # d / |n|
    reach: Array  # λ
    stride: Array
    iteration: Array
    calls: Array

    def has_converged(self, surface: Surface) -> Array:
        across = length(self.u - (self.u * self.normal).sum() * self.normal)
        gap, angle = tolerances(surface, self.u, self.steepness)
        return (jnp.abs(self.gap) < gap) & (across < angle)

    @property
    def usable(self) -> Array:
        return jnp.isfinite(self.gap) & jnp.isfinite(self.normal).all()


def tolerances(surface: Surface, u: Array, steepness: Array) -> tuple[Any, Any]:
    """How far a design point may be off the surface, and off its normal through the origin."""
    if surface.exact:
        return GAP_TOLERANCE, ANGLE_TOLERANCE
    # Forward differences tilt the normal by about their step.
    blur, step = surface.blur(steepness), surface.gauge.step
    angle = jnp.maximum(ANGLE_TOLERANCE, 30 * jnp.where(blur > 0, step**2 / 100, step))
    gap = jnp.where(blur > 0, GAP_TOLERANCE + 4 * blur, angle * GAP_TOLERANCE / ANGLE_TOLERANCE)
    return gap, jnp.maximum(angle, astray(u, blur))


def _tangent(value: Array, slope: Array, origin: Array) -> tuple[Array, Array, Array]:
    """The gap, the unit normal and the steepness."""
    side = jnp.where(origin > 0, 1, -1)
    normal, steepness = unit_and_length(side * slope)
    return side * value / steepness, normal, steepness


def _before_the_origin(dim: int) -> State:
    """The first step goes to the origin. So the program holds one copy of the gradient."""
    u, zero, count = jnp.zeros(dim), jnp.zeros(()), jnp.zeros((), jnp.int32)
    return State(u, zero, u, zero, zero, u, zero + _FIRST_REACH, zero + jnp.inf, count - 1, count)


def _line_search(surface: Surface, state: State, target: Array, active: Array) -> tuple[Any, ...]:
    u, move, gap = state.u, target - state.u, jnp.abs(state.gap)
    weight = 2 * jnp.maximum(length(u), length(target))
    merit, descent = (u * u).sum() / 2 + weight * gap, (u * move).sum() - weight * gap
    merit += 3 * weight * surface.blur(state.steepness)

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        share, going, calls = carry
        trial = u + share * move
        reached = jnp.abs(surface.value(trial, going)) / state.steepness
        enough = (trial * trial).sum() / 2 + weight * reached <= merit + 0.1 * share * descent
        again = going & ~enough & (share > 0.5**_HALVINGS)
        return jnp.where(again, share / 2, share), again, calls + going

    start = (jnp.ones(()), active, jnp.zeros_like(state.calls))
    share, _, calls = lax.while_loop(lambda c: any_in_batch(c[1]), attempt, start)
    return u + share * move, calls


def _is(rule: Array, *methods: str) -> Array:
    return functools.reduce(operator.or_, (rule == METHODS.index(name) for name in methods))


def _target(rule: Array, state: State) -> Array:
    def along(a: Array) -> Array:
        return a * (((state.normal * state.u).sum() - state.gap) / (state.normal * a).sum())

    def by_finite_step() -> Array:
        printed, unit = state.direction * state.steepness, state.direction / length(state.direction)
        conjugate = jnp.where(_is(rule, "conjugate-printed"), printed, unit)
        return along(state.u + state.reach * jnp.where(_is(rule, "fsl"), -state.normal, conjugate))

    return lax.cond(_is(rule, *_FINITE_STEPS), by_finite_step, lambda: along(-state.normal))


def _memory(rule: Array, old: State, new: State, first: Array) -> tuple[Array, Array, Array]:
    """What the finite step methods carry on: the direction, the reach and the stride."""
    ratio, stride = new.steepness / old.steepness, length(new.u - old.u)
    weight = jnp.where(_is(rule, "conjugate-printed"), -ratio, jnp.minimum(ratio, 0.5 / ratio))
    return (
        -new.normal + jnp.where(first, 0, weight) * old.direction,
        jnp.where(stride >= old.stride, old.reach / _REACH_DIVISOR, old.reach),
        jnp.where(first, old.stride, stride),
    )


def step(rule: Array, surface: Surface, state: State, active: Array, first: Array) -> State:
    """One iteration. A state that is not ``active`` calls no black box, and comes back as junk."""
    target = jnp.where(first, 0, _target(rule, state))

    def searched() -> tuple[Array, Array]:
        u, tried = _line_search(surface, state, target, active)
        return u, state.calls + tried - surface.exact

    u, calls = lax.cond(_is(rule, "ihlrf") & ~first, searched, lambda: (target, state.calls))
    counts = active & jnp.isfinite(u).all()
    value, slope = surface.linearise(u, counts, jnp.isfinite)
    calls += counts * (1 + surface.slope_calls * jnp.isfinite(value))
    origin = jnp.where(first, value, state.origin)
    kept = state.direction, state.reach, state.stride
    new = State(u, *_tangent(value, slope, origin), origin, *kept, state.iteration + 1, calls)
    direction, reach, stride = lax.cond(
        _is(rule, *_FINITE_STEPS), lambda: _memory(rule, state, new, first), lambda: kept
    )
    return new._replace(direction=direction, reach=reach, stride=stride)


def solve(rule: Array, surface: Surface, iterations: Array, path: int, active: Array) -> Found:
    """Iterate to the end, and keep the first ``path`` iterates."""

    def going(state: State) -> Array:
        return (
            active & state.usable & ~state.has_converged(surface) & (state.iteration < iterations)
        )

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, moving, trail, first = carry
        state = select(moving, step(rule, surface, state, moving, first), state)
        trail = trail.at[state.iteration].set(state.u) if path else trail
        return state, going(state), trail, False

    start = (_before_the_origin(surface.dim), active, jnp.full((path, surface.dim), jnp.nan), True)
    state, _, trail, _ = lax.while_loop(lambda c: any_in_batch(c[1]), advance, start)
    distance = state.gap - (state.u * state.normal).sum()
    # The far side of a failure region is stationary too, but it faces away from the origin.
    solved, blur = state.has_converged(surface) & (distance >= 0), surface.blur(state.steepness)
    behind = state.u[:, None] - state.normal[:, None] * depths_behind(distance, blur)
    thin = solved & is_back(surface.columns(behind, solved), state.origin).any()
    outcomes = {
        FormStatus.UNVERIFIED: solved & (blur > MOST_BLUR),
        FormStatus.THIN: thin,
        FormStatus.CONVERGED: solved,
        FormStatus.UNDEFINED: jnp.isnan(state.origin),
        FormStatus.NO_GRADIENT: ~state.usable,
    }
    distance = jnp.where(solved, distance, jnp.inf)
    point = Points(
        state.u, distance, -state.normal, solved, state.gap, state.iteration, trail, blur, thin
    )
    calls = state.calls + solved * behind.shape[1]
    outcome = first_that_holds(outcomes, FormStatus.NOT_CONVERGED)
    nowhere = jnp.inf + 0 * state.reach
    return Found(point.take(None), state.origin, outcome, calls, nowhere, jnp.zeros((), bool))
