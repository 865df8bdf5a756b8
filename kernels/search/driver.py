"""One run of any algorithm: its first population, its iterations, its budgets and its stopping.

After the algorithm's own search, a run may have further `stages`.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels import checks, jax_config, random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.lockstep import if_any, select
from jaxrel.kernels.search import stages
from jaxrel.kernels.search.budget_checkpoints import CheckpointRecord
from jaxrel.kernels.search.contract import Algorithm, members_in
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import SHORTLIST, Ledger, Notes, Search, ledger_of
from jaxrel.kernels.search.solution import PolishStatus, RunStatus
from jaxrel.kernels.search.stages import EVERY_STAGE, SEARCH, Polisher, Quota, StageSchedule
from jaxrel.kernels.search.task import Task
from jaxrel.kernels.types import AnyArray, Tree

UNLIMITED = 2**62
# An algorithm that evaluates nothing for this many steps would never spend its budget.
_IDLE_LIMIT = 10_000
# A stage that finds no new point in this many steps is over.
_PATIENCE = 30
# A run's key is split in four: for its first population, its noise, `init`, and its steps.
_POPULATION_KEY, _NOISE_KEY, _INIT_KEY, _STEP_KEY = range(4)


class Limits(NamedTuple):
    """The stopping rules. One that is not wanted is `UNLIMITED`, or -inf for the target."""

    iterations: Array
    evaluations: Array
    target: AnyArray
    stall: Array
    stall_tolerance: AnyArray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plan:
    """All that the runs of a batch share.

    Attributes:
        given: The first population, with NaN for the coordinates that are to be drawn between
            ``start_lower`` and ``start_upper``.
        stores_rounded: `Algorithm.round_integers` as data, so that both values share a program.
        polishers: The stages after the search.
        logs_points: Whether the history holds points, to check a float32 search in float64.
        step_digest: For a user's own algorithm, a digest of what its step computes. Its class stays
            the same when a helper is edited, and must then not find the old compiled code.
        stage: The one stage that this plan does, while runs in the others wait, or `EVERY_STAGE`.
        estimates: Whether the objective is noisy and the last stage estimates its mean, so that a
            value can be trusted only once that stage is over.
        records: The paths of the parts of the algorithm's state that go into the history.
    """

    algorithm: Algorithm
    task: Task
    limits: Limits
    given: Array
    start_lower: Array
    start_upper: Array
    stores_rounded: Array | np.bool_
    polishers: tuple[Polisher, ...] = dataclasses.field(metadata={"static": True})
    history_slots: int = dataclasses.field(metadata={"static": True})
    logs_diversity: bool = dataclasses.field(metadata={"static": True})
    logs_points: bool = dataclasses.field(metadata={"static": True})
    step_digest: Hashable = dataclasses.field(default=None, metadata={"static": True})
    stage: int = dataclasses.field(default=EVERY_STAGE, metadata={"static": True})
    estimates: bool = dataclasses.field(default=False, metadata={"static": True})
    records: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})


class RunState(NamedTuple):
    """Everything needed to carry one run on."""

    key: Array
    state: Any  # the algorithm's own
    ledger: Ledger
    ending: Array  # a `RunStatus`
    iterations: Array
    improved_at: Array  # the last iteration that beat ``mark``
    mark: tuple[Array, Array]  # the cost and violation of the best feasible point at that iteration
    deadline: Quota  # at which the present stage ends
    schedule: StageSchedule | None  # None if the run has no polish and no memory
    polish: Any  # the state of each polisher
    # With several objectives, the population after the run's last iteration so far.
    population: Members | None = None

    @property
    def running(self) -> Array:
        return self.ending == RunStatus.RUNNING

    def is_in(self, stage: int) -> Array:
        """Whether the run has another iteration to do in this stage."""
        if stage == EVERY_STAGE or self.schedule is None:
            return self.running
        return self.running & (self.schedule.stage == stage)


def first_population(key: Array, given: Array, lower: Array, upper: Array) -> Array:
    """The points that the run with this key starts from, before rounding."""
    share = random.uniform(random.split(key, 4)[_POPULATION_KEY], given.shape, given.dtype)
    # The inner minimum rules out a fused multiply-add, so every compiler gives the same points.
    drawn = jnp.minimum(lower + jnp.minimum(share * (upper - lower), upper - lower), upper)
    return jnp.where(jnp.isnan(given), drawn, given)


def _whole_budget(plan: Plan) -> Quota:
    return Quota(plan.limits.iterations, plan.limits.evaluations)


def _stage_reserves(plan: Plan) -> Quota:
    return stages.reserves(plan.polishers, _whole_budget(plan), len(plan.given))


def stages_with_budget(plan: Plan) -> list[int]:
    """The stages of the polish that a run reaches if it spends its budget. The plan is not traced."""
    if not plan.polishers:
        return []
    reserved = stages.reserves(plan.polishers, _whole_budget(plan), len(plan.given), np)
    return np.flatnonzero(reserved.evaluations).tolist()


def positions(plan: Plan, run: RunState) -> Array:
    with _tracing(plan, plan.algorithm):
        return plan.algorithm.positions(run.state)


def _share_spent(plan: Plan, budget: Quota, iterations: Array, evaluations: Array) -> Array:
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
        _noise=random.split(run.key, 4)[_NOISE_KEY],
        _stores_rounded=plan.stores_rounded,
    )


def _has_improved(plan: Plan, run: RunState) -> Array:
    """Whether the best feasible point beats the mark by more than the tolerance."""
    _, cost, violation = run.ledger.best_feasible
    marked_cost, marked_violation = run.mark

    def gained(now: Array, mark: Array) -> Array:
        return now < mark - jnp.where(
            jnp.isinf(mark), 0, plan.limits.stall_tolerance * jnp.abs(mark)
        )

    cheaper = gained(cost, marked_cost) & (violation == marked_violation)
    return (
        cheaper | gained(violation, marked_violation) | ((violation == 0) & (marked_violation > 0))
    )


def _apply_stopping_rules(plan: Plan, run: RunState) -> RunState:
    """Decide whether the run goes on, and in which stage."""
    limits, ledger, best_feasible = plan.limits, run.ledger, run.ledger.best_feasible
    improved = _has_improved(plan, run)
    improved_at = jnp.where(improved, run.iterations, run.improved_at)
    stalled = run.iterations - improved_at >= limits.stall
    exhausted = jnp.zeros((), bool)
    schedule = run.schedule
    if schedule is not None:
        stalled &= jnp.asarray(stages.exploring(plan.polishers))[schedule.stage]
        watched = (schedule.stage > SEARCH) | (plan.task.admit is not None)
        exhausted = watched & (run.iterations - schedule.busy_at >= _PATIENCE)
    reached = (best_feasible.violation == 0) & (best_feasible.cost <= limits.target)
    reasons = {
        RunStatus.EXHAUSTED: exhausted,
        RunStatus.STALLED: stalled,
        RunStatus.BUDGET: (run.iterations >= run.deadline.iterations)
        | (ledger.evaluations >= run.deadline.evaluations),
        RunStatus.TARGET: reached & (not plan.estimates),
        RunStatus.BREAKDOWN: ledger.broken
        | (run.iterations > _IDLE_LIMIT + 100 * ledger.evaluations),
    }
    ending = run.ending
    for reason, holds in reasons.items():  # a later reason overrides an earlier one
        ending = jnp.where(holds & run.running, int(reason), ending)
    if plan.polishers:
        assert schedule is not None
        final = (ending == RunStatus.TARGET) | (ending == RunStatus.BREAKDOWN)
        over = run.running & (ending != RunStatus.RUNNING) & ~final
        now = Quota(run.iterations, ledger.evaluations)
        after = stages.next_stage(
            plan.polishers, schedule, ending, now, _whole_budget(plan), _stage_reserves(plan)
        )
        ending, schedule, deadline = select(over, after, (ending, schedule, run.deadline))
        if plan.estimates:
            assert ledger.notes is not None
            proven = (
                reached & (ending != RunStatus.RUNNING) & ~jnp.isnan(ledger.notes.standard_error)
            )
            ending = jnp.where(over & proven, int(RunStatus.TARGET), ending)
        run = run._replace(schedule=schedule, deadline=deadline)
    mark = select(improved, (best_feasible.cost, best_feasible.violation), run.mark)
    return run._replace(ending=ending, improved_at=improved_at, mark=mark)


def _strongly_typed(state: Tree) -> Tree:
    """Drop weak types, which would make a loop's state change its type after the first step."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def start(plan: Plan, key: Array, wanted: Array) -> RunState:
    """Begin one run that keeps no history. One that is not ``wanted`` only fills a group."""
    run = populate(plan, key, wanted)
    return run._replace(state=initial_state(plan, run))


