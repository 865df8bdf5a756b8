"""One run of any algorithm: its first population, its iterations, its budgets and its stopping.

A run has up to two stages: the algorithm's own, then a polish of its best point.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import checks, jax_config, random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.lockstep import if_any, select
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.polish import Polisher
from jaxrel.kernels.search.search import Ledger, Search, ledger_of
from jaxrel.kernels.search.solution import RunStatus
from jaxrel.kernels.search.task import Task

UNLIMITED = 2**62
# An algorithm that evaluates nothing for this many steps would never spend its budget.
_IDLE_LIMIT = 10_000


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
    between ``start_lower`` and ``start_upper``. ``revision`` tells apart the forms that a user's
    own algorithm has had. ``stage`` is "search" or "polish" for a plan that does only that stage,
    while the runs in the other one wait.
    """

    algorithm: Algorithm
    task: Task
    limits: Limits
    given: Array
    start_lower: Array
    start_upper: Array
    polisher: Polisher | None = dataclasses.field(metadata={"static": True})
    history_slots: int = dataclasses.field(metadata={"static": True})
    logs_diversity: bool = dataclasses.field(metadata={"static": True})
    logs_points: bool = dataclasses.field(metadata={"static": True})
    revision: Hashable = dataclasses.field(default=None, metadata={"static": True})
    stage: str = dataclasses.field(default="both", metadata={"static": True})


class Work(NamedTuple):
    """An amount of a run's budget."""

    iterations: Any
    evaluations: Any


class RunState(NamedTuple):
    """Everything needed to carry one run on."""

    key: Array
    state: Any
    ledger: Ledger
    ending: Array
    iterations: Array
    improved_at: Array  # the last iteration that beat ``mark``
    mark: tuple[Array, Array]  # the record's cost and violation at that iteration
    deadline: Work  # at which the present stage ends
    verdict: Array  # why the algorithm's own stage ended; the polish follows
    polish: Any

    @property
    def running(self) -> Array:
        return self.ending == RunStatus.RUNNING

    def is_in(self, stage: str) -> Array:
        """Whether the run has another iteration to do in this stage, or in "both"."""
        if stage == "both":
            return self.running
        return self.running & ((self.verdict == RunStatus.RUNNING) == (stage == "search"))


def first_population(key: Array, given: Array, lower: Array, upper: Array) -> Array:
    """The points that the run with this key starts from, before rounding."""
    share = random.uniform(random.split(key, 4)[0], given.shape, given.dtype)
    # The inner minimum rules out a fused multiply-add, so every compiler gives the same points.
    drawn = jnp.minimum(lower + jnp.minimum(share * (upper - lower), upper - lower), upper)
    return jnp.where(jnp.isnan(given), drawn, given)


def _whole_budget(plan: Plan) -> Work:
    return Work(plan.limits.iterations, plan.limits.evaluations)


def _reserve(plan: Plan) -> Work:
    """What is kept back for the polish."""
    if (polisher := plan.polisher) is None:
        return Work(0, 0)
    spare = Work(plan.limits.iterations, plan.limits.evaluations - len(plan.given))
    shares = (jnp.asarray(polisher.share * amount).astype(jnp.int64) for amount in spare)
    return Work(*map(jnp.minimum, shares, (polisher.steps, polisher.steps * polisher.rows)))


def _share_spent(plan: Plan, budget: Work, iterations: Array, evaluations: Array) -> Array:
    first = len(plan.given)
    by_iterations = iterations / jnp.maximum(budget.iterations, 1)
    by_evaluations = (evaluations - first) / jnp.maximum(budget.evaluations - first, 1)
    return jnp.clip(jnp.maximum(by_iterations, by_evaluations), 0, 1)


def share_done(plan: Plan, run: RunState) -> Array:
    """How much of a run is over, from 0 to 1."""
    spent = _share_spent(plan, _whole_budget(plan), run.iterations, run.ledger.evaluations)
    return jnp.where(run.running, spent, 1)


