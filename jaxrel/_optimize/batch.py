"""Many runs of one plan: the loop compiled for groups of them, and their results as columns."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxrel._optimize.checkpoint import Checkpoint
from jaxrel._optimize.group import Columns, Group, blank_columns, history_length
from jaxrel._optimize.pipeline import Inputs, Pipeline, fuse_if_long
from jaxrel._optimize.planning import Setup
from jaxrel._optimize.workload import Workload, usual_rows
from jaxrel._runtime.layout import Layout, lay_out, require_fit, within_memory
from jaxrel._runtime.progress import progress_bar
from jaxrel._runtime.workers import Workers
from jaxrel.kernels.compiler import machine
from jaxrel.kernels.search.members import PAIRWISE_LIMIT

# Compiled code cannot be interrupted, so it is run in slices of about this length.
_SLICE_SECONDS = 0.1
# A group's width is that of a problem which computes this much per coordinate, so that problems
# share their algorithms' programs. One that computes far more gets narrower groups, for more workers.
_USUAL_WORK_PER_COORDINATE = 40
_FAR_MORE = 32
# What an algorithm itself computes per coordinate of a proposal.
_OWN_WORK_PER_COORDINATE = 20
# A time limit is cut into at least so many rounds, so that all runs get about as far.
_FEWEST_ROUNDS = 20


class Batch:
    """A setup laid out for ``count`` runs. It compiles nothing for a CPU until it is started.

    ``inputs(device, rows)`` gives the plans of these rows of the batch, if they are not all alike.
    """

    def __init__(
        self,
        setup: Setup,
        seed: Any,
        count: int,
        devices: Sequence[Any] | None = None,
        inputs: Callable[[Any, np.ndarray], Inputs] | None = None,
        width: int | None = None,
        workload: Workload | None = None,
    ) -> None:
        plan, (rows, dim) = setup.plan, setup.plan.given.shape
        self.setup, self.count, self._varying = setup, count, inputs
        self._seed, self._workload = (
            np.asarray(seed),
            workload or Workload.of_call(setup, count),
        )
        self._placed: dict[jax.Device, Any] = {}
        self._steps = 1  # in a slice

        work = _OWN_WORK_PER_COORDINATE * dim + setup.work
        size = 8 * (rows * (work + min(rows, PAIRWISE_LIMIT)) + plan.history_slots * (dim + 4))
        if inputs is None and not setup.calls_python:
            usual = (_OWN_WORK_PER_COORDINATE + _USUAL_WORK_PER_COORDINATE) * dim
            work = max(usual, work // _FAR_MORE)
        layout = lay_out(
            count,
            usual_rows(setup) * work,
            size,
            serial=bool(setup.boxes),
            few_points=rows < 64,
            devices=devices,
        )
        within_memory(layout._replace(width=width or layout.width), self._lay_out)

    def _lay_out(self, layout: Layout) -> None:
        like, alike = self.inputs(layout.workers[0], np.arange(layout.width)), self._varying is None
        pipeline = Pipeline(self.setup, self._seed, layout, like, self._workload, alike)
        require_fit(layout, pipeline.programs)
        self.layout, self.pipeline = layout, pipeline

    def start(self) -> Self:
        """Start compiling, for a batch that shares its programs with no other."""
        fuse_if_long([self.pipeline], self._workload.at_full_speed)
        self.pipeline.programs()
        return self

    def inputs(self, device: jax.Device, rows: np.ndarray) -> Inputs:
        if self._varying is not None:
            return self._varying(device, rows)
        shared = self.setup.plan, self.setup.exact
        if machine.device_memory(device) is not None:  # or each call would send them again
            shared = self._placed.get(device) or jax.device_put(shared, device)
            self._placed[device] = shared
        return Inputs(device, *shared, rows)

    def wait(self) -> float:
        """Return the time once all is compiled. Results that would not fit in memory are refused first."""
        goal, dim = self.setup.goal, self.setup.plan.given.shape[1]
        each = 5 * history_length(self.setup) + dim + goal.inequalities + goal.equalities + 24
        machine.require_memory(8.0 * self.count * each, f"the results of {self.count:,} runs")
        self.pipeline.wait()
        return time.perf_counter()

    def compute(
        self,
        workers: Workers,
        work: Checkpoint,
        devices: Sequence[jax.Device],
        steps: int | None = None,
    ) -> None:
        """Take each run to its end, or else about ``steps`` iterations further."""

        def attempt(layout: Layout) -> None:
            if layout != self.layout:
                workers.halt.clear()
                self._lay_out(layout)
            pipeline = self.pipeline  # another piece of a study may narrow this batch meanwhile
            carry_on = functools.partial(self._carry_on, pipeline, workers, work, steps)
            workers.spread(carry_on, work.firsts(layout.width), devices)

        within_memory(self.layout, attempt)

    def _carry_on(
        self,
        pipeline: Pipeline,
        workers: Workers,
        work: Checkpoint,
        steps: int | None,
        device: jax.Device,
        first: int,
    ) -> None:
        if first in work.ended:
            return
        if steps is not None or first in work.groups:  # a group keeps to one device
            device = self._home(first)
        group = work.group(self.setup, first)
        inputs = self.inputs(device, first + np.arange(work.width))
        while group.running:
            workers.pause()
            self._slice(pipeline, group, inputs, steps)
            work.follow(first)
            if steps is not None:
                break
        if not group.running:
            work.end(first, group.columns(self.setup, pipeline, inputs))

    def run(
        self,
        work: Checkpoint,
        progress: bool | None,
        seconds: float = math.inf,
        stops: Callable[[], bool] | None = None,
    ) -> None:
        """Work until the runs end, the ``seconds`` are over, or ``stops()`` holds after an iteration."""
        algorithm = self.setup.algorithm
        title = f"{self.count} runs of {algorithm.name or type(algorithm).__name__}"
        deadline, steps = time.perf_counter() + seconds, 1 if stops or seconds < math.inf else None
        with progress_bar(title, progress) as show:
            serial = bool(self.setup.boxes)
            workers = Workers(serial, lambda: show(work.shares.mean()), deadline=deadline)
            try:
                while not work.done:
                    began = time.perf_counter()
                    self.compute(workers, work, self.layout.workers, steps)
                    if stops is not None and stops():
                        return
                    if stops is None and steps is not None:
                        fitting = steps * seconds / _FEWEST_ROUNDS / (time.perf_counter() - began)
                        steps = int(max(1, min(fitting, 4 * steps, self._steps)))
            except InterruptedError:
                if time.perf_counter() < deadline:
                    raise

    def _home(self, first: int) -> Any:
        return self.layout.devices[first // self.layout.width % len(self.layout.devices)]

    def _inputs(self, device: Any, first: int) -> Inputs:
        return self.inputs(device, first + np.arange(self.layout.width))

    def _slice(self, pipeline: Pipeline, group: Group, inputs: Inputs, steps: int | None) -> None:
        """Advance for about one slice of time. The results do not depend on where slices end."""
        clock, began = group.clock, time.perf_counter()
        group.advance(self.setup, pipeline, inputs, steps or self._steps)
        pace = (group.clock - clock) / max(time.perf_counter() - began, 1e-6)
        self._steps = int(max(1, pace * _SLICE_SECONDS)) if pace else self._steps

    def about(self, began: float, compiled: float) -> dict[str, Any]:
        """Where the runs were made and how long that took, for a call with these two past times."""
        return {
            "device": self.layout.describe(),
            "compile_seconds": compiled - began,
            "run_seconds": time.perf_counter() - compiled,
        }

    def standing(self, work: Checkpoint) -> Columns:
        """The results as they stand. A run that has not ended has the status "running"."""
        waiting = [first for first in work.firsts(self.layout.width) if first not in work.ended]
        blank = functools.cache(
            lambda: blank_columns(self.setup, self.pipeline, self._inputs(self._home(0), 0))
        )
        for first in waiting:
            if first in work.groups:
                inputs = self._inputs(self._home(first), first)
                work.enter(first, work.groups[first].columns(self.setup, self.pipeline, inputs))
            else:
                work.enter(first, blank())
        return (
            {name: column.copy() for name, column in work.table.items()} if waiting else work.table
        )
