"""Carry a plan out: compile the driver, feed it groups of runs, and gather the results."""

import dataclasses
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrel import _batching
from jaxrel._planning import polisher_for
from jaxrel._progress import progress_bar
from jaxrel._runs import History, Runs
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.search import driver, history
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.search.driver import Ending, Group, Plan
from jaxrel.kernels.search.task import Task
from jaxrel.problems.black_box import supervise
from jaxrel.problems.problem import Problem, as_task, traced_functions

# Compiled code cannot be interrupted, so it is run in slices of about this length.
_SLICE_SECONDS = 0.1
# What an algorithm itself computes per coordinate of a proposal.
_WORK_PER_COORDINATE = 20


def execute(
    problem: Problem,
    algorithm: Algorithm,
    population: int,
    plan: Plan,
    seed: jax.Array,
    count: int,
    progress: bool | None,
    began: float,
) -> Runs:
    """Make runs 0 to ``count`` - 1."""
    (rows, dim), real = plan.given.shape, plan.given.dtype
    traced = traced_functions(problem, real)
    programs = [function.program for function in traced if function is not None]
    boxes = list(dict.fromkeys(box for program in programs for box in program.boxes))
    sizes = [0 if function is None else function.program.size for function in traced[1:]]
    if problem.constraint_names is not None and len(problem.constraint_names) != sum(sizes):
        raise InputError(
            f"constraint_names has {len(problem.constraint_names)} names "
            f"for {sum(sizes)} constraints"
        )
    exact = None
    if real != np.float64 and not (boxes or problem.noisy):
        exact, plan = as_task(problem, np.float64), dataclasses.replace(plan, logs_points=True)

    table = _Table(plan, count, *sizes)
    work = rows * (_WORK_PER_COORDINATE * dim + sum(program.work for program in programs))
    size = 8 * (work + rows * min(rows, 256) + plan.history_slots * (dim + 4))
    layout = _batching.lay_out(count, work, size, serial=bool(boxes))
    runner = _Runner(plan, exact, np.asarray(seed), count, layout, table)
    compiled = time.perf_counter()

    title = f"{count} runs of {algorithm.name or type(algorithm).__name__}"
    with supervise(boxes, runner.halt), progress_bar(title, progress) as show:
        _batching.run_groups(runner.run, count, layout, runner.halt, lambda: show(runner.done()))
    return Runs(
        **table.columns,
        history=History(**{"diversity": None, **table.history}),  # type: ignore[arg-type]
        problem=problem,
        algorithm=algorithm,
        population=population,
        polish=polisher_for(problem, algorithm, real)[1],
        dtype=real.name,
        device=layout.describe(),
        compile_seconds=compiled - began,
        run_seconds=time.perf_counter() - compiled,
    )


def _remeasure_group(task: Task, ring: jax.Array, last: jax.Array) -> Any:
    points = jax.numpy.concatenate([last[None], ring])[..., -len(task.lower) :]
    return jax.vmap(driver.remeasure, (None, 1))(task, points)


class _Runner:
    """The compiled programs, and what the lanes share."""

    def __init__(
        self,
        plan: Plan,
        exact: Task | None,
        seed: np.ndarray,
        count: int,
        layout: _batching.Layout,
        table: "_Table",
    ) -> None:
        self.halt = threading.Event()
        self._count, self._width, self._table = np.int64(count), layout.width, table
        self._shares = np.zeros(count)
        self._steps = 1
        numbers = np.arange(layout.width)
        self._start = _batching.compile_for(
            layout, driver.start_group, plan, seed, numbers, self._count
        )
        group = self._start.output
        self._advance = _batching.compile_for(
            layout, driver.advance_group, plan, group, np.int64(1)
        )
        self._remeasure = None
        if exact is not None:
            self._remeasure = _batching.compile_for(
                layout, _remeasure_group, exact, group.ring, group.last
            )
        for program in filter(None, (self._start, self._advance, self._remeasure)):
            program.wait()
        self._inputs = {d: jax.device_put((plan, exact, seed), d) for d in layout.devices}

    def done(self) -> float:
        return float(self._shares.mean())

    def run(self, device: Any, first: int) -> None:
        """Take the group that begins with run ``first`` from its start to its end."""
        plan, exact, seed = self._inputs[device]
        group = self._start.on(device)(plan, seed, first + np.arange(self._width), self._count)
        shares = self._shares[first : first + self._width]
        while (np.asarray(group.runs.ending) == Ending.RUNNING).any():
            if self.halt.is_set():
                return
            group, spent = self._slice(self._advance.on(device), plan, group)
            shares[:] = spent[: len(shares)]
        ledger = group.runs.ledger
        best = ledger.record, ledger.residuals
        if self._remeasure is not None:
            best = self._remeasure.on(device)(exact, group.ring, group.last)
        self._table.fill(first, group, *jax.tree.map(np.asarray, best))

    def _slice(self, advance: Callable[..., Any], plan: Plan, group: Group) -> tuple[Group, Any]:
        """Advance for about one slice of time. The results do not depend on where slices end."""
        clock, began = int(np.asarray(group.clock)), time.perf_counter()
        group, spent = advance(plan, group, np.int64(self._steps))
        spent, steps = np.asarray(spent), int(np.asarray(group.clock)) - clock
        fitting = steps * _SLICE_SECONDS / max(time.perf_counter() - began, 1e-6)
        self._steps = int(max(1, fitting))
        return group, spent