def open_search(plan: Plan, run: RunState, active: Array) -> Search:
    """The `Search` for a run's next step. One that is not ``active`` may evaluate nothing."""
    spent, dtype = run.ledger.evaluations, plan.given.dtype
    expected = spent + plan.algorithm.cost(len(plan.given))
    return Search(
        iteration=(run.iterations + 1).astype(dtype),
        progress=_share_spent(plan, run.deadline, run.iterations + 1, expected).astype(dtype),
        elapsed=_share_spent(plan, run.deadline, run.iterations, spent).astype(dtype),
        _task=plan.task,
        _ledger=run.ledger,
        _allowance=jnp.where(active, run.deadline.evaluations, spent),
        _noise=random.split(run.key, 4)[1],
        _stores_rounded=plan.algorithm.round_integers,
    )


def _has_improved(plan: Plan, run: RunState) -> Array:
    """Whether the record beats the mark by more than the tolerance."""
    (_, cost, violation), (marked_cost, marked_violation) = run.ledger.record, run.mark

    def gained(now: Array, mark: Array) -> Array:
        return now < mark - jnp.where(
            jnp.isinf(mark), 0, plan.limits.stall_tolerance * jnp.abs(mark)
        )

    cheaper = gained(cost, marked_cost) & (violation == marked_violation)
    return (
        cheaper | gained(violation, marked_violation) | ((violation == 0) & (marked_violation > 0))
    )


def _settle(plan: Plan, run: RunState) -> RunState:
    """Decide whether the run goes on, and in which stage."""
    limits, ledger, record = plan.limits, run.ledger, run.ledger.record
    improved, searching = _has_improved(plan, run), run.verdict == RunStatus.RUNNING
    improved_at = jnp.where(improved, run.iterations, run.improved_at)
    reasons = {
        RunStatus.STALLED: searching & (run.iterations - improved_at >= limits.stall),
        RunStatus.BUDGET: (run.iterations >= run.deadline.iterations)
        | (ledger.evaluations >= run.deadline.evaluations),
        RunStatus.TARGET: (record.violation == 0) & (record.cost <= limits.target),
        RunStatus.BREAKDOWN: ledger.broken
        | (run.iterations > _IDLE_LIMIT + 100 * ledger.evaluations),
    }
    ending = run.ending
    for reason, holds in reasons.items():  # a later reason overrides an earlier one
        ending = jnp.where(holds & run.running, int(reason), ending)
    if plan.polisher is not None:
        reserve = _reserve(plan)
        over = run.running & ((ending == RunStatus.BUDGET) | (ending == RunStatus.STALLED))
        polishes = over & searching & (reserve.iterations > 0) & (reserve.evaluations > 0)
        later = Work(run.iterations + reserve.iterations, ledger.evaluations + reserve.evaluations)
        run = run._replace(
            verdict=jnp.where(over & searching, ending, run.verdict),
            deadline=select(polishes, later, run.deadline),
        )
        ending = jnp.where(polishes, int(RunStatus.RUNNING), jnp.where(over, run.verdict, ending))
    mark = select(improved, (record.cost, record.violation), run.mark)
    return run._replace(ending=ending, improved_at=improved_at, mark=mark)


