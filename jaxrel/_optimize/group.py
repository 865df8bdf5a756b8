"""Runs that step together, with their state and the journal of their black boxes."""

import contextlib

import jax
import numpy as np

from jaxrel._optimize.columns import Columns, columns_of, within_iteration
from jaxrel._optimize.pipeline import Inputs, Pipeline
from jaxrel._optimize.planning import Setup
from jaxrel.kernels.search import loop
from jaxrel.kernels.search.solution import RunStatus
from jaxrel.kernels.types import AnyArray
from jaxrel.problems.journal import Call, Journal, Replay, Source


def _no_answer(call: Call) -> None:
    """A `Source` that leaves every point unanswered, so that no black box is called."""


class Group:
    """How far some runs have come. An error loses none of it, and it can be pickled.

    The runs that are not ``wanted`` only fill the group.
    """

    def __init__(self, setup: Setup, wanted: np.ndarray) -> None:
        self.wanted = wanted
        self.shares = np.zeros(len(wanted))
        self._state: loop.LoopState | None = None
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
    ) -> tuple[loop.LoopState, np.ndarray]:
        """Begin, or do about ``steps`` iterations. Return the state and each run's unanswered points.

        A ``source`` answers in the place of the black boxes. If it leaves some points unanswered,
        the group stays where it was, and the iteration is replayed from the journal later.
        """
        replay = Replay(self._journal, setup.boxes, len(self.wanted), source)
        shares: AnyArray
        with replay.going_on() if setup.boxes else contextlib.nullcontext():
            if self._state is None:
                state, shares = pipeline.begin(inputs, self.wanted), self.shares
            else:
                state, shares = pipeline.advance(inputs, self._state, steps)
        if not replay.unanswered.any():
            self.shares, self._state = np.asarray(shares), state
            replay.close()
        return state, replay.unanswered

    def columns(
        self, setup: Setup, pipeline: Pipeline, inputs: Inputs, source: Source = _no_answer
    ) -> Columns:
        """The results so far. They include what the black boxes answered in an unfinished iteration."""
        while self.running and (self._journal.calls or source is not _no_answer):
            state, unanswered = self.advance(setup, pipeline, inputs, 1, source)
            if unanswered.any():
                after = columns_of(setup, pipeline, inputs, state)
                before = self._settled_columns(setup, pipeline, inputs)
                return within_iteration(setup, before, after, unanswered)
        return self._settled_columns(setup, pipeline, inputs)

    def _settled_columns(self, setup: Setup, pipeline: Pipeline, inputs: Inputs) -> Columns:
        """The results after the last whole iteration."""
        if self._state is None:
            return blank_columns(setup, pipeline, inputs)
        return columns_of(setup, pipeline, inputs, self._state)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_state": jax.device_get(self._state)}


def blank_columns(setup: Setup, pipeline: Pipeline, inputs: Inputs) -> Columns:
    """The results of runs that have not begun."""
    padding = Group(setup, np.zeros(len(inputs.numbers), bool))
    state, _ = padding.advance(setup, pipeline, inputs, 0, _no_answer)
    columns = columns_of(setup, pipeline, inputs, state)
    columns["status"][:] = RunStatus.RUNNING.label
    return columns
