"""What a run has found, and how it ended."""

from typing import Any, NamedTuple

from jaxrel.kernels.search.members import Members
from jaxrel.kernels.status import Status, first_that_holds


class RunStatus(Status):
    """The code of each way that a run can stand, with its ``label`` and its ``message``."""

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


class Goal(NamedTuple):
    """What turns a cost and residuals back into a value and slacks."""

    sign: int
    target: Any
    inequalities: int
    equalities: int


def conclude(xp: Any, run: Any, best: Members, residuals: Any, goal: Goal) -> dict[str, Any]:
    """A run's figures in the user's terms. Leading axes are runs, and ``xp`` is NumPy or JAX's."""
    failed, reached = xp.isinf(best.violation), run.ending == RunStatus.TARGET
    conditions = {
        RunStatus.RUNNING: run.running,
        RunStatus.FAILED: failed & (run.ledger.failures > 0),
        RunStatus.BREAKDOWN: run.ending == RunStatus.BREAKDOWN,
        RunStatus.INFEASIBLE: best.violation > 0,
        RunStatus.IMPRECISE: reached & (best.cost > goal.target),
    }
    splits = [goal.inequalities, goal.inequalities + goal.equalities]
    below, above, under = xp.split(residuals, splits, axis=-1)
    return {
        "x": best.x,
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