def _strongly_typed(state: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def start(plan: Plan, key: Array, wanted: Array) -> RunState:
    """Begin a run. One that is not ``wanted`` only fills a group."""
    run = populate(plan, key, wanted)
    return run._replace(state=initial_state(plan, run))


def initial_state(plan: Plan, run: RunState) -> Any:
    """The algorithm's state for a run that `populate` has begun."""
    before = run._replace(ledger=run.ledger._replace(evaluations=0 * run.ledger.evaluations))
    search = open_search(plan, before, run.ledger.evaluations > 0)
    search = dataclasses.replace(search, _ledger=run.ledger)
    with _inside(plan, plan.algorithm):
        return _strongly_typed(plan.algorithm.init(random.split(run.key, 4)[2], run.state, search))


def populate(plan: Plan, key: Array, wanted: Array) -> RunState:
    """Draw and evaluate the first population, which stands in for the algorithm's state."""
    task, points = plan.task, first_population(key, plan.given, plan.start_lower, plan.start_upper)
    if (place := task.hooks.place) is not None:
        placed = jax.vmap(place, (None, 0, None))(task.hooks.domain, points, task.upper)
        points = jnp.where(jnp.isnan(plan.given), placed, points)
    if task.valid is not None:
        wanted &= task.valid
    worst, zero = jnp.full((), jnp.inf, points.dtype), jnp.zeros((), jnp.int64)
    nothing = Members(task.snap(points[0]), worst, worst)
    unknown = jnp.full(task.residual_count(), jnp.nan, points.dtype)
    run = RunState(
        key=key,
        state=None,
        ledger=Ledger(nothing, nothing, unknown, zero, zero, jnp.zeros((), bool)),
        ending=jnp.where(wanted, zero, int(RunStatus.INVALID)),
        iterations=zero,
        improved_at=zero,
        mark=(worst, worst),
        deadline=jax.tree.map(jnp.subtract, _whole_budget(plan), _reserve(plan)),
        verdict=zero,
        polish=None,
    )
    members, search = open_search(plan, run, wanted).evaluate(points)
    polish = None if plan.polisher is None else plan.polisher.init(search)
    state, polish = _strongly_typed((members, polish))
    return _settle(plan, run._replace(state=state, polish=polish, ledger=ledger_of(search)))


@contextlib.contextmanager
def _inside(plan: Plan, mover: Any) -> Iterator[None]:
    """Trace an algorithm's own code as it is now, and explain the commonest mistake in it."""
    try:
        with jax_config.edition(plan.revision) if plan.revision else contextlib.nullcontext():
            yield
    except (TypeError, ValueError) as error:
        if "PRNG key" not in str(error):
            raise
        raise InputError(
            f"{type(mover).__name__} gave its key to jax.random. Draw with jaxrel.random, which "
            "is faster, or convert the key first: jaxrel.random.as_jax_key(key)"
        ) from error


def _step(plan: Plan, mover: Any, key: Array, state: Any, search: Search) -> tuple[Any, Ledger]:
    """Call an algorithm's or a polisher's step, and hold it to the contract."""
    with _inside(plan, mover):
        outcome, name = mover.step(key, state, search), type(mover).__name__
    if not (isinstance(outcome, tuple) and len(outcome) == 2 and isinstance(outcome[1], Search)):
        raise InputError(f"{name}.step must return the pair (state, search)")
    with checks.asserted(f"{name}.step must keep its state's structure and shapes") as chex:
        chex.assert_trees_all_equal_shapes(state, after := _strongly_typed(outcome[0]))
    return jax.tree.map(lambda old, new: new.astype(old.dtype), state, after), ledger_of(outcome[1])


def iterate(plan: Plan, run: RunState) -> RunState:
    """Do one iteration. Only the algorithm's own state changes once its stage has ended."""
    key = random.fold_in(random.split(run.key, 4)[3], run.iterations)
    due, searching, polishing = map(run.is_in, (plan.stage, "search", "polish"))

    def search() -> RunState:
        state, ledger = _step(
            plan, plan.algorithm, key, run.state, open_search(plan, run, searching)
        )
        return run._replace(state=state, ledger=ledger)

    def polish(run: RunState) -> tuple[Any, Ledger]:
        after = _step(plan, plan.polisher, key, run.polish, open_search(plan, run, polishing))
        before = run.polish, run.ledger
        return jax.tree.map(functools.partial(jnp.where, polishing), after, before)

    if plan.polisher is None or plan.stage == "search":
        run = search()
    else:
        if plan.stage == "polish":
            state, ledger = polish(run)
        else:
            run = if_any(searching, search, lambda: run)
            state, ledger = if_any(polishing, lambda: polish(run), lambda: (run.polish, run.ledger))
        run = run._replace(polish=state, ledger=ledger)
    return _settle(plan, run._replace(iterations=run.iterations + due))
