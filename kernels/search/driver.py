"""The one loop that runs every algorithm: budgets, stopping, status and history.

`start` and `iterate` describe one run. `start_group` and `advance_group` batch them.
"""

import dataclasses
import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels import random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.search import history
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import Ledger, Search
from jaxrel.kernels.search.task import Task

UNLIMITED = 2**62
# An algorithm that evaluates nothing for this many steps would never spend its budget.
_IDLE_LIMIT = 10_000


class Ending(enum.IntEnum):
    """Why a run stopped."""

    RUNNING = 0
    BUDGET = 1
    TARGET = 2
    STALLED = 3
    BREAKDOWN = 4


class Limits(NamedTuple):
    """The stopping rules. One that is not wanted is `UNLIMITED`, or -inf for the target."""

    iterations: Array
    evaluations: Array
    target: Array
    stall: Array
    stall_tolerance: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plan:
    """All that the runs of a batch share.

    ``given`` has the shape of the first population, with NaN for the coordinates to be drawn
    between ``start_lower`` and ``start_upper``.
    """

    algorithm: Algorithm
    task: Task
    limits: Limits
    given: Array
    start_lower: Array
    start_upper: Array
    history_slots: int = dataclasses.field(metadata={"static": True})
    logs_diversity: bool = dataclasses.field(metadata={"static": True})
    logs_points: bool = dataclasses.field(metadata={"static": True})


class Run(NamedTuple):
    """Everything needed to carry one run on."""

    key: Array
    state: Any
    ledger: Ledger
    ending: Array
    iterations: Array
    improved_at: Array  # the last iteration that beat ``mark``
    mark: Array  # the record's cost and violation at that iteration


class Group(NamedTuple):
    """Runs that step together, with the ring of history entries and the last entry of each."""

    runs: Run
    clock: Array
    ring: Array
    last: Array


def first_population(key: Array, given: Array, lower: Array, upper: Array) -> Array:
    """The points that the run with this key starts from, before rounding."""
    share = random.uniform(random.split(key, 4)[0], given.shape, given.dtype)
    # The inner minimum rules out a fused multiply-add, so every compiler gives the same points.
    drawn = jnp.minimum(lower + jnp.minimum(share * (upper - lower), upper - lower), upper)
    return jnp.where(jnp.isnan(given), drawn, given)


def _share_spent(plan: Plan, iterations: Array, evaluations: Array) -> Array:
    limits, population = plan.limits, len(plan.given)
    by_iterations = iterations / jnp.maximum(limits.iterations, 1)
    by_evaluations = (evaluations - population) / jnp.maximum(limits.evaluations - population, 1)
    return jnp.clip(jnp.maximum(by_iterations, by_evaluations), 0, 1)


def share_done(plan: Plan, run: Run) -> Array:
    """How much of a run is over, from 0 to 1."""
    spent = _share_spent(plan, run.iterations, run.ledger.evaluations)
    return jnp.where(run.ending == Ending.RUNNING, spent, 1)


def open_search(plan: Plan, run: Run) -> Search:
    """The `Search` for a run's next step. A run that has ended may evaluate nothing."""
    spent, dtype = run.ledger.evaluations, plan.given.dtype
    expected = spent + plan.algorithm.cost(len(plan.given))
    return Search(
        iteration=(run.iterations + 1).astype(dtype),
        progress=_share_spent(plan, run.iterations + 1, expected).astype(dtype),
        elapsed=_share_spent(plan, run.iterations, spent).astype(dtype),
        _task=plan.task,
        _ledger=run.ledger,
        _allowance=jnp.where(run.ending == Ending.RUNNING, plan.limits.evaluations, spent),
        _noise=random.split(run.key, 4)[1],
        _stores_rounded=plan.algorithm.round_integers,
    )


def _settle(plan: Plan, run: Run, search: Search) -> Run:
    """Book a step's evaluations and decide whether the run goes on."""
    limits, ledger = plan.limits, search._ledger
    standing = jnp.stack([ledger.record.cost, ledger.record.violation])
    margin = jnp.where(jnp.isinf(run.mark), 0, limits.stall_tolerance * jnp.abs(run.mark))
    gained = standing < run.mark - margin
    improved = gained[1] | (gained[0] & (standing[1] == run.mark[1]))
    improved |= (standing[1] == 0) & (run.mark[1] > 0)
    improved_at = jnp.where(improved, run.iterations, run.improved_at)
    reasons = {
        Ending.STALLED: run.iterations - improved_at >= limits.stall,
        Ending.BUDGET: (run.iterations >= limits.iterations)
        | (ledger.evaluations >= limits.evaluations),
        Ending.TARGET: (standing[1] == 0) & (standing[0] <= limits.target),
        Ending.BREAKDOWN: ledger.broken | (run.iterations > _IDLE_LIMIT + 100 * ledger.evaluations),
    }
    ending = run.ending
    for reason, holds in reasons.items():  # a later reason overrides an earlier one
        ending = jnp.where(holds & (run.ending == Ending.RUNNING), int(reason), ending)
    mark = jnp.where(improved, standing, run.mark)
    return run._replace(ledger=ledger, ending=ending, improved_at=improved_at, mark=mark)


