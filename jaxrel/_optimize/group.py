"""Runs that step together, from their first populations to their results as columns."""

import contextlib
from typing import Any

import jax
import numpy as np

from jaxrel._optimize.pipeline import Inputs, Pipeline
from jaxrel._optimize.planning import Setup
from jaxrel.kernels.search import driver, history, loop
from jaxrel.kernels.search.solution import PolishStatus, RunStatus, conclude
from jaxrel.kernels.status import labels
from jaxrel.problems.journal import Call, Journal, Replay, Source

Columns = dict[str, np.ndarray]


def _no_answer(call: Call) -> None:
    pass


class Group:
    """How far some runs have come. An error loses none of it, and it can be pickled.

    The runs that are not ``wanted`` only fill the group.
    """

    def __init__(self, setup: Setup, wanted: np.ndarray) -> None:
        self.wanted, self.shares = wanted, np.zeros(len(wanted))
        self._state: Any = None
        self._journal = Journal(remembers=setup.plan.task.admit is not None)

    @property
    def running(self) -> bool:
        return self._state is None or RunStatus.RUNNING in np.asarray(self._state.run.ending)

    @property
    def clock(self) -> int:
        return 0 if self._state is None else int(np.asarray(self._state.clock))

    def advance(
        self,
        setup: Setup,
        pipeline: Pipeline,
        inputs: Inputs,
        steps: int,
        source: Source | None = None,
    ) -> tuple[loop.State, np.ndarray]:
        """Begin, or do about ``steps`` iterations. Return the state and each run's unanswered points.

        If a ``source`` leaves some, the group stays where it was.
        """
        playing = Replay(self._journal, setup.boxes, len(self.wanted), source)
        with playing.going_on() if setup.boxes else contextlib.nullcontext():
            if self._state is None:
                state, shares = pipeline.begin(inputs, self.wanted), self.shares
            else:
                state, shares = pipeline.advance(inputs, self._state, steps)
        if not playing.unanswered.any():
            self.shares, self._state = np.asarray(shares), state
            playing.close()
        return state, playing.unanswered

    def columns(
        self, setup: Setup, pipeline: Pipeline, inputs: Inputs, source: Source = _no_answer
    ) -> Columns:
        """The results so far. They take in what the boxes have told of an unfinished iteration."""
        while self.running and (self._journal.calls or source is not _no_answer):
            state, unanswered = self.advance(setup, pipeline, inputs, 1, source)
            if unanswered.any():
                return self._within_an_iteration(setup, pipeline, inputs, state, unanswered)
        if self._state is None:
            return blank_columns(setup, pipeline, inputs)
        return columns_of(setup, pipeline, inputs, self._state)

    def _within_an_iteration(
        self,
        setup: Setup,
        pipeline: Pipeline,
        inputs: Inputs,
        state: loop.State,
        unanswered: np.ndarray,
    ) -> Columns:
        """The iteration was finished with NaN for the missing answers, which must not count."""
        after = columns_of(setup, pipeline, inputs, state)
        if self._state is None:
            before = blank_columns(setup, pipeline, inputs)
        else:
            before = columns_of(setup, pipeline, inputs, self._state)
        going = before["status"] == RunStatus.RUNNING.label
        # A function that turned such a NaN into a number has made up a value.
        sound = (
            going
            & (after["failures"] - before["failures"] >= unanswered)
            & (not setup.plan.estimates)
        )
        for name in ("evaluations", "failures"):
            after[name] = after[name] - unanswered
        after["history_evaluations"] = np.minimum(
            after["history_evaluations"], after["evaluations"][:, None]
        )
        after |= {name: before[name] for name in ("status", "polish_status", "iterations")}
        return {name: np.where(sound, after[name].T, before[name].T).T for name in after}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_state": jax.device_get(self._state)}


def blank_columns(setup: Setup, pipeline: Pipeline, inputs: Inputs) -> Columns:
    """The results of runs that have not begun."""
    nobody = Group(setup, np.zeros(len(inputs.numbers), bool))
    state, _ = nobody.advance(setup, pipeline, inputs, 0, _no_answer)
    columns = columns_of(setup, pipeline, inputs, state)
    columns["status"][:] = RunStatus.RUNNING.label
    return columns


def history_length(setup: Setup) -> int:
    limits, length = setup.plan.limits, setup.plan.history_slots + 1
    return (
        min(length, int(limits.iterations) + 1)
        if limits.evaluations == driver.UNLIMITED
        else length
    )


def columns_of(setup: Setup, pipeline: Pipeline, inputs: Inputs, state: loop.State) -> Columns:
    """The results of a group, as they stand."""
    run = jax.tree.map(np.asarray, state.run._replace(state=None, polish=None))
    best = run.ledger.best_feasible, run.ledger.residuals
    if inputs.exact is not None:
        best = pipeline.remeasure(state).on(inputs.device)(inputs.exact, state.ring, state.last)
    record, residuals = jax.tree.map(lambda leaf: np.asarray(leaf, float), best)
    columns = conclude(np, run, record, residuals, setup.goal)
    columns["status"] = labels(RunStatus, columns["status"])
    columns["polish_status"] = labels(PolishStatus, columns["polish_status"])

    last = np.array(state.last)
    last[:, 1], last[:, 2] = record.cost, record.violation
    when, entries = history.unroll(
        np.asarray(state.ring), last, run.iterations, history_length(setup)
    )
    spent, cost, violation, *rest = np.moveaxis(entries, -1, 0)
    # The polish may trade the last bits of a value for a safe margin.
    kept = np.fmax.accumulate(np.where(violation == 0, cost, np.nan)[:, ::-1], axis=1)[:, ::-1]
    logged = {
        "iteration": when,
        "evaluations": spent.astype(np.int64),
        "value": np.where(violation == 0, setup.goal.sign * kept, np.nan),
        "violation": violation,
        **({"diversity": rest[0]} if setup.plan.logs_diversity else {}),
    }
    if setup.plan.logs_diversity:
        _, total, peak = last[:, history.DIVERSITY].T
        columns |= {"diversity_mean": total / (run.iterations + 1), "diversity_peak": peak}
    return columns | {f"history_{name}": column for name, column in logged.items()}
