"""The best component reliabilities for fixed numbers of copies, by sequential quadratic programming.

A design has a row of *metrics*: its loss, ln(Q/R), and then its use of each resource. One is the
objective, and the others have limits. The search moves in ln(1 - r), where the usual problem is
nearly convex. A *position* on that scale runs from 0 at the lowest r to 1 at the highest.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.kernels import vecmath
from jaxrel.kernels.local import sqp
from jaxrel.kernels.lockstep import any_in_batch, select
from jaxrel.kernels.systems.circuit import Circuit
from jaxrel.kernels.systems.stages import Stages
from jaxrel.kernels.types import AnyArray, ArrayModule

# Added to R and Q, so that the loss and its gradient stay finite if either is 0.
FLOOR = 1e-100
_Array = TypeVar("_Array", bound=AnyArray)


def loss_of(xp: ArrayModule, works: _Array | float, fails: _Array | float) -> _Array:
    return xp.log(fails + FLOOR) - xp.log(works + FLOOR)


class ReliabilityScale(NamedTuple):
    """The map from positions to reliabilities: 1 - r + offset falls geometrically."""

    low: np.ndarray
    high: np.ndarray
    offset: np.ndarray

    def at(self, xp: ArrayModule, position: _Array) -> tuple[_Array, _Array]:
        """r, and its derivative by the position."""
        first, last = 1 - self.low + self.offset, 1 - self.high + self.offset
        span = xp.log(last / first)
        gap = first * xp.exp(position * span)
        r = xp.clip(self.low + (first - gap), self.low, self.high)
        return xp.where(position >= 1 - 1e-14, self.high, r), -span * gap


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DesignModel:
    """``totals(r, n)`` is the use of each resource. The components in ``free`` have a range of r."""

    circuit: Circuit
    stages: Stages
    totals: Callable[[Array, Array], Array]
    scale: ReliabilityScale
    free: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def metrics(self, r: Array, n: Array) -> Array:
        return jnp.append(loss_of(jnp, *self.circuit(*self.stages(r, n))), self.totals(r, n))


class Subproblem(NamedTuple):
    """One local search over r, for fixed copies ``n``. A batch has a row for each."""

    n: AnyArray
    position: AnyArray  # where it starts
    limits: AnyArray  # infinite for a metric that has none
    objective: AnyArray  # the index of the metric to minimise
    incumbent: AnyArray  # it gives up once it clearly cannot bring the objective below this


class _Progress(NamedTuple):
    chain: sqp.Chain
    best: tuple[Array, Array]  # the least feasible objective so far, and its position
    active: Array


def _evaluate(model: DesignModel, subproblem: Subproblem, position: Array) -> sqp.Point:
    r, rate = model.scale.at(jnp, position)

    def metrics_twice(r: Array) -> tuple[Array, Array]:
        metrics = model.metrics(r, jnp.asarray(subproblem.n))
        return metrics, metrics

    jacobian, metrics = jax.jacfwd(metrics_twice, has_aux=True)(r)
    limited = jnp.isfinite(subproblem.limits)
    values = jnp.append(
        metrics[subproblem.objective], jnp.where(limited, metrics - subproblem.limits, -1)
    )
    jacobian = jnp.vstack(
        [jacobian[subproblem.objective], jnp.where(limited[:, None], jacobian, 0)]
    )
    point = sqp.linearised(r, values, jacobian, np.array(model.free), rate)
    return vecmath.once(point._replace(x=position))


def refine(model: DesignModel, subproblem: Subproblem, active: Array) -> tuple[Array, Array]:
    """The least objective found that is safely within the limits, or infinity, and its position."""
    free = np.array(model.free)
    most_iterations = 100 + 10 * len(model.free)

    def advance(progress: _Progress) -> _Progress:
        chain, best, active = progress
        proposal = jnp.clip(chain.point.x.at[free].add(chain.step), 0, 1)
        point = _evaluate(model, subproblem, proposal)
        moved = sqp.advance(chain, point, lambda position: (1 - position[free], position[free]))
        better = active & sqp.is_safe(point) & (point.values[0] < best[0])
        beaten = sqp.is_beaten(moved, jnp.asarray(subproblem.incumbent), age=5, doubt=30)
        perfect = better & (subproblem.objective == 0) & (point.values[0] < np.log(2 * FLOOR))
        continuing = active & ~(moved.done | beaten | perfect) & (moved.age < most_iterations)
        return _Progress(
            select(active, moved, chain),
            select(better, (point.values[0], point.x), best),
            continuing,
        )

    position = jnp.asarray(subproblem.position)
    nothing = jnp.full((), jnp.inf, float), position
    start = _Progress(sqp.idle(position, len(subproblem.limits), len(free)), nothing, active)
    return lax.while_loop(lambda progress: any_in_batch(progress.active), advance, start).best