def start(plan: Plan, key: Array, wanted: Array) -> Run:
    """Draw and evaluate the first population. A run that is not ``wanted`` only fills a group."""
    task, points = plan.task, first_population(key, plan.given, plan.start_lower, plan.start_upper)
    worst, zero = jnp.full((), jnp.inf, points.dtype), jnp.zeros((), jnp.int64)
    nothing = Members(task.snap(points[0]), worst, worst)
    residuals = jax.eval_shape(task.measure, points[0], key, wanted)[1]
    unknown = jnp.full(residuals.shape, jnp.nan, points.dtype)
    ledger = Ledger(nothing, nothing, unknown, zero, zero, jnp.zeros((), bool))
    ending = jnp.where(wanted, zero, int(Ending.BUDGET))
    run = Run(key, None, ledger, ending, zero, zero, jnp.stack([worst, worst]))
    members, search = open_search(plan, run).evaluate(points)
    state = plan.algorithm.init(random.split(key, 4)[2], members, search)
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
    return _settle(plan, run._replace(state=state), search)


def iterate(plan: Plan, run: Run) -> Run:
    """Do one iteration. Only the algorithm's own state changes once the run has ended."""
    key = random.fold_in(random.split(run.key, 4)[3], run.iterations)
    outcome = plan.algorithm.step(key, run.state, open_search(plan, run))
    name = type(plan.algorithm).__name__
    if not (isinstance(outcome, tuple) and len(outcome) == 2 and isinstance(outcome[1], Search)):
        raise InputError(f"{name}.step must return the pair (state, search)")
    state, search = outcome
    before, after = (jax.tree.map(jnp.shape, tree) for tree in (run.state, state))
    if before != after:
        raise InputError(f"{name}.step must keep its state's shapes: {before} became {after}")
    state = jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), run.state, state)
    iterations = run.iterations + (run.ending == Ending.RUNNING)
    return _settle(plan, run._replace(state=state, iterations=iterations), search)


def _entry(plan: Plan, run: Run) -> Array:
    """A history entry: evaluations, cost, violation, then diversity and the point on request."""
    record = run.ledger.record
    columns = [run.ledger.evaluations, record.cost, record.violation]
    if plan.logs_diversity:
        columns.append(history.diversity(plan.algorithm.positions(run.state)))
    if plan.logs_points:
        columns.append(record.x)
    return jnp.hstack(columns, dtype=jnp.float64)


def start_group(plan: Plan, seed: Array, numbers: Array, count: Array) -> Group:
    """Start the runs with these ``numbers``, of which those from ``count`` on are padding."""
    keys = random.fold_in(seed, numbers)
    runs = jax.vmap(functools.partial(start, plan))(keys, numbers < count)
    last = jax.vmap(functools.partial(_entry, plan))(runs)
    ring = jnp.broadcast_to(last, (plan.history_slots, *last.shape))
    return Group(runs, jnp.zeros((), jnp.int64), ring, last)


def advance_group(plan: Plan, group: Group, steps: Array) -> tuple[Group, Array]:
    """Do at most ``steps`` iterations. Also return how much of each run is over."""
    until = group.clock + steps

    def unfinished(group: Group) -> Array:
        return (group.clock < until) & (group.runs.ending == Ending.RUNNING).any()

    def tick(group: Group) -> Group:
        runs, clock = jax.vmap(functools.partial(iterate, plan))(group.runs), group.clock + 1
        live = (group.runs.ending == Ending.RUNNING)[:, None]
        last = jnp.where(live, jax.vmap(functools.partial(_entry, plan))(runs), group.last)
        slot = clock % plan.history_slots
        kept = live & history.is_kept(clock, plan.history_slots)
        entry = jnp.where(kept, last, lax.dynamic_index_in_dim(group.ring, slot, keepdims=False))
        return Group(runs, clock, lax.dynamic_update_index_in_dim(group.ring, entry, slot, 0), last)

    group = lax.while_loop(unfinished, tick, group)
    return group, jax.vmap(functools.partial(share_done, plan))(group.runs)


def remeasure(task: Task, points: Array) -> tuple[Members, Array]:
    """The best of one run's logged ``points`` under ``task``, and its residuals."""
    key, counts = jnp.zeros((), jnp.uint64), jnp.ones(len(points), bool)
    value, violation, residuals = task.measure_rows(points, key, counts)
    members = Members(points, value, violation)
    return members.take(members.best_row()), residuals[members.best_row()]
