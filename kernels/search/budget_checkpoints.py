"""A run's best cost after exact numbers of evaluations, which competitions ask for.

The history cannot tell those, as it has entries only at the ends of iterations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels.lockstep import if_any_on_cpu
from jaxrel.kernels.types import AnyArray


class BudgetCheckpoints(NamedTuple):
    """The numbers of ``evaluations`` to record at, and the cost at which a problem is ``solved``."""

    evaluations: AnyArray
    solved: AnyArray


class CheckpointRecord(NamedTuple):
    costs: Array  # the best feasible one at each checkpoint, or NaN until the run gets there
    solved_at: Array  # the evaluation that first solved the problem, or 0

    @classmethod
    def empty(cls, checkpoints: BudgetCheckpoints) -> "CheckpointRecord":
        return cls(jnp.full(len(checkpoints.evaluations), jnp.nan), jnp.zeros((), jnp.int64))

    def after(
        self, checkpoints: BudgetCheckpoints, spent: Array, best: Array, costs: Array, counts: Array
    ) -> "CheckpointRecord":
        """The record once the rows that ``counts`` marks are evaluated, in their order.

        Before them, the run had ``spent`` so many evaluations and had this ``best`` cost.
        """
        ahead = checkpoints.evaluations - spent
        passed = (ahead > 0) & (ahead <= counts.sum())
        solves = (costs <= checkpoints.solved) & (self.solved_at == 0)

        def updated() -> CheckpointRecord:
            numbers = jnp.cumsum(counts)
            best_so_far = jnp.minimum(lax.cummin(costs), best)
            reached = best_so_far[jnp.searchsorted(numbers, ahead)]
            return CheckpointRecord(
                jnp.where(passed, reached, self.costs),
                jnp.where(solves.any(), spent + numbers[solves.argmax()], self.solved_at),
            )

        return if_any_on_cpu(passed.any() | solves.any(), updated, lambda: self)
