"""Several searches and several problems in one program, which runs any one pair of them.

Compiling it costs the sum of its searches and problems, and not their product. Its loop evaluates
in one place, for whichever problem is chosen, and then takes the chosen search to its next request.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels import evaluation
from jaxrel.kernels.evaluation import LARGEST_TILE, Queue, Request
from jaxrel.kernels.jax_internals.jaxprs import aval_of
from jaxrel.kernels.jax_internals.primitives import row_major
from jaxrel.kernels.jax_internals.uninitialised import uninitialised_like
from jaxrel.kernels.search import loop
from jaxrel.kernels.search.driver import Plan
from jaxrel.kernels.search.evaluators import MeasurePoints, cut_step
from jaxrel.kernels.search.task import Task
from jaxrel.kernels.types import Tree

NO_SEARCH = -1
_BEFORE_THE_FIRST = -1


class Selection(NamedTuple):
    """The indices of the search and the problem to run, and the arguments of `loop.advance`."""

    search: int | Array
    problem: int | Array
    steps: int | Array
    floor: int | Array


class _Exchange(NamedTuple):
    """What all searches share. ``queue`` is that of the step's evaluation number ``site``."""

    queue: Queue
    site: Array
    going: Array


# A search's state, and then the values that its phases pass on.
_Held = list[Array]
# What the loop carries: the exchange, what each search holds, and the problem's last reply.
_Round = tuple[_Exchange, list[_Held], Array]


def _if_in_place(flag: Array, change: Callable[[Array, Tree], Tree], values: Tree) -> Tree:
    """Apply ``change`` if ``flag`` holds, as a loop that runs once or never.

    A `lax.cond` would copy the arrays that it leaves alone. The compiler hoists out of a loop
    whatever does not depend on its carry, so ``change`` is given the flag to depend on.
    """
    return lax.while_loop(lambda c: c[0], lambda c: (~c[0], change(*c)), (flag, values))[1]


