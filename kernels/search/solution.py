"""What a run has found, and how it ended."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxrel.kernels.search.members import Members
from jaxrel.kernels.status import Status, explained, first_that_holds, labels


class RunStatus(Status):
    """The codes of `Solution.status`, as an ``IntEnum``. Each has a ``label`` and a ``message``.

    They are RUNNING, BUDGET, TARGET, STALLED, BREAKDOWN, INFEASIBLE, FAILED, IMPRECISE and INVALID.
    """

    RUNNING = "The run has not ended. This is its best point so far."
    BUDGET = "The budget was spent. This is the best point found, not a proven optimum."
    TARGET = "The target was reached."
    STALLED = "The best point stopped improving. It is not a proven optimum."
    BREAKDOWN = (
        "The algorithm proposed NaN, or stopped proposing. This is its best point until then. "
        "Try another algorithm, or rescale the problem."
    )
    INFEASIBLE = (
        "No point met the constraints; this one breaks them least. Check that they can be met, "
        "or raise the budget."
    )
    FAILED = "Every evaluation gave NaN or an infinity. Check the functions and the bounds."
    IMPRECISE = "The target was reached in float32, but not when checked in float64. Use float64."
    INVALID = (
        "A traced bound, parameter or option is not acceptable, so the run was not made. "
        "Give the same values as plain numbers to see which."
    )


class Solution(NamedTuple):
    """What `Solver.result` returns. It is a pytree, with the attributes of a row of `Runs`.

    Under ``vmap`` each has a leading axis. ``status`` holds the codes of `RunStatus`.
    """

    x: Array
    value: Array
    feasible: Array
    violation: Array
    evaluations: Array
    status: Array
    slack: Array
    failures: Array
    iterations: Array
    improved_at: Array

    @property
    def label(self) -> Any:
        """The status as text, such as "budget". It cannot be read inside ``jit``."""
        return labels(RunStatus, self.status)

    @property
    def message(self) -> str:
        """What the status means, and what to try."""
        return explained(RunStatus, self.label)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Goal:
    """What turns a cost and residuals back into a value and slacks."""

    sign: int
    target: Any
    inequalities: int = dataclasses.field(metadata={"static": True})
    equalities: int = dataclasses.field(metadata={"static": True})


def conclude(xp: Any, run: Any, best: Members, residuals: Any, goal: Goal) -> dict[str, Any]:
    """A run's figures in the user's terms. Leading axes are runs, and ``xp`` is NumPy or JAX's."""
    failed, reached = xp.isinf(best.violation), run.ending == RunStatus.TARGET
    invalid = run.ending == RunStatus.INVALID
    conditions = {
        RunStatus.RUNNING: run.running,
        RunStatus.INVALID: invalid,
        RunStatus.FAILED: failed & (run.ledger.failures > 0),
        RunStatus.BREAKDOWN: run.ending == RunStatus.BREAKDOWN,
        RunStatus.INFEASIBLE: best.violation > 0,
        RunStatus.IMPRECISE: reached & (best.cost > goal.target),
    }
    splits = [goal.inequalities, goal.inequalities + goal.equalities]
    below, above, under = xp.split(residuals, splits, axis=-1)
    return {
        "x": xp.where(invalid[..., None], xp.nan, best.x),
        "slack": 0.0 - xp.concatenate([below, xp.maximum(above, under)], axis=-1),
        "value": xp.where(failed, xp.nan, goal.sign * best.cost),
        "violation": best.violation,
        "feasible": best.violation == 0,
        "status": first_that_holds(conditions, run.ending, xp),
        "evaluations": run.ledger.evaluations,
        "failures": run.ledger.failures,
        "iterations": run.iterations,
        "improved_at": run.improved_at,
    }
