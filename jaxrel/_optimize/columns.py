"""The results of a group of runs as NumPy columns, with a row for each run."""

import jax
import numpy as np

from jaxrel._optimize.indicators import front_rows
from jaxrel._optimize.pipeline import Inputs, Pipeline
from jaxrel._optimize.planning import Setup
from jaxrel.kernels.search import driver, history, loop
from jaxrel.kernels.search.budget_checkpoints import CheckpointRecord
from jaxrel.kernels.search.choices import chosen
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.solution import PolishStatus, RunStatus, conclude
from jaxrel.kernels.status import labels
from jaxrel.kernels.types import AnyArray
from jaxrel.problems.problem import sign_of

Columns = dict[str, np.ndarray]


def history_length(setup: Setup) -> int:
    """How many entries each run's history has."""
    limits, length = setup.plan.limits, setup.plan.history_slots + 1
    if limits.evaluations == driver.UNLIMITED:
        return min(length, int(limits.iterations) + 1)
    return length


def columns_of(setup: Setup, pipeline: Pipeline, inputs: Inputs, state: loop.LoopState) -> Columns:
    """The results of a group, as they stand."""
    run = jax.tree.map(np.asarray, state.run._replace(state=None, polish=None))
    if run.population is not None:
        found = run.population if inputs.exact is None else pipeline.remeasured(inputs, state)
        return _front_columns(
            setup, state, run, jax.tree.map(lambda a: np.asarray(a, float), found)
        )
    best = run.ledger.best_feasible, run.ledger.residuals
    if inputs.exact is not None:
        best = pipeline.remeasured(inputs, state)
    best_feasible, residuals = jax.tree.map(lambda leaf: np.asarray(leaf, float), best)
    columns = result_columns(setup, run, best_feasible, residuals)
    if run.ledger.record is not None:
        columns |= checkpoint_columns(
            setup, run.ledger.record, np.where(columns["feasible"], best_feasible.cost, np.inf)
        )
    return columns | _history_columns(setup, state, run.iterations, best_feasible)


def _front_columns(
    setup: Setup, state: loop.LoopState, run: driver.RunState, population: Members
) -> Columns:
    """With several objectives. A run has no one value, and its status is that of its population."""
    x, cost, violation = map(np.asarray, population)
    if (integer := setup.plan.task.integer) is not None:  # as `Task.snap` rounds, exactly
        whole = np.trunc(x)
        x = np.where(integer, whole + np.trunc(2 * (x - whole)), x)
    runs = np.arange(len(x))
    least = runs, violation.argmin(axis=1)
    best = Members(x[least], cost[least][:, 0], violation[least])
    columns = result_columns(setup, run, best, np.full(run.ledger.residuals.shape, np.nan))
    columns |= _history_columns(setup, state, np.asarray(run.iterations), best)
    for name in ("value", "history_value"):
        columns[name] = np.full(columns[name].shape, np.nan)
    rows, size = front_rows(cost, violation == 0)
    kept = (np.arange(x.shape[1]) < size[:, None])[..., None]
    front = runs[:, None], rows
    return columns | {
        "front_size": size,
        "front_x": np.where(kept, chosen(setup.goal.choices, x[front], np), np.nan),
        "front_value": np.where(kept, sign_of(setup.problem) * cost[front], np.nan),
    }


def result_columns(setup: Setup, run: object, best: Members, residuals: np.ndarray) -> Columns:
    """What `conclude` gives, with the statuses as text."""
    columns = conclude(np, run, best, residuals, setup.goal)
    columns["status"] = labels(RunStatus, columns["status"])
    columns["polish_status"] = labels(PolishStatus, columns["polish_status"])
    return columns


def checkpoint_columns(setup: Setup, record: CheckpointRecord, final_cost: AnyArray) -> Columns:
    """A checkpoint that a run did not get to has its final value. An infeasible one has NaN."""
    costs = np.where(np.isnan(record.costs), final_cost[:, None], record.costs)
    values = np.where(np.isfinite(costs), setup.goal.sign * costs, np.nan)
    return {"checkpoint_value": values, "solved_at": np.asarray(record.solved_at)}


def _history_columns(
    setup: Setup, state: loop.LoopState, iterations: np.ndarray, best_feasible: Members
) -> Columns:
    """Each run's history, which ends with its result, and its diversity if that was logged."""
    # The points of a float32 search have been used already, and are most of each entry.
    figures = slice(-setup.problem.dim if setup.plan.logs_points else None)
    ring, last = np.asarray(state.ring)[..., figures], np.array(state.last)[:, figures]
    last[:, history.COST] = best_feasible.cost
    last[:, history.VIOLATION] = best_feasible.violation
    when, entries = history.unroll(ring, last, iterations, history_length(setup))
    spent, cost, violation, *rest = np.moveaxis(entries, -1, 0)
    # The polish may give up the last bits of a value for a margin inside the constraints. Earlier
    # entries are raised to match, so that a history never gets worse.
    costs = np.fmax.accumulate(np.where(violation == 0, cost, np.nan)[:, ::-1], axis=1)[:, ::-1]
    columns = {
        "history_iteration": when,
        "history_evaluations": spent.astype(np.int64),
        "history_value": np.where(violation == 0, setup.goal.sign * costs, np.nan),
        "history_violation": violation,
    }
    if records := setup.plan.records:
        first = history.DIVERSITY.stop if setup.plan.logs_diversity else history.DIVERSITY.start
        columns["history_recorded"] = entries[..., first : first + len(records)]
    if not setup.plan.logs_diversity:
        return columns
    _, total, peak = last[:, history.DIVERSITY].T
    overall = {"diversity_mean": total / (iterations + 1), "diversity_peak": peak}
    return overall | columns | {"history_diversity": rest[0]}


def within_iteration(
    setup: Setup, before: Columns, after: Columns, unanswered: np.ndarray
) -> Columns:
    """The results in the middle of an iteration, of which each run has some points ``unanswered``.

    The iteration led from ``before`` to ``after`` with NaN for those answers, which must not count.
    """
    running = before["status"] == RunStatus.RUNNING.label
    # A function that turned such a NaN into a number has made up a value.
    none_made_up = after["failures"] - before["failures"] >= unanswered
    usable = running & none_made_up & (not setup.plan.estimates)
    for name in ("evaluations", "failures"):
        after[name] = after[name] - unanswered
    after["history_evaluations"] = np.minimum(
        after["history_evaluations"], after["evaluations"][:, None]
    )
    after |= {name: before[name] for name in ("status", "polish_status", "iterations")}
    return {name: np.where(usable, after[name].T, before[name].T).T for name in after}
