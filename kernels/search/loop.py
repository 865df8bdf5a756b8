"""The one loop. It carries a single run, or a group of runs that step together, with histories.

A group is the same `LoopState` with an axis for its runs.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels import random
from jaxrel.kernels.lockstep import any_in_batch
from jaxrel.kernels.search import driver, history, recording
from jaxrel.kernels.search.contract import Algorithm, Shrinking
from jaxrel.kernels.search.driver import Plan, RunState
from jaxrel.kernels.search.members import Members, take
from jaxrel.kernels.search.stages import SEARCH
from jaxrel.kernels.search.task import Task
from jaxrel.kernels.types import AnyArray, Tree

# An accelerator does this many iterations between two tests of whether to go on.
BLOCK = 8


class LoopState(NamedTuple):
    """A run or a group of runs under way, with the history."""

    run: RunState
    clock: Array  # how many iterations the loop has done
    ring: Array  # the history's entries, with its slots on the first axis
    last: Array  # each run's newest entry


class PerRun(NamedTuple):
    """Stands in a plan for a number that differs among the runs of a group, along its first axis."""

    values: AnyArray


def _for_each_run(function: Callable[..., Tree], plan: Plan | Task, *rows: object) -> Tree:
    """Apply ``function(plan, *rows)`` to a single run, or to each run of a group."""
    if jnp.ndim(jax.tree.leaves(rows)[0]) == 0:  # the first leaf is a run's key
        return function(plan, *rows)
    leaves, structure = jax.tree.flatten(plan, lambda leaf: isinstance(leaf, PerRun))

    def one(own: dict[int, AnyArray], *rows: object) -> Tree:
        numbers = [own.get(place, leaf) for place, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, numbers), *rows)

    own = {place: leaf.values for place, leaf in enumerate(leaves) if isinstance(leaf, PerRun)}
    return jax.vmap(one)(own, *rows)


def _history_entry(plan: Plan, run: RunState, last: Array | None = None) -> Array:
    """A history entry: evaluations, cost, violation, then diversity, state and point on request.

    The diversity comes with its total and its peak over all iterations, which go on from ``last``.
    """
    best_feasible = run.ledger.best_feasible
    columns = [run.ledger.evaluations, best_feasible.cost, best_feasible.violation]
    if plan.logs_diversity:
        now, total, peak = jnp.zeros(3) if last is None else last[history.DIVERSITY]
        if plan.stage <= SEARCH:  # the population stands still during the polish
            now = history.diversity(driver.positions(plan, run))
        columns += [now, total + now, jnp.maximum(peak, now)]
    if plan.records:
        # At first the algorithm has no state yet, and during the polish it has none any more.
        has_state = last is not None and plan.stage <= SEARCH
        columns.append(recording.means(run.state if has_state else None, plan.records))
    if plan.logs_points:
        columns.append(best_feasible.x)
    return jnp.hstack(columns, dtype=jnp.float64)


def populate(plan: Plan, seed: Array, numbers: Array, wanted: Array) -> LoopState:
    """The first populations of the runs with these ``numbers``. Those not ``wanted`` are padding.

    It needs only a plain `Algorithm`, so that all algorithms can share its compiled form.
    """
    run = _for_each_run(driver.populate, plan, random.fold_in(seed, numbers), wanted)
    # The state is still the first population, which the algorithm's own `positions` may not take.
    last = _for_each_run(_history_entry, dataclasses.replace(plan, algorithm=Algorithm()), run)
    ring = jnp.broadcast_to(last, (plan.history_slots, *last.shape))
    return LoopState(run, jnp.zeros((), jnp.int64), ring, last)


def initial_states(plan: Plan, run: RunState) -> object:
    """The algorithm's own state for the runs of `populate`."""
    return _for_each_run(driver.initial_state, plan, run)


def start_with_history(plan: Plan, seed: Array, numbers: Array, wanted: Array) -> LoopState:
    """`populate` and `initial_states` in one. A `Pipeline` compiles the two apart instead."""
    state = populate(plan, seed, numbers, wanted)
    return state._replace(run=state.run._replace(state=initial_states(plan, state.run)))


def step(plan: Plan, state: LoopState) -> LoopState:
    """Do one iteration, and note it in the history."""
    run, clock = _for_each_run(driver.iterate, plan, state.run), state.clock + 1
    # Runs search in step with the clock, but may begin their polish at different iterations.
    now = run.iterations if plan.stage > SEARCH else clock
    live = state.run.is_in(plan.stage)[..., None]
    slot = now % plan.history_slots
    kept = live & history.is_kept(now, plan.history_slots)[..., None]
    needed = live if plan.logs_diversity else kept | (live & ~run.is_in(plan.stage)[..., None])
    last = jnp.where(needed, _for_each_run(_history_entry, plan, run, state.last), state.last)
    return LoopState(run, clock, history.written(state.ring, slot, kept, last), last)


def has_more(stage: int, state: LoopState, floor: Array | int) -> Array:
    """Whether some run has more to do in this stage, with more than ``floor`` rows if it shrinks."""
    going, own = state.run.is_in(stage), state.run.state
    return any_in_batch(going & (own.size > floor) if isinstance(own, Shrinking) else going)


def shares_done(plan: Plan, state: LoopState) -> Array:
    return _for_each_run(driver.share_done, plan, state.run)


def advance(
    plan: Plan,
    state: LoopState,
    steps: Array,
    floor: Array,
    block: int = 1,
    move: Callable[[Plan, LoopState], LoopState] = step,
) -> tuple[LoopState, Array]:
    """Do about ``steps`` iterations, ``block`` at a time. Also return how much of each run is over."""
    until = state.clock + steps

    def unfinished(state: LoopState) -> Array:
        return (state.clock < until) & has_more(plan.stage, state, floor)

    def several(state: LoopState) -> LoopState:
        return lax.fori_loop(0, block, lambda _, state: move(plan, state), state)

    state = lax.while_loop(
        unfinished, several if block > 1 else functools.partial(move, plan), state
    )
    return state, shares_done(plan, state)


def advance_in_blocks(
    plan: Plan, state: LoopState, steps: Array, floor: Array
) -> tuple[LoopState, Array]:
    """`advance` for an accelerator, where each test of whether to go on waits for the host."""
    return advance(plan, state, steps, floor, BLOCK)


@dataclasses.dataclass(frozen=True)
class Narrow:
    """Cut the arrays of a group's `Shrinking` state down to this many rows."""

    rows: int

    def __call__(self, own: Shrinking) -> Shrinking:
        return jax.vmap(lambda one: one.narrowed(self.rows))(own)


def remeasure_population(task: Task, x: Array) -> Members:
    """Each run's last population under ``task``, with several objectives."""

    def measured(task: Task, key: Array, points: Array) -> Members:
        inside = jnp.clip(points.astype(float), task.lower, task.upper)
        return task.measure_rows(inside, key, jnp.ones(len(points), bool)).members

    return _for_each_run(measured, task, jnp.zeros(len(x), jnp.uint64), x)


def remeasure(task: Task, ring: Array, last: Array) -> tuple[Members, Array]:
    """The best of each run's logged points under ``task``, and its residuals."""

    def best(task: Task, key: Array, entries: Array) -> tuple[Members, Array]:
        points = entries[:, -len(task.lower) :]
        members, residuals, _ = task.measure_rows(points, key, jnp.ones(len(points), bool))
        return take(members, members.best_row()), residuals[members.best_row()]

    entries = jnp.moveaxis(jnp.concatenate([last[None], ring]), 0, -2)
    return _for_each_run(best, task, jnp.zeros(last.shape[:-1], jnp.uint64), entries)
