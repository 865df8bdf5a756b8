"""Sequential quadratic programming with one evaluation a step, so that many chains batch.

A chain holds its best point so far and a BFGS estimate of the Lagrangian's inverse Hessian. Each
step judges the last proposal by an exact penalty function, learns curvature from it either way,
and solves a quadratic program for the next. It aims a few rounding errors inside each constraint.
Variables are scaled so that the box is the unit cube.

The caller evaluates: it takes an `idle` chain, and passes each evaluation to `advance`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels.local import quadratic
from jaxrel.kernels.lockstep import select

_FIRST_STEP = 0.05
_MARGIN_ROUNDINGS = 32


class Point(NamedTuple):
    """The objective, then the residuals, with their gradients along the free variables."""

    x: Array
    values: Array
    jacobian: Array
    margins: Array  # how far below 0 each residual must be to stay there in other arithmetic


class Chain(NamedTuple):
    """One local search, from one starting point."""

    point: Point
    units: Array  # of the objective and the residuals: their largest derivatives at the start
    inverse: Array  # the estimate of the inverse Hessian
    multipliers: Array  # of the residuals, the upper bounds and the lower bounds
    penalties: Array
    step: Array  # from the point to the proposal
    force: Array  # the Hessian estimate times the step
    radius: Array
    predicted_gain: Array  # how much the objective and the penalties may still fall
    age: Array
    done: Array


def linearised(x: Array, values: Array, jacobian: Array, free: np.ndarray, width: Array) -> Point:
    """Gather an evaluation. ``jacobian`` has a column per variable, and ``free`` picks some."""
    jacobian = jacobian[:, free]
    sensitivity = jnp.abs(jacobian[1:] * jnp.where(width[free] > 0, x[free], 0)).sum(axis=1)
    margins = _MARGIN_ROUNDINGS * jnp.finfo(x.dtype).eps * sensitivity
    return Point(x, values, jnp.where(width[free] > 0, jacobian * width[free], 0), margins)


def idle(x: Array, residuals: int, free: int) -> Chain:
    """A chain that will start from the first point that it is given."""
    values = jnp.zeros(1 + residuals, x.dtype)
    chain = _begin(Point(x, values, jnp.zeros((len(values), free), x.dtype), values[1:]))
    return chain._replace(done=jnp.ones((), bool), age=jnp.int32(-1))


def advance(chain: Chain, trial: Point, room: Callable[[Array], tuple[Array, Array]]) -> Chain:
    """Take in an evaluation, and choose the next step. A chain that is done starts again there.

    ``room(x)`` is how far each free variable may rise from x, and how far it may fall.
    """
    chain = select(chain.done, _begin(trial), _learn(chain, trial))
    return _propose(chain, *room(chain.point.x))


def is_beaten(chain: Chain, rival: Array, age: int, doubt: float) -> Array:
    """Whether, from this age on, even ``doubt`` times its predicted gain leaves it behind."""
    hope = doubt * jnp.maximum(chain.predicted_gain, allowance(chain))
    return (chain.age >= age) & (chain.point.values[0] - rival > hope)


def _begin(point: Point) -> Chain:
    """A chain that has just evaluated its first point."""
    count, n = point.jacobian.shape
    dtype = point.x.dtype
    largest, zero = jnp.abs(point.jacobian).max(axis=1), jnp.zeros((), dtype)
    # A broken constraint that no free variable moves cannot be mended.
    hopeless = ((point.values[1:] > 0) & (largest[1:] == 0)).any()
    return Chain(
        point=point,
        units=jnp.where(largest > 0, largest, 1),
        inverse=_FIRST_STEP * jnp.eye(n, dtype=dtype),
        multipliers=jnp.zeros(count - 1 + 2 * n, dtype),
        penalties=jnp.zeros(count - 1, dtype),
        step=jnp.zeros(n, dtype),
        force=jnp.zeros(n, dtype),
        radius=zero + 0.5,
        predicted_gain=zero + jnp.inf,
        age=jnp.int32(0),
        done=hopeless | ~is_usable(point),
    )


def is_usable(point: Point) -> Array:
    residuals = jnp.maximum(point.values[1:], 0)
    return jnp.isfinite(jnp.hstack([point.values[0], residuals, point.jacobian.ravel()])).all()


def _penalty(chain: Chain, point: Point) -> Array:
    excess = jnp.maximum(point.values[1:] + point.margins, 0) / chain.units[1:]
    return chain.units[0] * (chain.penalties * excess).sum()


def _learn(chain: Chain, trial: Point) -> Chain:
    """Take in the evaluation of the chain's proposal."""
    point, usable = chain.point, is_usable(trial)
    rounding = 4 * jnp.finfo(trial.x.dtype).eps * jnp.abs(point.values[0])
    rise = trial.values[0] - point.values[0] + _penalty(chain, trial) - _penalty(chain, point)
    accepted, length = usable & (rise <= rounding), jnp.abs(chain.step).max()

    weights = jnp.append(1, chain.multipliers[: len(chain.penalties)]) / chain.units
    change = (weights[:, None] * (trial.jacobian - point.jacobian)).sum(axis=0)
    # The derivative by a variable that a bound holds may be infinite, and tells nothing of use.
    above, below = _held(chain.multipliers, len(change))
    change = jnp.where(above | below, chain.force, change)
    inverse = bfgs_update(chain.inverse, chain.step, change, chain.force)
    return chain._replace(
        point=select(accepted, trial, point),
        inverse=jnp.where(usable & jnp.isfinite(inverse).all(), inverse, chain.inverse),
        radius=jnp.where(accepted, jnp.maximum(chain.radius, 3 * length), 0.3 * length),
        age=chain.age + 1,
    )


