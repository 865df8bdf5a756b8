"""A problem as the driver sees it: functions to call and a box, with every number as data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxrel.kernels import random, vecmath
from jaxrel.kernels.evaluation import Request
from jaxrel.kernels.search.budget_checkpoints import BudgetCheckpoints
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.types import AnyArray

# Called as function(x, key, counts). It may skip its work where ``counts`` is false.
PointFunction = Callable[[Array, Array, Array], Array]


class Measured(NamedTuple):
    """Points as they were evaluated. A Jacobian's rows are the value's, then the residuals'."""

    members: Members
    residuals: Array
    jacobian: Array | None


def unmeasured_cost(dtype: DTypeLike) -> float:
    """The cost of an infeasible point at which the objective was not called."""
    return float(jnp.finfo(dtype).max)


class Evaluator:
    """Stands for the functions of any problem with this many residuals. See `evaluators`."""

    residuals: int
    noisy: bool
    on_cpu: bool

    def reply(self, asked: Request, size: int, derivative: str | None, sparse: bool) -> Array:
        """A column of ``size`` numbers for each point. If ``sparse``, many may not count."""
        raise NotImplementedError


class Hooks(NamedTuple):
    """What a kind of problem may add to its functions. The driver only passes these on."""

    domain: Any = None  # a pytree, which algorithms find as `Search.domain`
    # place(domain, point, upper) moves a point that was drawn for the first population.
    place: Callable[..., Array] | None = None


class Task(NamedTuple):
    """What to minimise: ``sign * objective``. A part that the problem lacks is None.

    With several objectives, ``sign`` has an entry for each.
    """

    objective: Any  # a `PointFunction`, or an `Evaluator` for all three
    constraints: PointFunction | None
    equalities: PointFunction | None
    equality_tolerance: Array
    sign: Array
    lower: Array
    upper: Array
    integer: Array | None  # a mask
    penalty: AnyArray | None
    hooks: Hooks
    # Whether the traced numbers of the problem and of the run are acceptable, if there are any.
    valid: Array | None
    # If not None, the objective is called only where the inequalities hold.
    constraints_first: Array | np.bool_ | None = None
    # If not None, admit(points, wanted, spent, left) tells the rows to answer and the new ones.
    admit: Callable[[Array, Array, Array, Array], tuple[Array, Array]] | None = None
    # How many of the residuals are of inequalities. Only a polish needs it.
    inequalities: Array | np.integer | None = None
    # When to record the best cost, in a competition.
    checkpoints: BudgetCheckpoints | None = None

    @property
    def objectives(self) -> int:
        return self.sign.size

    def snap(self, x: Array) -> Array:
        """Round the integer coordinates, halves away from zero as in the papers' MATLAB.

        Midpoints of integers are common, and rounding them to even would favour even values.
        """
        return x if self.integer is None else jnp.where(self.integer, jax.lax.round(x), x)

    def legal(self, x: Array) -> Array:
        """A point of the box as it is evaluated: rounded, and with a number in place of NaN."""
        return self.snap(vecmath.where(jnp.isnan(x), self.lower, x))

    def residual_count(self) -> int:
        if isinstance(self.objective, Evaluator):
            return self.objective.residuals
        return len(jax.eval_shape(self.measure, self.lower, jnp.uint64(0), True)[1])

    def tolerances(self) -> Array:
        """The tolerance of each residual, which is 0 for an inequality."""
        assert self.inequalities is not None
        return self.equality_tolerance * (jnp.arange(self.residual_count()) >= self.inequalities)

    def measure(self, x: Array, key: Array, counts: Array) -> tuple[Array, Array]:
        """Return the value to minimise at one point, and residuals that must be at most 0.

        An equality h gives two residuals, h - tolerance and -h - tolerance, so both stay smooth.
        """
        residuals, skipped = [jnp.zeros(0, x.dtype)], None
        if self.constraints is not None:
            residuals.append(self.constraints(x, key, counts))
            if self.constraints_first is not None:
                skipped = ~(residuals[-1] <= 0).all()
                counts &= ~skipped
        if self.equalities is not None:
            gap = self.equalities(x, key, counts)
            gap = gap if skipped is None else jnp.where(skipped, 0, gap)
            residuals += [gap - self.equality_tolerance, -gap - self.equality_tolerance]
        value = self.sign * self.objective(x, key, counts)
        value = value if skipped is None else jnp.where(skipped, unmeasured_cost(x.dtype), value)
        return value, jnp.concatenate(residuals)

    def measure_rows(
        self,
        x: Array,
        key: Array,
        counts: Array,
        derivative: str | None = None,
        sparse: bool = False,
    ) -> Measured:
        """Measure each row once it is `legal`, with its Jacobian if ``derivative`` is "forward" or "reverse".

        Value and violation are infinite where the row does not count, the objective is not
        finite or a residual is NaN. If ``sparse``, many rows may not count.
        """
        keys = random.fold_in(key, jnp.arange(len(x)))
        given, x = x, self.legal(x)
        if isinstance(evaluator := self.objective, Evaluator):
            rows, dim = x.shape
            values = self.objectives + evaluator.residuals
            asked = Request(given, counts, keys if evaluator.noisy else None)
            size = values * (1 + dim) if derivative else values
            reply = evaluator.reply(asked, size, derivative, sparse)
            value = reply[: self.objectives] if self.objectives > 1 else reply[0]
            residuals = reply[self.objectives : values]
            jacobian = reply[values:].T.reshape(rows, values, dim) if derivative else None
        else:
            value, residuals, jacobian = self.measure_columns(x.T, keys, counts, derivative)
        violation = jnp.minimum(jnp.maximum(residuals, 0).sum(axis=0), jnp.finfo(x.dtype).max)
        finite = jnp.isfinite(value).all(axis=0) if self.objectives > 1 else jnp.isfinite(value)
        valid = counts & finite & ~jnp.isnan(violation)
        cost, violation = (jnp.where(valid, key, jnp.inf) for key in (value, violation))
        return Measured(Members(x, cost.T, violation), residuals.T, jacobian)

    def measure_columns(
        self, x: Array, keys: Array, counts: Array, derivative: str | None
    ) -> tuple[Array, Array, Array | None]:
        """`measure` at each column of x. The Jacobians, if any, have the points' axis first."""
        if derivative is None:
            # With the points along the last axis, sums over a few coordinates still vectorise.
            return *jax.vmap(self.measure, -1, -1)(x, keys, counts), None
        transform = jax.jacfwd if derivative == "forward" else jax.jacrev
        derive = jax.vmap(transform(self._stacked, has_aux=True), out_axes=(0, -1))
        jacobian, (value, residuals) = derive(x.T, keys, counts)
        return value, residuals, jacobian

    def _stacked(self, x: Array, key: Array, counts: Array) -> tuple[Array, tuple[Array, Array]]:
        value, residuals = self.measure(x, key, counts)
        return jnp.append(value, residuals), (value, residuals)
