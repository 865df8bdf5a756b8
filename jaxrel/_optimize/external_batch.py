"""The runs of an outside optimiser. They are counted and recorded on the host, as `Search` does on a device."""

import contextlib
import math
import threading
from collections.abc import Callable, Sequence
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._optimize.batch import Batch
from jaxrel._optimize.checkpoint import Checkpoint
from jaxrel._optimize.columns import Columns, checkpoint_columns, history_length, result_columns
from jaxrel._optimize.external import External
from jaxrel._optimize.pipeline import Pipeline
from jaxrel._optimize.planning import Setup
from jaxrel._optimize.shared_plans import functions_of
from jaxrel._runtime.layout import Layout, lay_out
from jaxrel._runtime.workers import Workers
from jaxrel.kernels import random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler.programs import compile_for
from jaxrel.kernels.search import driver
from jaxrel.kernels.search.budget_checkpoints import CheckpointRecord
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import Ledger
from jaxrel.kernels.search.solution import RunStatus
from jaxrel.kernels.search.task import Task

# Above any feasible value, and still small enough for a library to square it.
_INFEASIBLE, _LARGEST_VIOLATION = 1e100, 1e50
# Many libraries seed NumPy's global generator, so two runs at once would not be repeatable.
_ONE_RUN_AT_A_TIME = threading.RLock()


class _RunOver(BaseException):
    """Ends a run from inside ``f``. It is no `Exception`, as a library may catch those and go on."""


def _measure(task: Task, x: Array, run_and_call: Array) -> Array:
    """One point's cost, violation, coordinates as evaluated and residuals, in one array."""
    key = random.fold_in(random.fold_in(run_and_call[0], run_and_call[1]), run_and_call[2])
    members, residuals, _ = task.measure_rows(x[None], key, jnp.ones(1, bool))
    return jnp.concatenate([members.cost, members.violation, members.x[0], residuals[0]])