def initial_state(plan: Plan, run: RunState) -> object:
    """The algorithm's state for a run that `populate` has begun."""
    before = run._replace(ledger=run.ledger._replace(evaluations=0 * run.ledger.evaluations))
    search = open_search(plan, before, run.ledger.evaluations > 0)
    closed = plan.task._replace(objective=None)  # `init` may not evaluate
    search = dataclasses.replace(search, _ledger=run.ledger, _task=closed)
    with _tracing(plan, plan.algorithm):
        return _strongly_typed(
            plan.algorithm.init(random.split(run.key, 4)[_INIT_KEY], run.state, search)
        )


def populate(plan: Plan, key: Array, wanted: Array) -> RunState:
    """Draw and evaluate the first population, which stands in for the algorithm's state."""
    task = plan.task
    points = first_population(key, plan.given, plan.start_lower, plan.start_upper)
    if (place := task.hooks.place) is not None:
        placed = jax.vmap(place, (None, 0, None))(task.hooks.domain, points, task.upper)
        points = jnp.where(jnp.isnan(plan.given), placed, points)
    if task.valid is not None:
        wanted &= task.valid
    worst, zero = jnp.full((), jnp.inf, points.dtype), jnp.zeros((), jnp.int64)
    nothing = Members(task.snap(points[0]), worst, worst)
    unknown = jnp.full(task.residual_count(), jnp.nan, points.dtype)
    deadline, notes, schedule = _whole_budget(plan), None, None
    if plan.polishers:
        deadline = stages.deadline_of(SEARCH, deadline, _stage_reserves(plan))
        shortlist = jnp.full((SHORTLIST, len(task.lower)), jnp.nan, points.dtype)
        notes = Notes(shortlist, jnp.int32(PolishStatus.SKIPPED), shortlist[0, 0])
    if plan.polishers or task.admit is not None:
        schedule = StageSchedule(zero, jnp.zeros((), bool), zero)
    record = None if task.checkpoints is None else CheckpointRecord.empty(task.checkpoints)
    run = RunState(
        key=key,
        state=None,
        ledger=Ledger(
            nothing,
            nothing,
            unknown,
            zero,
            zero,
            jnp.zeros((), bool),
            notes,
            _strongly_typed(record),
        ),
        ending=jnp.where(wanted, zero, int(RunStatus.INVALID)),
        iterations=zero,
        improved_at=zero,
        mark=(worst, worst),
        deadline=_strongly_typed(deadline),
        schedule=schedule,
        polish=None,
    )
    members, search = open_search(plan, run, wanted).evaluate(points)
    polish = tuple(polisher.init(search) for polisher in plan.polishers)
    state, polish = _strongly_typed((members, polish))
    run = run._replace(state=state, polish=polish, ledger=ledger_of(search))
    return _apply_stopping_rules(
        plan, run._replace(population=state if task.objectives > 1 else None)
    )


