"""An algorithm's only access to the problem. Every point is clipped, rounded and counted here."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels import checks, random, vecmath
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.lockstep import if_any_on_cpu
from jaxrel.kernels.search.budget_checkpoints import CheckpointRecord
from jaxrel.kernels.search.members import Members, best_of, first_objective, take
from jaxrel.kernels.search.task import Evaluator, Measured, Task

# How many promising points a stage may pass on to the later ones.
SHORTLIST = 8


@jax.jit
def count_evaluations(before: Array, count: Array) -> Array:
    """`jax_internals.counting` finds each evaluation in a traced step by this name, so it must stay."""
    return before + count


class Notes(NamedTuple):
    """What the stages of a run tell the later ones, and the caller."""

    shortlist: Array  # promising points other than the best feasible one, or rows of NaN
    outcome: Array  # a `PolishStatus`
    standard_error: Array


class Ledger(NamedTuple):
    """The account of one run, which only `Search` writes.

    With several objectives, its best points go by the first.
    """

    incumbent: Members  # the best point as the algorithm ranks and stores it
    best_feasible: Members  # the best point as it was evaluated, feasibility first, with no penalty
    residuals: Array  # of ``best_feasible``
    evaluations: Array
    failures: Array
    broken: Array  # whether a point with a NaN coordinate was proposed
    notes: Notes | None = None  # if the run has a polish
    record: CheckpointRecord | None = None  # if the task has checkpoints


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Search:
    """One run as its algorithm sees it. Algorithms receive one; they never build one.

    Attributes:
        iteration: t, which is 1 in the first step.
        progress: τ = t/T, the share of the budget that is spent once this step is done. With a
            budget in evaluations it is worked out from those spent and `Algorithm.cost`.
        elapsed: (t - 1)/T, the share spent before this step.
    """

    iteration: Array
    progress: Array
    elapsed: Array
    _task: Task
    _ledger: Ledger
    _allowance: Array
    _noise: Array
    _stores_rounded: Array | np.bool_

    @property
    def lower(self) -> Array:
        """The lower bounds, shape (dim,)."""
        return self._task.lower

    @property
    def upper(self) -> Array:
        """The upper bounds, shape (dim,)."""
        return self._task.upper

    @property
    def width(self) -> Array:
        """The upper bounds less the lower ones."""
        return self.upper - self.lower

    @property
    def best(self) -> Members:
        """The best point so far. With several objectives, it has only the first."""
        return self._ledger.incumbent

    @property
    def evaluations(self) -> Array:
        """How many points have been evaluated."""
        return self._ledger.evaluations

    @property
    def budget(self) -> Array:
        """How many may be evaluated in all: a huge number if only the iterations are limited."""
        return self._allowance

    @property
    def integer(self) -> Array:
        """Which variables take whole values only, shape (dim,)."""
        mask = self._task.integer
        return jnp.zeros(self.lower.shape, bool) if mask is None else mask

    @property
    def domain(self) -> Any:
        """What a kind of problem offers to the methods that are made for it. Usually None."""
        return self._task.hooks.domain

    def evaluate(
        self, points: Array, where: Array | None = None, *, probe: bool = False
    ) -> tuple[Members, "Search"]:
        """Evaluate ``points``, shape (rows, dim). Carry on with the `Search` that is returned.

        Points are clipped to the box and evaluated at the nearest integers. Rows where ``where``
        is false, and rows beyond the budget, are not counted and come back ranked last. A
        ``probe`` is counted but cannot become `best`. A NaN coordinate ends the run with the
        status "breakdown".
        """
        if self._task.objective is None:
            raise InputError(
                "init cannot evaluate, as its evaluations would not be counted. Ask for a larger "
                "first population with first_size, or evaluate in the step whose iteration is 1"
            )
        dim = len(self.lower)
        with checks.asserted(f"search.evaluate takes points of shape (rows, {dim})") as chex:
            chex.assert_shape(points, (None, dim))
        if where is not None:
            with checks.asserted(
                "search.evaluate takes a where with an entry for each row"
            ) as chex:
                chex.assert_is_broadcastable(jnp.shape(where), points.shape[:1])
            where = jnp.broadcast_to(where, len(points)).astype(bool)
        inside = self._clip(points)
        found, search = self._measure(inside, where, probe=probe)
        members = self._penalise(found.members)
        stored = inside
        if self._task.integer is not None:
            stored = jnp.where(self._stores_rounded, members.x, inside)
        members = members._replace(x=stored)
        if probe:
            return members, search
        incumbent = self._ledger.incumbent.greedy(best_of(first_objective(members))[1])
        return members, search._with_ledger(incumbent=incumbent)

    def _clip(self, points: Array) -> Array:
        inside = vecmath.clip(points.astype(self.lower.dtype), self.lower, self.upper)
        # A request stores its points anyway, so `once` would store them a second time.
        requested = isinstance(self._task.objective, Evaluator) and self._task.objective.on_cpu
        if requested:
            return jax.lax.optimization_barrier(inside)
        return vecmath.once(inside, on_accelerator=True)

    def _with_ledger(self, **entries: Any) -> "Search":
        return dataclasses.replace(self, _ledger=self._ledger._replace(**entries))

    def _admit(self, inside: Array, where: Array | None) -> tuple[Array, Array]:
        """The rows that get a value, and those that count. A run with a memory may know some."""
        task, spent = self._task, self._ledger.evaluations
        left = self._allowance - spent
        if task.admit is not None:
            wanted = jnp.ones(len(inside), bool) if where is None else where
            return task.admit(task.snap(inside), wanted, spent, left)
        if where is None:
            counts = jnp.arange(len(inside)) < left
        else:
            counts = if_any_on_cpu(
                where.sum() > left,
                lambda: where & (jnp.cumsum(where, dtype=jnp.int32) <= left),
                lambda: where,
            )
        return counts, counts

    def _measure(
        self, inside: Array, where: Array | None, probe: bool = False, derivative: str | None = None
    ) -> tuple[Measured, "Search"]:
        task, ledger = self._task, self._ledger
        answered, counts = self._admit(inside, where)
        undefined = counts & jnp.isnan(inside).any(axis=1)
        answered, counts = answered & ~undefined, counts & ~undefined
        noise = random.fold_in(self._noise, ledger.evaluations)
        found = task.measure_rows(inside, noise, answered, derivative, where is not None)
        failed = counts & jnp.isinf(found.members.violation)
        # They are counted together, which is one launch on an accelerator.
        counted, failures, broken = jnp.stack([counts, failed, undefined]).sum(axis=1)
        search = self._with_ledger(
            evaluations=count_evaluations(ledger.evaluations, counted),
            failures=ledger.failures + failures,
            broken=ledger.broken | (broken > 0),
        )
        if task.checkpoints is not None:
            assert ledger.record is not None
            costs = _feasible_cost(found.members)
            costs = jnp.where(counts & (not probe), costs, jnp.inf)
            best = _feasible_cost(ledger.best_feasible)
            record = ledger.record.after(task.checkpoints, ledger.evaluations, best, costs, counts)
            search = search._with_ledger(record=record)
        if probe:
            return found, search
        row, winner = best_of(first_objective(found.members))
        improved = winner.beats(ledger.best_feasible)
        return found, search._with_ledger(
            best_feasible=ledger.best_feasible.replace(improved, winner),
            residuals=jnp.where(improved, take(found.residuals, row), ledger.residuals),
        )

    def _penalise(self, members: Members) -> Members:
        penalty = self._task.penalty
        if penalty is None:
            return members
        failed = jnp.isinf(members.violation)
        cost = jnp.minimum(members.cost + penalty * members.violation, jnp.finfo(penalty.dtype).max)
        violation = jnp.where(failed, members.violation, 0)
        return Members(members.x, jnp.where(failed, jnp.inf, cost), violation)


def _feasible_cost(members: Members) -> Array:
    return jnp.where(members.violation == 0, members.cost, jnp.inf)


def ledger_of(search: Search) -> Ledger:
    """The whole account, which the driver and the polishers may read."""
    return search._ledger


def notes_of(search: Search) -> Notes:
    """The `Notes` of a run that has a polish."""
    assert search._ledger.notes is not None
    return search._ledger.notes


def update_notes(search: Search, **entries: Array) -> Search:
    """Change the run's `Notes`."""
    notes = notes_of(search)
    typed = {name: jnp.asarray(v, getattr(notes, name).dtype) for name, v in entries.items()}
    return search._with_ledger(notes=notes._replace(**typed))


def add_to_shortlist(search: Search, place: Array, point: Array) -> Search:
    """Offer a point to the later stages, if there are any. An idle run offers nothing."""
    if (notes := search._ledger.notes) is None:
        return search
    here = (jnp.arange(SHORTLIST) == place) & (search.evaluations < search.budget)
    return update_notes(search, shortlist=jnp.where(here[:, None], point, notes.shortlist))


def examine(
    search: Search,
    points: Array,
    where: Array | None = None,
    derivative: str | None = None,
    probe: bool = False,
) -> tuple[Measured, Search]:
    """`Search.evaluate` for a polisher, which sees residuals and derivatives and no penalty."""
    return search._measure(search._clip(points), where, probe, derivative)


def prefer(search: Search, where: Array, point: Members, residuals: Array) -> Search:
    """Make an evaluated point the best feasible one, although it may be worse."""
    ledger = search._ledger
    residuals = jnp.where(where, residuals, ledger.residuals)
    return search._with_ledger(
        best_feasible=ledger.best_feasible.replace(where, point), residuals=residuals
    )


def tolerances_of(search: Search) -> Array:
    """The tolerance of each residual, which is 0 for an inequality."""
    return search._task.tolerances()