def _write_queue(buffers: Queue, queue: Queue) -> Queue:
    def write(old: Array, new: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(old, new, 0, 0) if new.ndim else new

    return jax.tree.map(write, buffers, queue)


class _PhasedSearch:
    """One search, with its step cut into phases."""

    def __init__(self, plan: Plan, state: loop.LoopState, selection: Selection) -> None:
        self.cut = cut = cut_step(plan, state)
        self._given, self._structure = cut.given(plan, state), jax.tree.structure(state)
        self._state = cut.arguments[-len(jax.tree.leaves(state)) :]
        carried = [variable for variable in cut.carried if variable not in self._given]
        self._held, self._stage = self._state + carried, plan.stage
        self._until, self._floor = state.clock + selection.steps, selection.floor
        self.shapes: _Held = jax.tree.leaves(state) + list(map(aval_of, carried))
        self._first = jax.tree.leaves(state)

    def load(self, _: Array, held: _Held) -> _Held:
        """Copy the first state in. The values that the phases pass on are not read before they are set."""
        return self._first + held[len(self._first) :]

    def state(self, held: _Held) -> loop.LoopState:
        return jax.tree.unflatten(self._structure, held[: len(self._state)])

    def _phase(
        self, index: int, reply: Array, flag: Array, carry: tuple[_Held, Queue]
    ) -> tuple[_Held, Queue]:
        """Take in the reply to request ``index - 1``, and compute up to the next or the step's end."""
        held, queue = carry
        cut = self.cut
        before = self._given | dict(zip(self._held, held, strict=True))
        if index:
            site = cut.sites[index - 1]
            own = evaluation.unqueued(reply, queue, site.reply.shape[1], site.options["sparse"])
            cut.tell(index - 1, before, row_major(own))
        values = dict(before)
        cut.isolate(index, values, flag)
        if index < len(cut.sites):
            asked = Request(*map(row_major, cut.ask(index, values)))
            queue = _write_queue(
                queue, evaluation.queued(asked, cut.sites[index].options["sparse"])
            )
            before |= {variable: values[variable] for variable in cut.made_by(index)}
        else:
            before |= zip(self._state, jax.tree.leaves(cut.finish(values)), strict=True)
        return [before[variable] for variable in self._held], queue

    def resume(
        self, reply: Array, _: Array, carry: tuple[_Held, _Exchange]
    ) -> tuple[_Held, _Exchange]:
        """From the reply to the next request, unless the search stops at the end of a step."""
        held, (queue, site, _) = carry
        last = len(self.cut.sites) - 1
        for index in range(last + 1):
            phase = functools.partial(self._phase, index + 1, reply)
            held, queue = _if_in_place(site == index, phase, (held, queue))
        between, state = (site == last) | (site == _BEFORE_THE_FIRST), self.state(held)
        again = (
            between & (state.clock < self._until) & loop.has_more(self._stage, state, self._floor)
        )
        held, queue = _if_in_place(again, functools.partial(self._phase, 0, reply), (held, queue))
        return held, _Exchange(queue, jnp.where(between, 0, site + 1), again | ~between)


def _blank_arrays(searches: list[_PhasedSearch], queue: Queue) -> tuple[list[_Held], Queue, Array]:
    """Room for what each search holds, for the longest request, and for its reply.

    It is not initialised, so a call never touches the memory of the searches that are not selected.
    Donated arguments would do as much, but XLA rounds differently in code that writes to them.
    """
    replies = [site.reply.shape for search in searches for site in search.cut.sites]
    # The last tile may reach beyond a request.
    rows = max(len(queue.order), *(length for _, length in replies)) + LARGEST_TILE

    def lengthened(part: Array) -> Array:
        return jnp.empty((rows, *part.shape[1:]), part.dtype) if part.ndim else part

    reply = jnp.empty((replies[0][0], rows), queue.request.points.dtype)
    return uninitialised_like(
        ([search.shapes for search in searches], jax.tree.map(lengthened, queue), reply)
    )


@dataclasses.dataclass(frozen=True)
class Fused:
    """Answers ``queue``, and then advances the chosen search unless that is `NO_SEARCH`.

    Returns the last reply, and for each search what `loop.advance` does. Only the chosen search's
    result has a meaning.
    """

    measure: MeasurePoints
    tiles: tuple[int, ...]

    def __call__(
        self,
        pairs: list[tuple[Plan, loop.LoopState]],
        tasks: list[Task],
        queue: Queue,
        selection: Selection,
    ) -> tuple[Array, list[tuple[loop.LoopState, Array]]]:
        searches = [_PhasedSearch(plan, state, selection) for plan, state in pairs]
        blanks, buffers, reply = _blank_arrays(searches, queue)
        selected = [jnp.asarray(selection.search == number) for number in range(len(searches))]
        holdings = [
            _if_in_place(flag, search.load, blank)
            for flag, search, blank in zip(selected, searches, blanks, strict=True)
        ]
        answers = [
            functools.partial(evaluation.in_tiles, self.measure, task, tile)
            for task, tile in zip(tasks, self.tiles, strict=True)
        ]

        def one_round(carry: _Round) -> _Round:
            exchange, holdings, reply = carry
            reply = lax.switch(selection.problem, answers, exchange.queue, reply)
            exchange, after = exchange._replace(going=jnp.zeros((), bool)), []
            for flag, search, held in zip(selected, searches, holdings, strict=True):
                resume = functools.partial(search.resume, reply)
                held, exchange = _if_in_place(flag, resume, (held, exchange))
                after.append(held)
            return exchange, after, reply

        first = _write_queue(buffers, queue)
        start = _Exchange(first, jnp.int32(_BEFORE_THE_FIRST), jnp.ones((), bool)), holdings, reply
        _, holdings, reply = lax.while_loop(lambda carry: carry[0].going, one_round, start)
        states = [search.state(held) for search, held in zip(searches, holdings, strict=True)]
        found = [(s, loop.shares_done(plan, s)) for (plan, _), s in zip(pairs, states, strict=True)]
        return reply[:, : len(queue.order)], found