@contextlib.contextmanager
def _tracing(plan: Plan, method: Algorithm | Polisher) -> Iterator[None]:
    """Trace an algorithm's own code as it is now, and explain the commonest mistake in it."""
    try:
        with jax_config.fresh_trace() if plan.step_digest else contextlib.nullcontext():
            yield
    except (TypeError, ValueError) as error:
        if "PRNG key" not in str(error):
            raise
        raise InputError(
            f"{type(method).__name__} gave its key to jax.random. Draw with jaxrel.random, which "
            "is faster, or convert the key first: jaxrel.random.as_jax_key(key)"
        ) from error


def _checked_step(
    plan: Plan, method: Algorithm | Polisher, key: Array, state: Tree, search: Search
) -> tuple[Tree, Ledger]:
    """Call an algorithm's or a polisher's step, and hold it to the contract."""
    with _tracing(plan, method):
        outcome = method.step(key, state, search)
    name = type(method).__name__
    if not (isinstance(outcome, tuple) and len(outcome) == 2 and isinstance(outcome[1], Search)):
        raise InputError(f"{name}.step must return the pair (state, search)")
    with checks.asserted(f"{name}.step must keep its state's structure and shapes") as chex:
        after = _strongly_typed(outcome[0])
        chex.assert_trees_all_equal_shapes(state, after)
    return jax.tree.map(lambda old, new: new.astype(old.dtype), state, after), ledger_of(outcome[1])


