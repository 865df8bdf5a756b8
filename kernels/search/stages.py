"""The stages of a run, and their shares of its budget.

Stage 0 is the algorithm's own search. Each later one is a `Polisher`, which like an algorithm has
pure ``init`` and ``step`` functions and reaches the problem only through `Search`.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels.lockstep import select
from jaxrel.kernels.search.search import Search
from jaxrel.kernels.search.solution import RunStatus
from jaxrel.kernels.types import ArrayModule

SEARCH, EVERY_STAGE = 0, -1
_FEWEST_STEPS = 2


class Polisher(Protocol):
    """A hashable description of a stage."""

    @property
    def description(self) -> str: ...

    @property
    def rows(self) -> int:
        """The most evaluations in a step."""

    @property
    def share(self) -> float:
        """The most of the budget that is kept back for it."""

    @property
    def steps(self) -> int:
        """The most steps that it has use for."""

    @property
    def explores(self) -> bool:
        """Whether it is one more search, which a run that has stalled does without."""

    def init(self, search: Search) -> object: ...

    def step(self, key: Array, state: Any, search: Search) -> tuple[object, Search]: ...


class Quota(NamedTuple):
    """An amount of a run's budget, or an array with one for each stage."""

    iterations: Array
    evaluations: Array


class StageSchedule(NamedTuple):
    """Where a run is among its stages."""

    stage: Array
    stalled: Array  # whether an earlier stage has stalled
    busy_at: Array  # the last iteration that evaluated a new point, or began a stage


def reserves(
    polishers: tuple[Polisher, ...], whole: Quota, first: int, xp: ArrayModule = jnp
) -> Quota:
    """What is kept back for each stage, in whole steps. ``first`` is the first population."""
    shares = np.array([0.0, *(polisher.share for polisher in polishers)])
    rows = np.array([1, *(polisher.rows for polisher in polishers)])
    most = np.array([0, *(polisher.steps for polisher in polishers)])
    by_iterations, by_evaluations = (
        xp.minimum((shares * amount).astype(jnp.int64) // each, most)
        for amount, each in (
            (xp.asarray(whole.iterations), 1),
            (xp.asarray(whole.evaluations) - first, rows),
        )
    )
    useful = xp.minimum(by_iterations, by_evaluations) >= _FEWEST_STEPS
    return Quota(useful * by_iterations, useful * by_evaluations * rows)


def deadline_of(stage: Array | int, whole: Quota, reserved: Quota) -> Quota:
    """A stage may spend all that is not kept for the later ones."""
    later = np.arange(len(reserved.iterations)) > jnp.asarray(stage)
    return jax.tree.map(lambda total, each: total - (later * each).sum(), whole, reserved)


def exploring(polishers: tuple[Polisher, ...]) -> np.ndarray:
    """Which stages explore. Only those can stall, and a run that has stalled skips them."""
    return np.array([True, *(polisher.explores for polisher in polishers)])


def next_stage(
    polishers: tuple[Polisher, ...],
    schedule: StageSchedule,
    ending: Array,
    now: Quota,
    whole: Quota,
    reserved: Quota,
) -> tuple[Array, StageSchedule, Quota]:
    """For a stage that has this ``ending``: the run's ending, its next stage and that one's deadline."""
    stalled = schedule.stalled | (ending == RunStatus.STALLED)
    numbers = np.arange(1 + len(polishers))
    due = (
        (numbers > schedule.stage) & (reserved.evaluations > 0) & ~(stalled & exploring(polishers))
    )
    stage = jnp.argmax(due)
    # A run that has stalled spends only the stage's own reserve, and not what the search left over.
    own = jax.tree.map(lambda spent, each: spent + (each * (numbers == stage)).sum(), now, reserved)
    deadline = select(stalled, own, deadline_of(stage, whole, reserved))
    ending = jnp.where(stalled, int(RunStatus.STALLED), ending)
    ending = jnp.where(due.any(), int(RunStatus.RUNNING), ending)
    return ending, StageSchedule(stage, stalled, now.iterations), deadline
