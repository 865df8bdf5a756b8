"""Many runs of one plan, cut into groups that the workers advance.

`optimize` and `sweep` make one `Batch`, and a study makes one for each cell. It is used in steps:

1. The constructor chooses how many runs step together in a `Group`, and makes the `Pipeline` of
   programs for that width.
2. `Batch.start` starts compiling. A study instead calls `fuse_if_long` on the pipelines of a block
   of cells, and then `Pipeline.programs` on each.
3. `Batch.compute` spreads the groups over the workers. `Batch.run` adds a progress bar, a time
   limit and a callback. All progress goes into a `Checkpoint`, so a batch serves any run numbers.
"""

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Self, TypedDict

import jax
import numpy as np

from jaxrel._optimize.checkpoint import Checkpoint
from jaxrel._optimize.columns import Columns, history_length
from jaxrel._optimize.group import Group, blank_columns
from jaxrel._optimize.pipeline import Inputs, Pipeline, fuse_if_long
from jaxrel._optimize.planning import Setup
from jaxrel._optimize.workload import Workload, usual_rows
from jaxrel._runtime.layout import Layout, lay_out, require_fit, within_memory
from jaxrel._runtime.progress import progress_bar
from jaxrel._runtime.workers import Workers
from jaxrel.kernels.compiler import machine
from jaxrel.kernels.search.contract import ParetoAlgorithm
from jaxrel.kernels.search.driver import Plan
from jaxrel.kernels.search.members import PAIRWISE_LIMIT
from jaxrel.kernels.search.task import Task
from jaxrel.kernels.types import Seed

# Compiled code cannot be interrupted, so it is run in slices of about this length.
_SLICE_SECONDS = 0.1
# Problems share an algorithm's programs only if their groups are equally wide. So the width is chosen
# as if every problem computed this many numbers per coordinate. Only one that computes far more
# gets narrower groups, which spread over more workers.
_USUAL_WORK_PER_COORDINATE = 40
_FAR_MORE = 32
# What an algorithm itself computes per coordinate of a proposal.
_OWN_WORK_PER_COORDINATE = 20
# With several objectives, what it computes for each pair among the members and their children.
_WORK_PER_PAIR = 4
# A time limit is cut into at least so many rounds, so that all runs get about as far.
_FEWEST_ROUNDS = 20


class DeviceAndTimes(TypedDict):
    """The fields of a result that say where its runs were made, and how long that took."""

    device: str
    compile_seconds: float
    run_seconds: float


def _useful_width(setup: Setup) -> int:
    """A plan with a polish is often run only once, and then pays for the idle runs of its group."""
    if not setup.plan.polishers:
        return 8 if setup.problem.objectives == 1 else 4
    return 4 if len(setup.plan.given) < 64 else 1


