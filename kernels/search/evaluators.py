"""What stands for a problem's functions in a `Task`, when a solver is traced apart from them."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels import evaluation
from jaxrel.kernels.evaluation import Request
from jaxrel.kernels.jax_internals.cutting import CutFunction, Signature, cut_of
from jaxrel.kernels.jax_internals.primitives import evaluation_site
from jaxrel.kernels.search import loop
from jaxrel.kernels.search.driver import Plan
from jaxrel.kernels.search.task import Evaluator, Task

# The name of the link that gives the problem's values with no derivatives.
VALUES = "values"


@dataclasses.dataclass(frozen=True)
class MeasurePoints:
    """A `PointsFunction` of a task: the values, the residuals, and then their Jacobian if asked.

    Unless it ``skips``, points that do not count are evaluated like the others.
    """

    derivative: str | None = None
    skips: bool = False

    def __call__(self, task: Task, x: Array, counts: Array, keys: Array) -> Array:
        # The points are columns. Bounds that are columns too spare a vmap, which would transpose x.
        upright = jax.tree.map(
            lambda row: row[:, None], {"lower": task.lower, "integer": task.integer}
        )
        x = task._replace(**upright).legal(x)
        # Without the barrier, each function's loop would redo the transposing and rounding, and not vectorise.
        x = lax.platform_dependent(x, cpu=lax.optimization_barrier, default=lambda x: x)
        counts = counts if self.skips else jnp.ones_like(counts)
        value, residuals, jacobian = task.measure_columns(x, keys, counts, self.derivative)
        parts = [jnp.atleast_2d(value), residuals]
        if jacobian is not None:
            parts.append(jacobian.reshape(len(value), -1).T)
        parts = lax.platform_dependent(parts, cpu=lax.optimization_barrier, default=lambda p: p)
        return jnp.concatenate(parts)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Linked(Evaluator):
    """The problem is another program. Its links are called `VALUES`, "forward" and "reverse"."""

    residuals: int
    noisy: bool
    on_cpu = True

    def reply(self, asked: Request, size: int, derivative: str | None, sparse: bool) -> Array:
        answer = functools.partial(evaluation.by_link, derivative or VALUES, size)
        return evaluation.request(answer, asked)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Placeholder(Evaluator):
    """It only marks each evaluation, so that a step can be cut into phases there."""

    residuals: int
    noisy: bool
    on_cpu: bool

    def reply(self, asked: Request, size: int, derivative: str | None, sparse: bool) -> Array:
        def answer(rows: Request) -> Array:
            # An accelerator evaluates all rows, whether or not they count.
            given = jax.tree.leaves(rows if self.on_cpu else rows._replace(counts=None))
            return evaluation_site.bind(*given, size=size, name=derivative or VALUES, sparse=sparse)

        return evaluation.request(answer, asked, nested=False)


def cut_step(plan: Plan, state: loop.LoopState) -> CutFunction:
    """`loop.step` in phases, for a plan with either kind of evaluator."""
    if isinstance(linked := plan.task.objective, Linked):
        marked = plan.task._replace(objective=Placeholder(linked.residuals, linked.noisy, True))
        plan = dataclasses.replace(plan, task=marked)
    return cut_of(Signature.of(loop.step, plan, state))


def advance_in_phases(
    plan: Plan, state: loop.LoopState, steps: Array, floor: Array
) -> tuple[loop.LoopState, Array]:
    """`loop.advance` for a `Linked` plan. A `Fused` program has the same phases, and so the same bits."""
    cut = cut_step(plan, state)

    def step(plan: Plan, state: loop.LoopState) -> loop.LoopState:
        values = cut.given(plan, state)
        for index, (reply, options) in enumerate(cut.sites):
            cut.isolate(index, values)
            asked = Request(*cut.ask(index, values))
            cut.tell(index, values, evaluation.by_link(options["name"], reply.shape[0], asked))
        cut.isolate(-1, values)
        return cut.finish(values)

    return loop.advance(plan, state, steps, floor, move=step if cut.sites else loop.step)


class _Share(NamedTuple):
    """The part of a batch's request that is for one task."""

    batch: int
    place: int
    points: Array
    keys: Array


@dataclasses.dataclass(frozen=True)
class SideBySide:
    """Answers the requests of several batches, with one evaluation for each task.

    A batch's points are in equal shares, which belong to the tasks that its ``owners`` number.
    """

    owners: tuple[tuple[int, ...], ...]

    def __call__(self, tasks: Sequence[Task], requests: Sequence[Request]) -> list[Array]:
        shares: dict[int, list[_Share]] = {}
        for batch, (numbers, asked) in enumerate(zip(self.owners, requests, strict=True)):
            size = len(asked.points) // len(numbers)
            for place, number in enumerate(numbers):
                rows = slice(place * size, (place + 1) * size)
                keys = jnp.zeros(size, jnp.uint64) if asked.keys is None else asked.keys[rows]
                shares.setdefault(number, []).append(_Share(batch, place, asked.points[rows], keys))
        replies: list[dict[int, Array]] = [{} for _ in self.owners]
        for number, own in shares.items():
            x = jnp.concatenate([share.points for share in own])
            keys = jnp.concatenate([share.keys for share in own])
            reply = MeasurePoints()(tasks[number], x.T, jnp.ones(len(x), bool), keys)
            first = 0
            for batch, place, points, _ in own:
                replies[batch][place] = reply[:, first : first + len(points)]
                first += len(points)
        return [jnp.concatenate([parts[k] for k in sorted(parts)], axis=1) for parts in replies]
