"""What a run has found, and how it ended."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels.search.choices import Choices, chosen
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.task import unmeasured_cost
from jaxrel.kernels.status import Status, explained, first_that_holds, labels
from jaxrel.kernels.types import AnyArray, ArrayModule, Texts


class RunStatus(Status):
    """The codes of `Solution.status`, as an ``IntEnum``. Each has a ``label`` and a ``message``.

    They are RUNNING, BUDGET, TARGET, STALLED, BREAKDOWN, INFEASIBLE, FAILED, IMPRECISE, INVALID,
    EXHAUSTED and STOPPED.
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
    EXHAUSTED = (
        "The search proposed no new point, so it ended early. This is the best point found, not a "
        "proven optimum."
    )
    STOPPED = "The run was stopped before its end. This is its best point so far."


class PolishStatus(Status):
    """How the last stage of a run went. Only trouble has a message."""

    NONE = ""
    DONE = ""
    SKIPPED = "The polish was skipped: the run ended before it, or the budget was too small for it."
    TOO_LARGE = "The polish was skipped, as there are too many variables and constraints."
    FAILED = (
        "The polish failed, as the functions' slopes are not finite at the best point. Look for a "
        "root, a logarithm or a division there, also in the unused branch of a jnp.where."
    )
    UNFINISHED = "The polish was still gaining when the budget ended. Raise the budget."
    NO_MARGIN = (
        "The polish found no point as good with a margin inside the constraints, so other "
        "arithmetic may find this one infeasible by a rounding error."
    )


# A result is ``ok`` only with one of these endings, each of which implies a feasible point.
GOOD_ENDINGS = (RunStatus.BUDGET, RunStatus.TARGET, RunStatus.STALLED, RunStatus.EXHAUSTED)
# A polish that was skipped says nothing about the point, but these speak against it.
DOUBTFUL_POLISHES = (PolishStatus.FAILED, PolishStatus.UNFINISHED, PolishStatus.NO_MARGIN)


def message_of(status: Texts, polish_status: Texts) -> str:
    """What these labels mean. For arrays, the message of each label in them, with its count."""
    troubles = explained(PolishStatus, polish_status).splitlines()
    return "\n".join([explained(RunStatus, status), *(t for t in troubles if not t.endswith(": "))])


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
    standard_error: Array
    polish_status: Array

    @property
    def label(self) -> Texts:
        """The status as text, such as "budget". It cannot be read inside ``jit``."""
        return labels(RunStatus, self.status)

    @property
    def message(self) -> str:
        """What the status means, and what to try."""
        return message_of(self.label, labels(PolishStatus, self.polish_status))

    @property
    def ok(self) -> Array:
        """Whether nothing that is known speaks against the result, as in `Runs.ok`. It can be traced."""
        ended_well = jnp.isin(self.status, np.array(GOOD_ENDINGS, np.int32))
        in_doubt = jnp.isin(self.polish_status, np.array(DOUBTFUL_POLISHES, np.int32))
        return ended_well & ~in_doubt & ~jnp.isnan(self.standard_error)

    @property
    def calls(self) -> Array:
        """The same as ``evaluations``."""
        return self.evaluations


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Goal:
    """What turns a cost and residuals back into a value and slacks."""

    sign: int  # of the first objective, if there are several
    target: AnyArray
    inequalities: int = dataclasses.field(metadata={"static": True})
    equalities: int = dataclasses.field(metadata={"static": True})
    noisy: bool = dataclasses.field(metadata={"static": True})
    choices: Choices = dataclasses.field(metadata={"static": True})
    # The status of a plan that has no polish.
    unpolished: int = dataclasses.field(default=0, metadata={"static": True})


def conclude(
    xp: ArrayModule, run: Any, best: Members, residuals: AnyArray, goal: Goal
) -> dict[str, Any]:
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
    # With ``constraints_first``, an infeasible point has no objective value and no equalities.
    not_called = (best.violation > 0) & (
        best.cost >= unmeasured_cost(run.ledger.best_feasible.x.dtype)
    )
    gaps = xp.where(not_called[..., None], xp.nan, xp.maximum(above, under))
    notes, error = run.ledger.notes, xp.full(failed.shape, xp.nan if goal.noisy else 0.0)
    polished = xp.full(failed.shape, goal.unpolished, "int32")
    if notes is not None:
        error = notes.standard_error.astype(float) if goal.noisy else error
        polished = polished if goal.unpolished else notes.outcome
    return {
        "x": xp.where(invalid[..., None], xp.nan, chosen(goal.choices, best.x, xp)),
        "slack": 0.0 - xp.concatenate([below, gaps], axis=-1),
        "value": xp.where(failed | not_called, xp.nan, goal.sign * best.cost),
        "violation": best.violation,
        "feasible": best.violation == 0,
        "status": first_that_holds(conditions, run.ending, xp),
        "evaluations": run.ledger.evaluations,
        "failures": run.ledger.failures,
        "iterations": run.iterations,
        "improved_at": run.improved_at,
        "standard_error": error,
        "polish_status": polished,
    }
