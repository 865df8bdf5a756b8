"""Optax's L-BFGS within bounds, for thousands of variables. It is called as `sqp` is.

Variables that a bound holds are left out of the direction, and each step is projected into the box
(Bertsekas 1982). The line search takes one evaluation a step, so that many chains batch. Constraints
enter by an augmented Lagrangian, which aims inside each by as much as it last missed.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels.local.sqp import Point, is_safe, is_usable
from jaxrel.kernels.lockstep import select

if TYPE_CHECKING:
    import optax

_MEMORY = 12
_FIRST_STEP = 0.05
_FIRST_WEIGHT, _LARGEST_WEIGHT = 10.0, 1e8
_STEPS_A_ROUND = 40  # between changes of the multipliers
_IDLE_STEPS = 4


class Lagrangian(NamedTuple):
    units: Array  # of the objective and the residuals: the lengths of their gradients at the start
    multipliers: Array
    weight: Array
    inset: Array  # how far inside the constraints it aims
    missed: Array  # the largest residual after the last round


class LBFGSChain(NamedTuple):
    point: Point
    lagrangian: Lagrangian
    memory: "optax.ScaleByLBFGSState"
    direction: Array
    stride: Array  # the share of the direction that is tried
    step: Array  # from the point to the proposal
    idle: Array  # steps since the last gain beyond rounding
    age: Array
    done: Array


def _optax_lbfgs() -> "optax.GradientTransformation":
    import optax  # takes a noticeable time, and most runs have no use for it

    return optax.scale_by_lbfgs(_MEMORY)


def idle(x: Array, residuals: int, free: int) -> LBFGSChain:
    """A chain that will start from the first point that it is given."""
    values = jnp.zeros(1 + residuals, x.dtype)
    chain = _begin(Point(x, values, jnp.zeros((len(values), free), x.dtype), values[1:]))
    return chain._replace(done=jnp.ones((), bool), age=jnp.int32(-1))


def _begin(point: Point) -> LBFGSChain:
    lengths, still = jnp.linalg.norm(point.jacobian, axis=1), jnp.zeros_like(point.jacobian[0])
    zero, memory = still[0], _optax_lbfgs().init(still)
    units = jnp.where(lengths > 0, lengths, 1)
    lagrangian = Lagrangian(
        units, jnp.zeros_like(point.margins), zero + _FIRST_WEIGHT, zero, zero + jnp.inf
    )
    memory = memory._replace(weights_memory=memory.weights_memory.astype(zero.dtype))
    return LBFGSChain(
        point,
        lagrangian,
        memory,
        still,
        zero + 1,
        still,
        jnp.int32(0),
        jnp.int32(0),
        ~is_usable(point),
    )


def _prices(lagrangian: Lagrangian, point: Point) -> Array:
    units, multipliers, weight, inset, _ = lagrangian
    return jnp.maximum(
        multipliers + weight * ((point.values[1:] + point.margins) / units[1:] + inset), 0
    )


def _gradient(lagrangian: Lagrangian, point: Point) -> Array:
    weights = jnp.append(1, _prices(lagrangian, point)) / lagrangian.units
    return (weights[:, None] * point.jacobian).sum(axis=0)


def _rise(lagrangian: Lagrangian, old: Point, new: Point) -> Array:
    before, after = _prices(lagrangian, old), _prices(lagrangian, new)
    penalty = ((after - before) * (after + before)).sum() / (2 * lagrangian.weight)
    return (new.values[0] - old.values[0]) / lagrangian.units[0] + penalty


def _next_round(lagrangian: Lagrangian, point: Point) -> Lagrangian:
    missed = jnp.max(point.values[1:] / lagrangian.units[1:], initial=0)
    slow = missed > 0.25 * lagrangian.missed
    return lagrangian._replace(
        multipliers=_prices(lagrangian, point),
        weight=jnp.minimum(
            jnp.where(slow & (lagrangian.missed > 0), 4, 1) * lagrangian.weight, _LARGEST_WEIGHT
        ),
        inset=jnp.maximum(jnp.minimum(missed, 1e-4), 0.3 * lagrangian.inset),
        missed=missed,
    )


def advance(
    chain: LBFGSChain, trial: Point, room: Callable[[Array], tuple[Array, Array]]
) -> LBFGSChain:
    """Take in an evaluation, and choose the next step. A chain that is done starts again there."""
    fresh = chain.done
    chain = select(fresh, _begin(trial), chain._replace(age=chain.age + 1))
    old, lagrangian, eps = chain.point, chain.lagrangian, jnp.finfo(trial.x.dtype).eps
    slope, rise = (_gradient(lagrangian, old) * chain.step).sum(), _rise(lagrangian, old, trial)
    moved = ~fresh & is_usable(trial) & (rise <= 1e-4 * jnp.minimum(slope, 0))
    point = select(moved, trial, old)
    change = _gradient(lagrangian, point) - _gradient(lagrangian, old)
    rounding = eps * jnp.abs(point.values[0]) / lagrangian.units[0]
    tiny = ~(jnp.abs(chain.step).max() > 4 * eps) | (jnp.abs(rise) <= rounding)
    idle = jnp.where(tiny, chain.idle + 1, jnp.where(moved, 0, chain.idle))
    rests = done = idle >= _IDLE_STEPS

    turns = fresh | moved
    if len(point.margins):
        ends = rests | (chain.age % _STEPS_A_ROUND == _STEPS_A_ROUND - 1)
        slack = (
            _prices(lagrangian, point) * jnp.abs(point.values[1:]) / lagrangian.units[1:]
        ).sum()
        done = rests & is_safe(point) & (slack <= eps**0.75)
        lagrangian = select(ends, _next_round(lagrangian, point), lagrangian)
        turns, idle = turns | ends, jnp.where(ends, 0, idle)

    above, below = room(point.x)
    gradient = _gradient(lagrangian, point)
    held = ((above <= 0) & (gradient < 0)) | ((below <= 0) & (gradient > 0))
    direction, memory = _direction(
        chain, moved, *(jnp.where(held, 0, v) for v in (gradient, chain.step, change))
    )
    # The least of the parabola through the rejected trial.
    shorter = (
        jnp.clip(jnp.nan_to_num(slope / (2 * (slope - rise)), nan=0.1), 0.1, 0.5) * chain.stride
    )
    first = jnp.where(memory.count > 1, 1, _FIRST_STEP).astype(shorter.dtype)
    turned = jnp.where(held, 0, direction), memory, first
    direction, memory, stride = select(turns, turned, (chain.direction, chain.memory, shorter))
    step = jnp.clip(stride * direction, -below, above)
    return LBFGSChain(
        point, lagrangian, memory, direction, stride, step, idle, chain.age, chain.done | done
    )


def _direction(
    chain: LBFGSChain, moved: Array, gradient: Array, step: Array, change: Array
) -> tuple[Array, "optax.ScaleByLBFGSState"]:
    """Learn that ``step`` changed the gradient by ``change``, and turn the gradient into a direction."""
    memory = chain.memory
    # Optax stores a pair at every update. Without a new one, the last is written again in its slot.
    last = (memory.count - 2) % _MEMORY
    learns = moved & ((step * step).sum() > 0)
    # Where the function curves down, a slight curvature in its place makes the next step longer.
    slight = step * jnp.linalg.norm(gradient) / (4 * jnp.linalg.norm(step))
    change = jnp.where((step * change).sum() > 0, change, slight)
    old = memory.diff_params_memory[last], memory.diff_updates_memory[last]
    step, change = select(learns, (step, change), old)
    count = jnp.where(learns, memory.count, jnp.maximum(memory.count - 1, 0))
    before = memory._replace(count=count, params=0 * step, updates=gradient - change)
    scaled, memory = _optax_lbfgs().update(gradient, before, step)
    return -scaled, memory


def is_beaten(chain: LBFGSChain, rival: Array, age: int, doubt: float) -> Array:
    """A limited memory predicts too little of what is left to gain, so a chain is never given up."""
    return jnp.zeros((), bool)


def allowance(chain: LBFGSChain) -> Array:
    """How much of the objective is lost to rounding and to the margins."""
    point, (units, multipliers, _, inset, _) = chain.point, chain.lagrangian
    rounding = jnp.finfo(point.x.dtype).eps * jnp.abs(point.values[0])
    return rounding + units[0] * (multipliers * (point.margins / units[1:] + inset)).sum()