class Batch:
    """A setup laid out for ``count`` runs. It compiles nothing for a CPU until it is started.

    Args:
        setup: The problem and the algorithm, checked and traced.
        seed: The key from which each run's own is derived.
        count: How many runs to choose the layout for.
        devices: By default, all that may be used.
        inputs: For a sweep, whose plans differ by run. ``inputs(device, rows)`` gives the inputs
            of these rows of the batch.
        width: The width of a group, if earlier work on these runs has fixed it.
        workload: The size of the whole job, if this batch is only a part of it.
    """

    def __init__(
        self,
        setup: Setup,
        seed: Seed,
        count: int,
        devices: Sequence[jax.Device] | None = None,
        inputs: Callable[[jax.Device, np.ndarray], Inputs] | None = None,
        width: int | None = None,
        workload: Workload | None = None,
    ) -> None:
        self.setup = setup
        self.count = count
        self._seed = np.asarray(seed)
        self._varying_inputs = inputs
        self._workload = workload or Workload.of_call(setup, count)
        self._on_device: dict[jax.Device, tuple[Plan, Task | None]] = {}
        self._steps_per_slice = 1
        layout = self._preferred_layout(devices)
        within_memory(layout._replace(width=width or layout.width), self._use_layout)

    def _preferred_layout(self, devices: Sequence[jax.Device] | None) -> Layout:
        """Choose the width of a group from the work and the memory that one run takes."""
        setup = self.setup
        rows, dim = setup.plan.given.shape
        work_per_point = _OWN_WORK_PER_COORDINATE * dim + setup.work
        numbers_in_step = rows * (work_per_point + min(rows, PAIRWISE_LIMIT))
        pairs = bytes_in_pairs = 0
        if isinstance(setup.algorithm, ParetoAlgorithm):
            pairs = (2 * rows) ** 2
            bytes_in_pairs = pairs * setup.algorithm.bytes_for_a_pair(setup.problem.objectives)
            machine.require_memory(bytes_in_pairs, f"comparing all pairs of {rows:,} members")
        bytes_per_run = 8 * (numbers_in_step + setup.plan.history_slots * (dim + 4))
        if self._varying_inputs is None and not setup.calls_python:
            usual = (_OWN_WORK_PER_COORDINATE + _USUAL_WORK_PER_COORDINATE) * dim
            work_per_point = max(usual, work_per_point // _FAR_MORE)
        return lay_out(
            self.count,
            usual_rows(setup) * work_per_point + _WORK_PER_PAIR * pairs,
            bytes_per_run + bytes_in_pairs,
            serial=bool(setup.boxes),
            useful_width=_useful_width(setup),
            devices=devices,
        )

    def _use_layout(self, layout: Layout) -> None:
        """Make the pipeline for this layout. If that does not fit, `within_memory` tries a narrower."""
        example = self.inputs(layout.workers[0], np.arange(layout.width))
        alike = self._varying_inputs is None
        pipeline = Pipeline(self.setup, self._seed, layout, example, self._workload, alike)
        require_fit(layout, pipeline.programs)
        self.layout, self.pipeline = layout, pipeline

    def inputs(self, device: jax.Device, rows: np.ndarray) -> Inputs:
        """What the group with these rows of the batch is given."""
        if self._varying_inputs is not None:
            return self._varying_inputs(device, rows)
        shared = self.setup.plan, self.setup.exact
        # The plan is kept on an accelerator, or every call would send it there again.
        if machine.device_memory(device) is not None:
            shared = self._on_device.get(device) or jax.device_put(shared, device)
            self._on_device[device] = shared
        return Inputs(device, *shared, rows)

    @property
    def pipelines(self) -> list[Pipeline]:
        """Its pipeline, as a list, since the batch of an outside optimiser has none."""
        return [self.pipeline]

    def start(self) -> Self:
        """Start compiling, for a batch that is not fused with any other."""
        fuse_if_long(self.pipelines, self._workload.at_full_speed)
        for pipeline in self.pipelines:
            pipeline.programs()
        return self

    def wait_until_compiled(self) -> float:
        """Return the time at which compiling is over. First refuse results too large for memory."""
        goal, dim = self.setup.goal, self.setup.plan.given.shape[1]
        each = 5 * history_length(self.setup) + dim + goal.inequalities + goal.equalities + 24
        if (objectives := self.setup.problem.objectives) > 1:
            each += 2 * len(self.setup.plan.given) * (dim + objectives)
        machine.require_memory(8.0 * self.count * each, f"the results of {self.count:,} runs")
        for pipeline in self.pipelines:
            pipeline.wait()
        return time.perf_counter()

    def run(
        self,
        checkpoint: Checkpoint,
        progress: bool | None,
        seconds: float = math.inf,
        stops: Callable[[], bool] | None = None,
    ) -> None:
        """Work until the runs end, the ``seconds`` are over, or ``stops()`` holds after an iteration."""
        algorithm = self.setup.algorithm
        title = f"{self.count} runs of {algorithm.name or type(algorithm).__name__}"
        deadline = time.perf_counter() + seconds
        # With a reason to stop early, all groups advance by turns. Otherwise each runs to its end.
        steps = 1 if stops or seconds < math.inf else None
        with progress_bar(title, progress) as show:
            serial = bool(self.setup.boxes)
            workers = Workers(serial, lambda: show(checkpoint.shares.mean()), deadline=deadline)
            try:
                while not checkpoint.done:
                    began = time.perf_counter()
                    self.compute(workers, checkpoint, self.layout.workers, steps)
                    if stops is not None and stops():
                        return
                    if stops is None and steps is not None:
                        fitting = steps * seconds / _FEWEST_ROUNDS / (time.perf_counter() - began)
                        steps = int(max(1, min(fitting, 4 * steps, self._steps_per_slice)))
            except InterruptedError:
                if time.perf_counter() < deadline:
                    raise

    def compute(
        self,
        workers: Workers,
        checkpoint: Checkpoint,
        devices: Sequence[jax.Device],
        steps: int | None = None,
    ) -> None:
        """Take each run to its end, or else about ``steps`` iterations further."""

        def attempt(layout: Layout) -> None:
            if layout != self.layout:  # the last attempt ran out of memory
                workers.halt.clear()
                self._use_layout(layout)
            pipeline = self.pipeline  # another piece of a study may narrow this batch meanwhile
            advance = functools.partial(self._advance_group, pipeline, workers, checkpoint, steps)
            workers.spread(advance, checkpoint.group_starts(layout.width), devices)

        within_memory(self.layout, attempt)

    def _advance_group(
        self,
        pipeline: Pipeline,
        workers: Workers,
        checkpoint: Checkpoint,
        steps: int | None,
        device: jax.Device,
        first: int,
    ) -> None:
        """One worker's job: the group whose first run has the number ``first``."""
        if first in checkpoint.ended:
            return
        if steps is not None or first in checkpoint.groups:  # its state must stay on one device
            device = self._device_of(first)
        group = checkpoint.group(self.setup, first)
        inputs = self.inputs(device, first + np.arange(checkpoint.width))
        while group.running:
            workers.pause()
            self._advance_one_slice(pipeline, group, inputs, steps)
            checkpoint.update_shares(first)
            if steps is not None:
                break
        if not group.running:
            checkpoint.finish(first, group.columns(self.setup, pipeline, inputs))

    def _advance_one_slice(
        self, pipeline: Pipeline, group: Group, inputs: Inputs, steps: int | None
    ) -> None:
        """Advance for about `_SLICE_SECONDS`. The results do not depend on where slices end."""
        clock, began = group.clock, time.perf_counter()
        group.advance(self.setup, pipeline, inputs, steps or self._steps_per_slice)
        steps_per_second = (group.clock - clock) / max(time.perf_counter() - began, 1e-6)
        if steps_per_second:
            self._steps_per_slice = int(max(1, steps_per_second * _SLICE_SECONDS))

    def _device_of(self, first: int) -> jax.Device:
        return self.layout.devices[first // self.layout.width % len(self.layout.devices)]

    def _inputs_of(self, first: int) -> Inputs:
        return self.inputs(self._device_of(first), first + np.arange(self.layout.width))

    def device_and_times(self, began: float, compiled: float) -> DeviceAndTimes:
        """For a call that ``began`` at one past time, and had ``compiled`` at another."""
        return {
            "device": self.layout.describe(),
            "compile_seconds": compiled - began,
            "run_seconds": time.perf_counter() - compiled,
        }

    def columns_so_far(self, checkpoint: Checkpoint) -> Columns:
        """The results as they stand. A run that has not ended has the status "running"."""
        starts = checkpoint.group_starts(self.layout.width)
        unfinished = [first for first in starts if first not in checkpoint.ended]
        if not unfinished:
            return checkpoint.table
        blank = functools.cache(
            lambda: blank_columns(self.setup, self.pipeline, self._inputs_of(0))
        )
        for first in unfinished:
            if first in checkpoint.groups:
                group = checkpoint.groups[first]
                columns = group.columns(self.setup, self.pipeline, self._inputs_of(first))
            else:
                columns = blank()
            checkpoint.store(first, columns)
        # Later work writes to the table, which must not change a result that was handed out.
        return {name: column.copy() for name, column in checkpoint.table.items()}