def _held(multipliers: Array, n: int) -> tuple[Array, Array]:
    """Which variables their upper bounds hold, and which their lower ones."""
    return multipliers[-2 * n : -n] > 0, multipliers[-n:] > 0


def bfgs_update(inverse: Array, s: Array, y: Array, force: Array) -> Array:
    """Update an inverse Hessian for the step s, which changed the gradient by y, not ``force``.

    Powell's damping keeps the estimate positive definite.
    """
    seen, expected = (s * y).sum(), (s * force).sum()
    share = jnp.where(seen < 0.2 * expected, 0.8 * expected / (expected - seen), 1)
    y = share * y + (1 - share) * force
    u, pulled = s / (s * y).sum(), (inverse * y).sum(axis=1)
    half = u[:, None] * (0.5 * (s + u * (y * pulled).sum()) - pulled)
    return jnp.where(expected > 0, inverse + half + half.T, inverse)


def _propose(chain: Chain, room_above: Array, room_below: Array) -> Chain:
    """Choose the next step within the room that the bounds leave, or find that none is left."""
    point, count = chain.point, len(chain.penalties)
    jacobian = point.jacobian / chain.units[:, None]
    eye = jnp.eye(len(chain.step), dtype=point.x.dtype)
    rows = jnp.concatenate([jacobian[1:], eye, -eye])
    room = -(point.values[1:] + point.margins) / chain.units[1:]
    limits = jnp.concatenate([room, room_above, room_below])
    step, multipliers = quadratic.solve(chain.inverse, jacobian[0], rows, limits, chain.multipliers)
    above, below = _held(multipliers, len(step))
    step = jnp.where(above, room_above, jnp.where(below, -room_below, step))
    force = -jacobian[0] - (multipliers[:, None] * rows).sum(axis=0)

    wanted = 1.5 * multipliers[:count]
    chain = chain._replace(penalties=jnp.maximum(wanted, (chain.penalties + wanted) / 2))
    predicted_gain = chain.units[0] * jnp.abs((jacobian[0] * step).sum()) + _penalty(chain, point)
    eps, length = jnp.finfo(step.dtype).eps, jnp.abs(step).max()
    settled = is_safe(point) & (predicted_gain <= allowance(chain))
    shrink = jnp.minimum(1, chain.radius / length)
    return chain._replace(
        multipliers=multipliers,
        step=shrink * step,
        force=shrink * force,
        predicted_gain=predicted_gain,
        done=chain.done | settled | ~(shrink * length > eps**1.5),
    )


def is_safe(point: Point) -> Array:
    """Whether the point is feasible by more than rounding could undo."""
    return jnp.isfinite(point.values[0]) & (point.values[1:] <= -point.margins / 4).all()


def allowance(chain: Chain) -> Array:
    """How much of the objective is lost to rounding and to the margins."""
    point = chain.point
    prices = chain.multipliers[: len(chain.penalties)] / chain.units[1:]
    rounding = jnp.finfo(point.x.dtype).eps * jnp.abs(point.values[0])
    return rounding + chain.units[0] * (prices * point.margins).sum()
