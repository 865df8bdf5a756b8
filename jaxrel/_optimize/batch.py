"""Many runs of one plan: the loop compiled for groups of them, and their results as columns."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxrel._optimize.course import (
    WORK_PER_COORDINATE,
    Company,
    Course,
    Ending,
    can_stand_apart,
    usual_rows,
)
from jaxrel._optimize.legs import Inputs
from jaxrel._optimize.planning import Setup
from jaxrel._runtime.layout import Layout, fitted, lay_out
from jaxrel._runtime.machine import require_memory
from jaxrel._runtime.programs import Program, compile_for
from jaxrel._runtime.progress import progress_bar
from jaxrel._runtime.runner import HostRunner, take
from jaxrel.kernels.search import driver, history, loop
from jaxrel.kernels.search.members import PAIRWISE_LIMIT
from jaxrel.kernels.search.solution import RunStatus, conclude
from jaxrel.kernels.status import labels

# Compiled code cannot be interrupted, so it is run in slices of about this length.
_SLICE_SECONDS = 0.1
# A group's width is that of a problem which computes this much per coordinate, so that problems
# share their algorithms' programs. One that computes far more gets narrower groups, for more lanes.
_USUAL_WORK_PER_COORDINATE = 40
_FAR_MORE = 32

Columns = dict[str, np.ndarray]


class OneCase:
    """The inputs of runs that share their whole plan."""

    def __init__(self, setup: Setup) -> None:
        self._placed = functools.cache(lambda d: jax.device_put((setup.plan, setup.exact), d))

    def __call__(self, device: Any, rows: np.ndarray) -> Inputs:
        plan, exact = self._placed(device)
        return Inputs(device, plan, exact, rows)


class Batch:
    """A setup laid out for ``count`` runs. Making one starts its compilation.

    ``inputs(device, rows)`` gives the plans of these rows of the batch, if they are not all alike.
    """

    def __init__(
        self,
        setup: Setup,
        seed: Any,
        count: int,
        devices: Sequence[Any] | None = None,
        inputs: Callable[[Any, np.ndarray], Inputs] | None = None,
        layout: Layout | None = None,
        company: Company | None = None,
    ) -> None:
        plan, (rows, dim) = setup.plan, setup.plan.given.shape
        self.setup, self.count, self.inputs = setup, count, inputs or OneCase(setup)
        self._seed, self._company = np.asarray(seed), company or Company.of_one_call(count)
        self._steps = 1

        work = WORK_PER_COORDINATE * dim + setup.work
        size = 8 * (rows * (work + min(rows, PAIRWISE_LIMIT)) + plan.history_slots * (dim + 4))
        if isinstance(self.inputs, OneCase) and can_stand_apart(setup):
            work = max((WORK_PER_COORDINATE + _USUAL_WORK_PER_COORDINATE) * dim, work // _FAR_MORE)
        layout = layout or lay_out(
            count,
            usual_rows(setup) * work,
            size,
            serial=bool(setup.boxes),
            few_points=rows < 64,
            devices=devices,
        )
        self.layout, _ = fitted(layout, self._compile)
        self._narrower: Batch | None = None

    def _compile(self, layout: Layout) -> list[Program]:
        compiling = functools.partial(compile_for, layout.devices)
        inputs = self.inputs(layout.lanes[0], np.arange(layout.width))
        alike = isinstance(self.inputs, OneCase)
        self.course = Course(
            compiling, self.setup, self._seed, layout, inputs, self._company, alike
        )
        return [] if layout.room is None else self.course.programs()

    def complete(self, progress: bool | None, began: float) -> tuple[Columns, dict[str, Any]]:
        """Make all the runs, on every lane. Also say where, and how long it took since ``began``."""
        self._require_memory(self.count)
        shares, algorithm = np.zeros(self.count), self.setup.algorithm
        for program in self.course.programs():
            program.wait()
        compiled = time.perf_counter()
        title = f"{self.count} runs of {algorithm.name or type(algorithm).__name__}"
        with progress_bar(title, progress) as show:
            runner = HostRunner(bool(self.setup.boxes), lambda: show(shares.mean()))
            columns = self.compute(runner, range(self.count), self.layout.lanes, shares)
        return columns, {
            "device": self.layout.describe(),
            "compile_seconds": compiled - began,
            "run_seconds": time.perf_counter() - compiled,
        }

    def _require_memory(self, count: int) -> None:
        goal, dim = self.setup.goal, self.setup.plan.given.shape[1]
        each = 5 * _history_length(self.setup) + dim + goal.inequalities + goal.equalities + 16
        require_memory(8.0 * count * each, f"the results of {count:,} runs")

    def compute(
        self, runner: HostRunner, numbers: range, lanes: tuple[Any, ...], shares: np.ndarray
    ) -> Columns:
        """Make the runs with these ``numbers``. ``shares`` follows how much of each is done."""
        if self._narrower is None:
            try:
                return self._compute(runner, numbers, lanes, shares)
            except jax.errors.JaxRuntimeError as error:
                if not self.layout.ran_out(error):
                    raise
            runner.halt.clear()
            narrower = self.layout.narrowed()
            self._narrower = Batch(
                self.setup, self._seed, self.count, None, self.inputs, narrower, self._company
            )
        return self._narrower.compute(runner, numbers, lanes, shares)

    def _compute(
        self, runner: HostRunner, numbers: range, lanes: tuple[Any, ...], shares: np.ndarray
    ) -> Columns:
        # Groups begin at multiples of their width, so a run's place in one is always the same.
        width, skipped = self.layout.width, numbers.start % self.layout.width

        def work(device: Any, first: int) -> Columns:
            places = first - skipped + np.arange(width)
            wanted = (places >= 0) & (places < len(numbers))
            inputs = self.inputs(device, numbers.start + places)
            state = self.course.begin(inputs, wanted)
            while (np.asarray(state.run.ending) == RunStatus.RUNNING).any():
                runner.pause()
                state, spent = self._slice(inputs, state)
                shares[places[wanted]] = spent[wanted]
            return columns_of(self.setup, self.course.ending, inputs, state)

        table = runner.gather(work, skipped + len(numbers), self.layout._replace(lanes=lanes))
        return take(table, slice(skipped, None))

    def _slice(self, inputs: Inputs, state: loop.State) -> tuple[loop.State, np.ndarray]:
        """Advance for about one slice of time. The results do not depend on where slices end."""
        clock, began = int(np.asarray(state.clock)), time.perf_counter()
        state, spent = self.course.advance(inputs, state, self._steps)
        spent, steps = np.asarray(spent), int(np.asarray(state.clock)) - clock
        self._steps = int(max(1, steps * _SLICE_SECONDS / max(time.perf_counter() - began, 1e-6)))
        return state, spent


def _history_length(setup: Setup) -> int:
    limits, length = setup.plan.limits, setup.plan.history_slots + 1
    return (
        min(length, int(limits.iterations) + 1)
        if limits.evaluations == driver.UNLIMITED
        else length
    )


def columns_of(setup: Setup, ending: Ending, inputs: Inputs, state: loop.State) -> Columns:
    """The results of a group, as they stand."""
    run = jax.tree.map(np.asarray, state.run._replace(state=None, polish=None))
    best = run.ledger.record, run.ledger.residuals
    if ending.remeasure:
        best = ending.remeasure.on(inputs.device)(inputs.exact, state.ring, state.last)
    record, residuals = jax.tree.map(lambda leaf: np.asarray(leaf, float), best)
    columns = conclude(np, run, record, residuals, setup.goal)
    columns["status"] = labels(RunStatus, columns["status"])

    last = np.array(state.last)
    last[:, 1], last[:, 2] = record.cost, record.violation
    when, entries = history.unroll(
        np.asarray(state.ring), last, run.iterations, _history_length(setup)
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
    return columns | {f"history_{name}": column for name, column in logged.items()}