class _Table:
    """The rows of the result, filled group by group."""

    def __init__(self, plan: Plan, count: int, inequalities: int, equalities: int) -> None:
        self._sign, self._target = float(plan.task.sign), float(plan.limits.target)
        self._splits = [inequalities, inequalities + equalities]
        most = int(plan.limits.iterations)
        self._length = plan.history_slots + 1
        if plan.limits.evaluations == driver.UNLIMITED and most < plan.history_slots:
            self._length = most + 1
        dim, slacks = plan.given.shape[1], inequalities + equalities
        _batching.require_memory(
            8.0 * count * (5 * self._length + dim + slacks + 16), f"the results of {count:,} runs"
        )
        counts = ("evaluations", "failures", "iterations", "improved_at")
        self.columns: dict[str, Any] = {
            "x": np.empty((count, dim)),
            "slack": np.empty((count, slacks)),
            "value": np.empty(count),
            "violation": np.empty(count),
            "feasible": np.empty(count, bool),
            "status": np.empty(count, "U10"),
            **{name: np.empty(count, np.int64) for name in counts},
        }
        kinds = {"iteration": np.int64, "evaluations": np.int64, "value": float, "violation": float}
        kinds.update({"diversity": float} if plan.logs_diversity else {})
        self.history = {name: np.empty((count, self._length), kind) for name, kind in kinds.items()}

    def fill(self, first: int, group: Group, record: Any, residuals: np.ndarray) -> None:
        runs, ledger = group.runs, group.runs.ledger
        ending, failed = np.asarray(runs.ending), np.isinf(record.violation)
        statuses = {
            "failed": failed & (np.asarray(ledger.failures) > 0),
            "breakdown": ending == Ending.BREAKDOWN,
            "infeasible": record.violation > 0,
            "imprecise": (ending == Ending.TARGET) & (record.cost > self._target),
            "target": ending == Ending.TARGET,
            "stalled": ending == Ending.STALLED,
        }
        below, above, under = np.split(residuals, self._splits, axis=1)
        rows = {
            "x": record.x,
            "slack": 0.0 - np.hstack([below, np.maximum(above, under)]),
            "value": np.where(failed, np.nan, self._sign * record.cost),
            "violation": record.violation,
            "feasible": record.violation == 0,
            "status": np.select(list(statuses.values()), list(statuses), "budget"),
            "evaluations": ledger.evaluations,
            "failures": ledger.failures,
            "iterations": runs.iterations,
            "improved_at": runs.improved_at,
        }
        for name, values in rows.items():
            wanted = self.columns[name][first : first + len(ending)]
            wanted[:] = np.asarray(values)[: len(wanted)]

        ring, last = np.asarray(group.ring), np.array(group.last)
        last[:, 1], last[:, 2] = record.cost, record.violation
        for row, end in enumerate(self.columns["iterations"][first : first + len(ending)]):
            when, entries = history.unroll(ring[:, row], last[row], int(end), self._length)
            spent, cost, violation, *rest = entries.T
            # The polish may trade the last bits of a value for a safe margin.
            kept = np.fmax.accumulate(np.where(violation == 0, cost, np.nan)[::-1])[::-1]
            value = np.where(violation == 0, self._sign * kept, np.nan)
            logged = (when, spent, value, violation, *rest)
            for column, values in zip(self.history.values(), logged, strict=False):
                column[first + row] = values