class _Account:
    """One run: its count, its best point, and the evaluation at which each improvement came."""

    def __init__(self, setup: Setup, measure: Callable[[np.ndarray, int], np.ndarray]) -> None:
        self._setup = setup
        self._measure = measure
        task = setup.plan.task
        self.lower, self.upper = np.array(task.lower), np.array(task.upper)
        self.budget = int(setup.plan.limits.evaluations)
        self._target = float(setup.plan.limits.target)
        self._penalty = None if task.penalty is None else float(task.penalty)
        self.spent = self._failures = 0
        self.ending = RunStatus.RUNNING
        self._best = np.concatenate([[np.inf] * 2, self.lower, [np.nan] * setup.residuals])
        self._improvements = [(0, math.inf, math.inf)]

    def evaluate(self, point: object) -> float:
        """What the outside optimiser is told of this point."""
        x = np.asarray(point, float)
        if x.size != len(self.lower):
            raise InputError(
                f"{self._setup.algorithm.name} must give f one point of {len(self.lower)} numbers, "
                f"not shape {x.shape}"
            )
        if self.ending is RunStatus.RUNNING and np.isnan(x).any():
            self.ending = RunStatus.BREAKDOWN
        if self.ending is not RunStatus.RUNNING:
            raise _RunOver
        found = self._measure(np.clip(x.ravel(), self.lower, self.upper), self.spent)
        cost, violation = found[:2].tolist()
        self.spent += 1
        self._failures += violation == math.inf
        if (violation, cost) < (self._best[1], self._best[0]):
            self._best = found
            self._improvements.append((self.spent, cost, violation))
        if violation == 0 and cost <= self._target:
            self.ending = RunStatus.TARGET
        elif self.spent == self.budget:
            self.ending = RunStatus.BUDGET
        if violation in (0, math.inf):
            return cost
        if self._penalty is not None:
            return cost + self._penalty * violation
        return _INFEASIBLE * (1 + min(violation, _LARGEST_VIOLATION))

    def _best_after(self, evaluations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best cost, or infinity if it is infeasible, and its violation."""
        when, cost, violation = np.array(self._improvements).T
        last = np.searchsorted(when, evaluations, "right") - 1
        return np.where(violation == 0, cost, np.inf)[last], violation[last]

    def columns(self) -> Columns:
        """The run as a group of one. Each evaluation counts as an iteration."""
        setup, dim = self._setup, len(self.lower)
        cost, violation, x, residuals = np.split(self._best[None], [1, 2, 2 + dim], axis=1)
        best = Members(x, cost[0], violation[0])  # type: ignore[arg-type]
        spent, failures, improved_at, ending = np.array(
            [[self.spent], [self._failures], [self._improvements[-1][0]], [self.ending]]
        )
        ledger = Ledger(best, best, residuals, spent, failures, np.zeros(1, bool))  # type: ignore[arg-type]
        run = SimpleNamespace(
            ledger=ledger,
            ending=ending,
            running=ending == RunStatus.RUNNING,
            iterations=spent,
            improved_at=improved_at,
        )
        return result_columns(setup, run, best, residuals) | self._history() | self._checkpoints()

    def _history(self) -> Columns:
        plan, length = self._setup.plan, history_length(self._setup)
        stride = max(math.ceil((self.spent - 1) / (length - 1)), 1)
        when = np.minimum(1 + stride * np.arange(length), self.spent)[None]
        cost, violation = self._best_after(when)
        columns = {
            "history_iteration": when,
            "history_evaluations": when,
            "history_value": np.where(violation == 0, self._setup.goal.sign * cost, np.nan),
            "history_violation": violation,
        }
        # Its population and its state cannot be seen.
        if plan.logs_diversity:
            columns |= dict.fromkeys(["diversity_mean", "diversity_peak"], np.full(1, np.nan))
            columns["history_diversity"] = np.full((1, length), np.nan)
        if plan.records:
            columns["history_recorded"] = np.full((1, length, len(plan.records)), np.nan)
        return columns

    def _checkpoints(self) -> Columns:
        if (checkpoints := self._setup.plan.task.checkpoints) is None:
            return {}
        solving = (
            n for n, cost, bad in self._improvements if not bad and cost <= checkpoints.solved
        )
        costs, _ = self._best_after(np.asarray(checkpoints.evaluations))
        record = CheckpointRecord(costs[None], np.array([next(solving, 0)]))  # type: ignore[arg-type]
        return checkpoint_columns(self._setup, record, self._best[:1])


def _refuse_unusable_options(setup: Setup) -> None:
    plan, name = setup.plan, setup.algorithm.name
    if plan.limits.evaluations == driver.UNLIMITED or plan.limits.iterations != driver.UNLIMITED:
        raise InputError(f"the iterations of {name} cannot be seen, so give only evaluations")
    unusable = {
        "stall": plan.limits.stall != driver.UNLIMITED,
        "start": not np.isnan(plan.given).all(),
        "polish": setup.algorithm.polish,
        "float32": plan.given.dtype != np.float64,
    }
    for option, given in unusable.items():
        if given:
            raise InputError(f"{name} is an outside optimiser, which cannot take {option}")


class ExternalBatch(Batch):
    """A `Batch` whose groups are single runs, with one program that evaluates one point."""

    def _preferred_layout(self, devices: Sequence[jax.Device] | None) -> Layout:
        _refuse_unusable_options(self.setup)
        return lay_out(1, 1, 1, serial=True, devices=devices, cpu_width=1)._replace(width=1)

    def _use_layout(self, layout: Layout) -> None:
        self.layout = layout
        self._task = jax.device_put(functions_of(self.setup.plan), layout.devices[0])
        example = np.asarray(self._task.lower), np.zeros(3, np.uint64)
        self._program = compile_for(layout.devices[:1], _measure, self._task, *example)

    @property
    def pipelines(self) -> list[Pipeline]:
        return []

    def run(
        self,
        checkpoint: Checkpoint,
        progress: bool | None,
        seconds: float = math.inf,
        stops: Callable[[], bool] | None = None,
    ) -> None:
        if stops or seconds < math.inf:
            raise InputError(
                f"{self.setup.algorithm.name} is an outside optimiser, which cannot be paused, so "
                "it takes neither seconds nor a callback"
            )
        super().run(checkpoint, progress)

    def compute(
        self,
        workers: Workers,
        checkpoint: Checkpoint,
        devices: Sequence[jax.Device],
        steps: int | None = None,
    ) -> None:
        for place, number in enumerate(checkpoint.group_starts(1)):
            if number in checkpoint.ended:
                continue
            while not _ONE_RUN_AT_A_TIME.acquire(timeout=0.1):
                workers.pause()
            try:
                account = self._one_run(workers, number)
            finally:
                _ONE_RUN_AT_A_TIME.release()
            checkpoint.store(number, account.columns())
            checkpoint.ended.add(number)
            checkpoint.shares[place] = 1

    def _account(self, number: int) -> _Account:
        evaluate = self._program.on(self.layout.devices[0])

        def measure(x: np.ndarray, call: int) -> np.ndarray:
            return np.asarray(
                evaluate(self._task, x, np.array([self._seed, number, call], np.uint64))
            )

        return _Account(self.setup, measure)

    def _one_run(self, workers: Workers, number: int) -> _Account:
        algorithm, account = self.setup.algorithm, self._account(number)
        assert isinstance(algorithm, External)
        errors: list[Exception] = []
        counting = threading.Lock()  # a library may call f from several threads

        def f(x: np.ndarray) -> float:
            try:
                if account.spent % 64 == 0 or self.setup.boxes:
                    workers.pause()
                with counting:
                    return account.evaluate(x)
            except Exception as error:
                errors.append(error)
                raise _RunOver from None

        # To some libraries 0 means "seed from the clock", and others take only 31 bits.
        entropy = np.random.SeedSequence([int(self._seed), number]).generate_state(1)[0]
        seed = 1 + int(entropy) % (2**31 - 2)
        with contextlib.suppress(_RunOver):
            algorithm.run(f, account.lower.copy(), account.upper.copy(), account.budget, seed)
        if errors:
            raise errors[0]
        if account.ending is RunStatus.RUNNING:
            if not account.spent:
                raise InputError(
                    f"{algorithm.name} returned without calling f. It must call f in this process"
                )
            account.ending = RunStatus.EXHAUSTED
        return account

    def columns_so_far(self, checkpoint: Checkpoint) -> Columns:
        """A run that was cut short is lost, and begins again when the runs are resumed."""
        for number in set(checkpoint.group_starts(1)) - checkpoint.ended:
            checkpoint.store(number, self._account(number).columns())
        return {name: column.copy() for name, column in checkpoint.table.items()}


def batch_class(setup: Setup) -> type[Batch]:
    return ExternalBatch if isinstance(setup.algorithm, External) else Batch