def _search_step(plan: Plan, key: Array, run: RunState) -> RunState:
    search = open_search(plan, run, run.is_in(SEARCH))
    state, ledger = _checked_step(plan, plan.algorithm, key, run.state, search)
    if run.population is not None:  # the state goes on changing while other runs do
        latest = _population_in(plan.algorithm, state, run.population)
        run = run._replace(population=select(run.is_in(SEARCH), latest, run.population))
    return run._replace(state=state, ledger=ledger)


def _population_in(algorithm: Algorithm, state: object, first: Members) -> Members:
    members = members_in(state)
    if members is None or list(map(jnp.shape, members)) != list(map(jnp.shape, first)):
        raise InputError(
            f"the state of {type(algorithm).__name__} must be its population, or have it in a field "
            f"called members. That must be Members with {len(first.x)} rows, as at first"
        )
    return members


def _polish_step(plan: Plan, stage: int, key: Array, run: RunState) -> RunState:
    due, states = run.is_in(stage), list(run.polish)
    search = open_search(plan, run, due)
    after = _checked_step(plan, plan.polishers[stage - 1], key, states[stage - 1], search)
    states[stage - 1], ledger = select(due, after, (states[stage - 1], run.ledger))
    return run._replace(polish=tuple(states), ledger=ledger)


def iterate(plan: Plan, run: RunState) -> RunState:
    """Do one iteration. Only the algorithm's own state changes once its stage has ended."""
    key = random.fold_in(random.split(run.key, 4)[_STEP_KEY], run.iterations)
    iterations = run.iterations + run.is_in(plan.stage)
    spent = run.ledger.evaluations
    steps = [functools.partial(_search_step, plan, key)]
    steps += [functools.partial(_polish_step, plan, 1 + k, key) for k in range(len(plan.polishers))]
    if plan.stage != EVERY_STAGE or not plan.polishers:
        run = steps[max(plan.stage, SEARCH)](run)
    else:
        for stage, step in enumerate(steps):
            run = if_any(run.is_in(stage), functools.partial(step, run), lambda run=run: run)  # type: ignore[misc]
    if run.schedule is not None:
        busy_at = jnp.where(run.ledger.evaluations > spent, iterations, run.schedule.busy_at)
        run = run._replace(schedule=run.schedule._replace(busy_at=busy_at))
    return _apply_stopping_rules(plan, run._replace(iterations=iterations))
