"""Several searches and several problems in one program, which runs any one pair of them.

Compiling it costs the sum of its searches and problems, and not their product. Its loop evaluates
in one place, for whichever problem is chosen, and then takes the chosen search to its next request.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels import evaluation
from jaxrel.kernels.evaluation import LARGEST_TILE, Queue, Request
from jaxrel.kernels.jax_internals.primitives import row_major
from jaxrel.kernels.search import loop
from jaxrel.kernels.search.driver import Plan
from jaxrel.kernels.search.evaluators import Measure, cut_step
from jaxrel.kernels.search.task import Task

NO_SEARCH = -1
_BEFORE_THE_FIRST = -1


class Choice(NamedTuple):
    """The numbers of the pair to run, and the arguments of `loop.advance`."""

    search: Any
    problem: Any
    steps: Any
    floor: Any


class _Exchange(NamedTuple):
    """What all searches share. ``queue`` is that of the step's evaluation number ``site``."""

    queue: Queue
    site: Array
    going: Array


# A search's state, and then the values that its phases pass on.
_Held = list[Array]


def _when(flag: Array, change: Callable[[Array, Any], Any], values: Any) -> Any:
    """A branch would copy the arrays that it leaves alone. A loop that runs once or never does not.

    The compiler takes out of a loop whatever does not depend on the flag that ``change`` is given.
    """
    return lax.while_loop(lambda c: c[0], lambda c: (~c[0], change(*c)), (flag, values))[1]


def _written(buffers: Queue, queue: Queue) -> Queue:
    def write(old: Array, new: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(old, new, 0, 0) if new.ndim else new

    return jax.tree.map(write, buffers, queue)


class _Search:
    """One search, with its step cut into phases."""

    def __init__(self, plan: Plan, state: loop.State, choice: Choice) -> None:
        self.cut = cut = cut_step(plan, state)
        self._given, self._structure = cut.given(plan, state), jax.tree.structure(state)
        self._state = cut.arguments[-len(jax.tree.leaves(state)) :]
        carried = [variable for variable in cut.carried if variable not in self._given]
        self._held, self._stage = self._state + carried, plan.stage
        self._until, self._floor = state.clock + choice.steps, choice.floor
        blanks = [jnp.zeros(variable.aval.shape, variable.aval.dtype) for variable in carried]
        self.first: _Held = jax.tree.leaves(state) + blanks

    def state(self, held: _Held) -> loop.State:
        return jax.tree.unflatten(self._structure, held[: len(self._state)])

    def _phase(self, index: int, reply: Array, flag: Array, carry: tuple[_Held, Queue]) -> Any:
        (held, queue), cut = carry, self.cut
        before = self._given | dict(zip(self._held, held, strict=True))
        if index:
            site = cut.sites[index - 1]
            own = evaluation.unqueued(reply, queue, site.reply.shape[1], site.options["sparse"])
            cut.tell(index - 1, before, row_major(own))
        cut.isolate(index, values := dict(before), flag)
        if index < len(cut.sites):
            asked = Request(*map(row_major, cut.ask(index, values)))
            queue = _written(queue, evaluation.queued(asked, cut.sites[index].options["sparse"]))
            before |= {variable: values[variable] for variable in cut.made_by(index)}
        else:
            before |= zip(self._state, jax.tree.leaves(cut.finish(values)), strict=True)
        return [before[variable] for variable in self._held], queue

    def go_on(self, reply: Array, _: Array, carry: tuple[_Held, _Exchange]) -> Any:
        """From the reply to the next request, unless the search stops at the end of a step."""
        (held, (queue, site, _)), last = carry, len(self.cut.sites) - 1
        for index in range(last + 1):
            phase = functools.partial(self._phase, index + 1, reply)
            held, queue = _when(site == index, phase, (held, queue))
        between, state = (site == last) | (site == _BEFORE_THE_FIRST), self.state(held)
        again = (
            between & (state.clock < self._until) & loop.has_more(self._stage, state, self._floor)
        )
        held, queue = _when(again, functools.partial(self._phase, 0, reply), (held, queue))
        return held, _Exchange(queue, jnp.where(between, 0, site + 1), again | ~between)


@dataclasses.dataclass(frozen=True)
class Fused:
    """Answers ``queue``, and then advances the chosen search unless that is `NO_SEARCH`.

    Returns the last reply, and for each search what `loop.advance` does.
    """

    measure: Measure
    tiles: tuple[int, ...]

    def __call__(
        self, pairs: list[tuple[Plan, loop.State]], tasks: list[Task], queue: Queue, choice: Choice
    ) -> tuple[Array, list[tuple[loop.State, Array]]]:
        searches = [_Search(plan, state, choice) for plan, state in pairs]
        shapes = [site.reply.shape for search in searches for site in search.cut.sites]
        rows = max(len(queue.order), *(length for _, length in shapes))
        extra = rows + -rows % LARGEST_TILE - len(queue.order)
        buffers = jax.tree.map(
            lambda part: jnp.pad(part, [(0, extra), (0, 0)][: part.ndim]) if part.ndim else part,
            queue,
        )
        answers = [
            functools.partial(evaluation.in_tiles, self.measure, task, tile)
            for task, tile in zip(tasks, self.tiles, strict=True)
        ]

        def one_round(carry: Any) -> Any:
            exchange, holdings, reply = carry
            reply = lax.switch(choice.problem, answers, exchange.queue, reply)
            exchange, after = exchange._replace(going=jnp.zeros((), bool)), []
            for number, (search, held) in enumerate(zip(searches, holdings, strict=True)):
                go_on = functools.partial(search.go_on, reply)
                held, exchange = _when(choice.search == number, go_on, (held, exchange))
                after.append(held)
            return exchange, after, reply

        exchange = _Exchange(buffers, jnp.int32(_BEFORE_THE_FIRST), jnp.ones((), bool))
        blank = jnp.zeros((shapes[0][0], len(buffers.order)), queue.request.points.dtype)
        start = exchange, [search.first for search in searches], blank
        _, holdings, reply = lax.while_loop(lambda carry: carry[0].going, one_round, start)
        states = [search.state(held) for search, held in zip(searches, holdings, strict=True)]
        found = [(s, loop.shares_done(plan, s)) for (plan, _), s in zip(pairs, states, strict=True)]
        return reply[:, : len(queue.order)], found
