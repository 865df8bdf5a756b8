"""A group's loop with its problem apart: joined to it in one program, or taken turn by turn.

Here a plan's task has `Elsewhere` for its functions. A *turn* is the code from one evaluation to
the next. It serves every problem of the same shape, and the host calls turns and the problem's own
program alternately. A call costs time for each array, so small ones travel packed.
"""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.kernels.search import loop
from jaxrel.kernels.search.cutting import Cut, Signature, Values, cut_of, joined
from jaxrel.kernels.search.driver import Plan
from jaxrel.kernels.search.requests import Request, in_tiles, side_by_side
from jaxrel.kernels.search.task import Task

_LARGEST_PACKED = 1024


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
        mode = "edge" if self.shares > 1 else "constant"
        return jnp.pad(parts, extra, mode).reshape(-1, *array.shape[1:])

    def widened(self, request: Request, spent: Request | None = None) -> Request:
        """``spent`` is an earlier request, whose memory is used again."""
        if spent is None or self.shares > 1:
            return jax.tree.map(lambda leaf: self._padded(leaf) if leaf.ndim else leaf, request)
        return jax.tree.map(
            lambda old, new: _written(old, new) if new.ndim else new, spent, request
        )

    def narrowed(self, reply: Array, cut: Cut, index: int) -> Array:
        size, length = cut.holes[index].outvars[0].aval.shape
        return reply.reshape(size, self.shares, -1)[..., : length // self.shares].reshape(size, -1)


def _written(old: Array, new: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(old, new, 0, 0)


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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Carry:
    """A group that waits for the reply to ``request``. It still holds its state before this step.

    ``going`` says whether that state had more to do.
    """

    packs: list[Array]
    arrays: list[Array]
    request: Request
    going: Array
    floor: Array
    signature: Signature = dataclasses.field(metadata={"static": True})
    room: Room = dataclasses.field(metadata={"static": True})


class _Packing:
    """Where each variable travels: in the pack of its type, or as an array of its own."""

    def __init__(self, signature: Signature) -> None:
        self.cut = cut_of(signature)
        self.structure = signature.structure.children()[1]
        self.state = self.cut.arguments[-self.structure.num_leaves :]
        kept = {*self.state, *self.cut.passed}
        self.large: list[Any] = []
        self.small: dict[Any, list[Any]] = {}
        # In this order, those that a turn leaves alone lie together and are copied as one.
        for variable in dict.fromkeys([*self.cut.arguments, *self.cut.passed]):
            kind = variable.aval.dtype
            if (
                variable in kept
                and variable.aval.size <= _LARGEST_PACKED
                and isinstance(kind, np.dtype)
            ):
                self.small.setdefault(kind, []).append(variable)
            elif variable in kept:
                self.large.append(variable)

    def packed(self, values: Values) -> tuple[list[Array], list[Array]]:
        def value(variable: Any) -> Array:
            aval = variable.aval
            return values[variable] if variable in values else jnp.zeros(aval.shape, aval.dtype)

        packs = [jnp.concatenate([value(v).ravel() for v in kind]) for kind in self.small.values()]
        return packs, list(map(value, self.large))

    def unpacked(self, carry: Carry) -> Values:
        values = dict(zip(self.large, carry.arrays, strict=True))
        for pack, variables in zip(carry.packs, self.small.values(), strict=True):
            ends = itertools.accumulate(variable.aval.size for variable in variables)
            for variable, end in zip(variables, ends, strict=True):
                piece = lax.slice(pack, [end - variable.aval.size], [end])
                values[variable] = lax.reshape(piece, variable.aval.shape)
        return values


def enter(room: Room, plan: Plan, state: loop.State, floor: Array) -> Carry:
    """Begin a step, as far as its first evaluation."""
    packing = _Packing(signature := Signature.of(loop.step, plan, state))
    request = packing.cut.ask(0, values := packing.cut.given(plan, state))
    going = loop.has_more(plan.stage, state, floor)
    return Carry(*packing.packed(values), room.widened(request), going, floor, signature, room)


@dataclasses.dataclass(frozen=True)
class Turn:
    """Take the reply to evaluation number ``index``, and go on to the next, in this step or the next."""

    index: int

    def __call__(self, carry: Carry, reply: Array) -> Carry:
        packing, going = _Packing(carry.signature), carry.going
        cut, values = packing.cut, packing.unpacked(carry)
        cut.tell(self.index, values, carry.room.narrowed(reply, cut, self.index))
        if not (following := (self.index + 1) % len(cut.holes)):
            state = cut.finish(values)
            values.update(zip(packing.state, jax.tree.leaves(state), strict=True))
            going = loop.has_more("search", state, carry.floor)
        request = carry.room.widened(cut.ask(following, values), carry.request)
        packs, arrays = packing.packed(values)
        return dataclasses.replace(carry, packs=packs, arrays=arrays, request=request, going=going)


def leave(plan: Plan, carry: Carry) -> tuple[loop.State, Array]:
    """The state before the step that is under way, and how much of each run is over."""
    packing = _Packing(carry.signature)
    values = packing.unpacked(carry)
    state = jax.tree.unflatten(packing.structure, [values[variable] for variable in packing.state])
    return state, loop.shares_done(plan, state)
