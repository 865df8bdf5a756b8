"""The HL-RF family: local searches for a design point, from the origin.

With n the gradient of G at u, three of them differ only in a unit direction a:

    u ← a·(n·u - G) / (n·a)

    hlrf       a = -n / |n|
    fsl        a = unit(u - λ·n / |n|), the finite step length method
    conjugate  a = unit(u + λ·d / |d|), with d ← -n + min(|n|² / |n_old|², ½)·d

λ starts at 50, and is divided by 1.4 after each step that is no shorter than the one before.
Normalising n and d frees λ from the units of g, and the cap on d's weight keeps old gradients
from piling up. Both depart from Ling et al. (2025), whose Eqs. 2, 3, 8 and 10 hold misprints.

ihlrf (Zhang and Der Kiureghian 1995) halves the HL-RF step until |u|²/2 + w·|G| falls enough.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels.lockstep import any_in_batch, select
from jaxrel.kernels.status import first_that_holds
from jaxrel.kernels.structural.found import FormStatus, Found, Points
from jaxrel.kernels.structural.surface import Surface, length, unit_and_length

METHODS = ("hlrf", "ihlrf", "conjugate", "fsl")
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

    @property
    def converged(self) -> Array:
        across = length(self.u - (self.u * self.normal).sum() * self.normal)
        return (jnp.abs(self.gap) < GAP_TOLERANCE) & (across < ANGLE_TOLERANCE)

    @property
    def usable(self) -> Array:
        return jnp.isfinite(self.gap) & jnp.isfinite(self.normal).all()


def _tangent(value: Array, slope: Array, origin: Array) -> tuple[Array, Array, Array]:
    """The gap, the unit normal and the steepness."""
    side = jnp.where(origin > 0, 1, -1)
    normal, steepness = unit_and_length(side * slope)
    return side * value / steepness, normal, steepness


def init(surface: Surface, active: Array) -> State:
    u, zero = jnp.zeros(surface.dim), jnp.zeros((), jnp.int32)
    value, slope = surface.linearise(u, active, jnp.isfinite)
    calls = active * (1 + surface.slope_calls * jnp.isfinite(value))
    gap, normal, steepness = _tangent(value, slope, value)
    reach, stride = _FIRST_REACH + u[0], jnp.inf + u[0]
    return State(u, gap, normal, steepness, value, -normal, reach, stride, zero, calls)


def _line_search(surface: Surface, state: State, target: Array, active: Array) -> tuple[Any, ...]:
    u, move, gap = state.u, target - state.u, jnp.abs(state.gap)
    weight = 2 * jnp.maximum(length(u), length(target))
    merit, descent = (u * u).sum() / 2 + weight * gap, (u * move).sum() - weight * gap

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


def step(method: str, surface: Surface, state: State, active: Array) -> State:
    """One iteration. A state that is not ``active`` calls no black box, and comes back as junk."""
    u, normal, calls = state.u, state.normal, state.calls
    a = -normal
    if method in ("fsl", "conjugate"):
        a = u + state.reach * (state.direction / length(state.direction) if method != "fsl" else a)
    u = a * (((normal * u).sum() - state.gap) / (normal * a).sum())
    if method == "ihlrf":
        u, tried = _line_search(surface, state, u, active)
        calls += tried - surface.exact
    counts = active & jnp.isfinite(u).all()
    value, slope = surface.linearise(u, counts, jnp.isfinite)
    calls += counts * (1 + surface.slope_calls * jnp.isfinite(value))
    gap, normal, steepness = _tangent(value, slope, state.origin)
    ratio, stride = steepness / state.steepness, length(u - state.u)
    direction = -normal + jnp.minimum(ratio, 0.5 / ratio) * state.direction
    reach = jnp.where(stride >= state.stride, state.reach / _REACH_DIVISOR, state.reach)
    return State(
        u,
        gap,
        normal,
        steepness,
        state.origin,
        direction,
        reach,
        stride,
        state.iteration + 1,
        calls,
    )


def solve(method: str, surface: Surface, iterations: Array, path: int, active: Array) -> Found:
    """Iterate to the end, and keep the first ``path`` iterates."""

    def going(state: State) -> Array:
        return active & state.usable & ~state.converged & (state.iteration < iterations)

    def advance(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, moving, trail = carry
        state = select(moving, step(method, surface, state, moving), state)
        return state, going(state), trail.at[state.iteration].set(state.u) if path else trail

    state, trail = init(surface, active), jnp.full((path, surface.dim), jnp.nan).at[:1].set(0)
    start = (state, going(state), trail)
    state, _, trail = lax.while_loop(lambda c: any_in_batch(c[1]), advance, start)
    distance = state.gap - (state.u * state.normal).sum()
    # The far side of a failure region is stationary too, but it faces away from the origin.
    solved = state.converged & (distance >= 0)
    outcomes = {
        FormStatus.CONVERGED: solved,
        FormStatus.UNDEFINED: jnp.isnan(state.origin),
        FormStatus.NO_GRADIENT: ~state.usable,
    }
    distance = jnp.where(solved, distance, jnp.inf)
    point = Points(state.u, distance, -state.normal, solved, state.gap, state.iteration, trail)
    outcome = first_that_holds(outcomes, FormStatus.NOT_CONVERGED)
    return Found(point.take(None), state.origin, outcome, state.calls, jnp.inf + 0 * state.reach)
