"""Carry a plan out: compile the driver, feed it groups of runs, and gather the results."""

import dataclasses
import functools
import threading
import time
from collections.abc import Callable, Sequence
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
from jaxrel.kernels.search.members import PAIRWISE_LIMIT
from jaxrel.kernels.search.task import Task
from jaxrel.problems.black_box import supervise
from jaxrel.problems.problem import Problem, as_task, traced_functions

# Compiled code cannot be interrupted, so it is run in slices of about this length.
_SLICE_SECONDS = 0.1
# What an algorithm itself computes per coordinate of a proposal.
_WORK_PER_COORDINATE = 20


def execute(job: "Job", progress: bool | None, began: float) -> Runs:
    """Make all the runs of a job, on every lane."""
    count, layout, algorithm = job.count, job.layout, job.algorithm
    rows, halt = Rows(job, range(count)), threading.Event()
    job.wait()
    compiled = time.perf_counter()

    def work(device: Any, first: int) -> None:
        job.run_group(device, first, rows, halt)

    title = f"{count} runs of {algorithm.name or type(algorithm).__name__}"
    with supervise(job.boxes, halt), progress_bar(title, progress) as show:
        _batching.run_groups(work, count, layout, halt, lambda: show(rows.shares.mean()))
    return Runs(
        **rows.columns,
        history=History(**{"diversity": None, **rows.history}),  # type: ignore[arg-type]
        problem=job.problem,
        algorithm=algorithm,
        population=job.population,
        polish=polisher_for(job.problem, algorithm, job.plan.given.dtype)[1],
        dtype=job.plan.given.dtype.name,
        device=layout.describe(),
        compile_seconds=compiled - began,
        run_seconds=time.perf_counter() - compiled,
    )


def _remeasure_group(task: Task, ring: jax.Array, last: jax.Array) -> Any:
    points = jax.numpy.concatenate([last[None], ring])[..., -len(task.lower) :]
    return jax.vmap(driver.remeasure, (None, 1))(task, points)


class Job:
    """An algorithm on a problem, laid out for ``count`` runs. Making one starts its compilation."""

    def __init__(
        self,
        problem: Problem,
        algorithm: Algorithm,
        population: int,
        plan: Plan,
        seed: Any,
        count: int,
        devices: Sequence[Any] | None = None,
    ) -> None:
        (rows, dim), real = plan.given.shape, plan.given.dtype
        traced = traced_functions(problem, real)
        programs = [function.program for function in traced if function is not None]
        self.boxes = list(dict.fromkeys(box for program in programs for box in program.boxes))
        self.sizes = [0 if function is None else function.program.size for function in traced[1:]]
        names = problem.constraint_names
        if names is not None and len(names) != sum(self.sizes):
            raise InputError(
                f"constraint_names has {len(names)} names for {sum(self.sizes)} constraints"
            )
        exact = None
        if real != np.float64 and not (self.boxes or problem.noisy):
            exact, plan = as_task(problem, np.float64), dataclasses.replace(plan, logs_points=True)
        self.problem, self.algorithm, self.population = problem, algorithm, population
        self.plan, self.count, self._steps = plan, count, 1

        work = rows * (_WORK_PER_COORDINATE * dim + sum(program.work for program in programs))
        size = 8 * (work + rows * min(rows, PAIRWISE_LIMIT) + plan.history_slots * (dim + 4))
        work = work // rows if algorithm.cost(rows) == 1 else work
        self.layout = _batching.lay_out(
            count, work, size, serial=bool(self.boxes), few_points=rows < 64, devices=devices
        )
        compiling = functools.partial(_batching.compile_for, self.layout)
        seed, numbers = np.asarray(seed), np.arange(self.layout.width)
        bare = dataclasses.replace(
            plan, algorithm=Algorithm(round_integers=algorithm.round_integers)
        )
        self._start = compiling(driver.start_group, bare, seed, numbers, numbers > 0, use="brief")
        group, self._init = self._start.output, None
        if type(algorithm).init is not Algorithm.init:
            self._init = compiling(driver.initial_states, plan, group.runs, use="brief")
            group = group._replace(runs=group.runs._replace(state=self._init.output))
        self._advance = compiling(driver.advance_group, plan, group, np.int64(1))
        self._remeasure = exact and compiling(_remeasure_group, exact, group.ring, group.last)
        self._inputs = {
            d: jax.device_put((plan, bare, exact, seed), d) for d in self.layout.devices
        }

    def wait(self) -> None:
        for program in filter(None, (self._start, self._init, self._advance, self._remeasure)):
            program.wait()

    def run_group(self, device: Any, first: int, rows: "Rows", halt: threading.Event) -> None:
        """Take the group that begins with run ``first`` to its end, for the runs that ``rows`` holds."""
        plan, bare, exact, seed = self._inputs[device]
        numbers = first + np.arange(self.layout.width)
        wanted = (rows.numbers.start <= numbers) & (numbers < rows.numbers.stop)
        group = self._start.on(device)(bare, seed, numbers, wanted)
        if self._init:
            states = self._init.on(device)(plan, group.runs)
            group = group._replace(runs=group.runs._replace(state=states))
        places = numbers[wanted] - rows.numbers.start
        while (np.asarray(group.runs.ending) == Ending.RUNNING).any():
            if halt.is_set():
                return
            group, spent = self._slice(self._advance.on(device), plan, group)
            rows.shares[places] = spent[wanted]
        ledger = group.runs.ledger
        best = ledger.record, ledger.residuals
        if self._remeasure:
            best = self._remeasure.on(device)(exact, group.ring, group.last)
        rows.fill(places, wanted, group, *jax.tree.map(np.asarray, best))

    def _slice(self, advance: Callable[..., Any], plan: Plan, group: Group) -> tuple[Group, Any]:
        """Advance for about one slice of time. The results do not depend on where slices end."""
        clock, began = int(np.asarray(group.clock)), time.perf_counter()
        group, spent = advance(plan, group, np.int64(self._steps))
        spent, steps = np.asarray(spent), int(np.asarray(group.clock)) - clock
        fitting = steps * _SLICE_SECONDS / max(time.perf_counter() - began, 1e-6)
        self._steps = int(max(1, fitting))
        return group, spent


class Rows:
    """The results of the runs with these ``numbers``, filled group by group."""

    def __init__(self, job: Job, numbers: range) -> None:
        plan, count, (inequalities, equalities) = job.plan, len(numbers), job.sizes
        self.numbers = numbers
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
        self.shares = np.zeros(count)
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

    def fill(
        self,
        places: np.ndarray,
        wanted: np.ndarray,
        group: Group,
        record: Any,
        residuals: np.ndarray,
    ) -> None:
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
            self.columns[name][places] = np.asarray(values)[wanted]

        ring, last = np.asarray(group.ring), np.array(group.last)
        last[:, 1], last[:, 2] = record.cost, record.violation
        for row, place in zip(np.flatnonzero(wanted), places, strict=True):
            end = int(self.columns["iterations"][place])
            when, entries = history.unroll(ring[:, row], last[row], end, self._length)
            spent, cost, violation, *rest = entries.T
            # The polish may trade the last bits of a value for a safe margin.
            kept = np.fmax.accumulate(np.where(violation == 0, cost, np.nan)[::-1])[::-1]
            value = np.where(violation == 0, self._sign * kept, np.nan)
            logged = (when, spent, value, violation, *rest)
            for column, values in zip(self.history.values(), logged, strict=False):
                column[place] = values
