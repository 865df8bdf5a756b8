"""A group's programs with its problem apart. A plan's task here has `Elsewhere` for its functions."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.kernels.search import loop
from jaxrel.kernels.search.cutting import Cut, Signature, cut_of, joined
from jaxrel.kernels.search.driver import Plan
from jaxrel.kernels.search.requests import Request, in_tiles, side_by_side
from jaxrel.kernels.search.task import Task


@dataclasses.dataclass(frozen=True)
class Advance:
    """`loop.advance`, with the problem in the same program."""

    tile: int

    def __call__(
        self, plan: Plan, task: Task, state: loop.State, steps: Array, floor: Array
    ) -> Any:
        cut = cut_of(Signature.of(loop.step, plan, state))
        if not cut.clean:
            return loop.advance(dataclasses.replace(plan, task=task), state, steps, floor)
        move = functools.partial(joined, cut, task, self.tile)
        return loop.advance(plan, state, steps, floor, move=move)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Room:
    """All requests to a problem's program are made this long, so that it is compiled once.

    A request has ``shares`` of equal length, one for each problem, and each is padded to ``rows``.
    """

    rows: int
    shares: int = 1

    def _padded(self, array: Array) -> Array:
        parts = array.reshape(self.shares, -1, *array.shape[1:])
        extra = [(0, 0), (0, self.rows - parts.shape[1]), *[(0, 0)] * (array.ndim - 1)]
        # A point is a better filler than zeros, for a function that loops until it converges.
        return jnp.pad(parts, extra, "edge").reshape(-1, *array.shape[1:])

    def widened(self, request: Request) -> Request:
        return jax.tree.map(lambda leaf: self._padded(leaf) if leaf.ndim else leaf, request)

    def narrowed(self, reply: Array, cut: Cut, index: int) -> Array:
        size, length = cut.holes[index].outvars[0].aval.shape
        return reply.reshape(size, self.shares, -1)[..., : length // self.shares].reshape(size, -1)


@dataclasses.dataclass(frozen=True)
class Tiled:
    """A problem's own program."""

    tile: int

    def __call__(self, task: Task, request: Request) -> Array:
        return in_tiles(task, request, self.tile)


@dataclasses.dataclass(frozen=True)
class SideBySide:
    """The program of several problems, for `side_by_side`."""

    owners: tuple[tuple[int, ...], ...]

    def __call__(self, tasks: list[Task], requests: list[Request]) -> list[Array]:
        return side_by_side(tasks, self.owners, requests)


def request_sizes(plan: Plan, state: loop.State) -> list[Array]:
    """An empty array for each evaluation in a step, as long as its request. There is none if the
    step cannot be cut.
    """
    cut = cut_of(Signature.of(loop.step, plan, state))
    holes = cut.holes if cut.clean else []
    return [jnp.zeros((equation.outvars[0].aval.shape[1], 0)) for equation in holes]


def first_request(room: Room, plan: Plan, *group: Array) -> Request:
    """What `loop.populate` asks."""
    cut = cut_of(Signature.of(loop.populate, plan, *group))
    return room.widened(cut.ask(0, cut.given(plan, *group)))


def populate(room: Room, reply: Array, plan: Plan, *group: Array) -> loop.State:
    """`loop.populate`, given the reply to its request."""
    cut = cut_of(Signature.of(loop.populate, plan, *group))
    cut.ask(0, values := cut.given(plan, *group))
    cut.tell(0, values, room.narrowed(reply, cut, 0))
    return cut.finish(values)
