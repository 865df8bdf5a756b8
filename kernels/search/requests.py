"""Evaluation apart from the search: a group's points as one request, and the ways to answer it.

A task whose objective is `Elsewhere` leaves a *hole* in the traced program wherever it evaluates.
`cutting` cuts the program there. Whoever fills the holes needs to know nothing of the algorithm.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive

from jaxrel.kernels import vecmath
from jaxrel.kernels.search.members import take

# A tile's arrays stay in a core's cache, and are long enough to hide the start of each kernel.
LARGEST_TILE = 256
_LARGEST_BLOCK = 96


class Request(NamedTuple):
    """The rows ``order[:length]`` of ``points`` are to be made `Task.legal` and evaluated.

    The reply has a column for each, in that order: the value, then the residuals.
    """

    points: Array
    order: Any  # None if all rows are to be, as they stand
    length: Any
    keys: Any  # one for each point of a noisy problem, or None


hole = Primitive("evaluation")
hole.def_abstract_eval(
    lambda points, *_, size: jax.core.ShapedArray((size, points.shape[0]), points.dtype)
)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Elsewhere:
    """Stands for the functions of any problem with this many residuals.

    A CPU ``skips`` the rows that do not count. An accelerator takes all of them, in order.
    """

    residuals: int
    noisy: bool
    skips: bool

    def measure(self, x: Array, keys: Array, counts: Array, sparse: bool) -> tuple[Array, Array]:
        """The values and residuals of one run's rows. If ``sparse``, many rows may not count."""
        asking = functools.partial(self._ask, sparse and self.skips)

        @custom_vmap
        def ask(*rows: Array) -> Array:
            return asking(*(part[None] for part in rows))[0]

        @ask.def_vmap
        def _(size: int, batched: list[bool], *rows: Array) -> tuple[Array, bool]:
            pairs = zip(rows, batched, strict=True)
            return asking(*(r if b else lax.broadcast(r, (size,)) for r, b in pairs)), True

        reply = ask(x, keys, counts)
        return reply[0], reply[1:]

    def _ask(self, sparse: bool, x: Array, keys: Array, counts: Array) -> Array:
        (runs, rows, dim), size = x.shape, 1 + self.residuals
        order = jnp.arange(runs * rows, dtype=jnp.int32)
        if sparse:
            places = vecmath.once(jnp.cumsum(counts.ravel(), dtype=jnp.int32))
            order, length = _rows_in_order(places), places[-1]
        elif not self.skips:
            order, length = order[:0], jnp.int32(0)
        else:  # the runs that only fill a group are usually its last
            length = jnp.where(counts.ravel(), order + 1, 0).max()
        noise = [keys.ravel()] * self.noisy
        reply = hole.bind(x.reshape(-1, dim), order, length, *noise, size=size)
        if sparse:
            reply = take(reply.T, jnp.maximum(places - 1, 0)).T
        return jnp.moveaxis(reply.reshape(size, runs, rows), 0, 1)


def _rows_in_order(places: Array) -> Array:
    """The rows that count, from their running count. The rest of the result is any valid row.

    Comparing with the ends of blocks, and then within one block, is quicker than halving.
    """
    size, wanted = math.isqrt(len(places) - 1) + 1, jnp.arange(len(places), dtype=places.dtype)
    if size > _LARGEST_BLOCK:
        return jnp.searchsorted(places[:-1], wanted, "right")
    size += -size % 8
    blocks = jnp.pad(places, (0, -len(places) % size), "edge").reshape(-1, size)
    blocks, ends = lax.optimization_barrier((blocks, blocks[:-1, -1]))
    block = (ends[:, None] <= wanted).sum(axis=0, dtype=places.dtype)
    within = (take(blocks, block) <= wanted[:, None]).sum(axis=1, dtype=places.dtype)
    return jnp.minimum(size * block + within, len(places) - 1)


def _legal_columns(task: Any, x: Array) -> Array:
    # With its numbers as columns, the task makes columns legal. A vmap would move the points' axis.
    upright = task._replace(
        **jax.tree.map(lambda row: row[:, None], {"lower": task.lower, "integer": task.integer})
    )
    return upright.legal(x)


def _measure_columns(task: Any, x: Array, keys: Array) -> tuple[Array, Array]:
    return jax.vmap(task.measure, (-1, -1, None), -1)(x, keys, True)


def in_tiles(task: Any, request: Request, tile: int) -> Array:
    """Answer a request a tile at a time, so that the code does not depend on how many points it has.

    Its order must be a whole number of tiles long.
    """
    points, order, length, keys = request

    def measured(rows: Array) -> Array:
        noise = jnp.zeros(tile, jnp.uint64) if keys is None else take(keys, rows)
        # With the points along the last axis, sums over a few coordinates still vectorise.
        x, noise = lax.optimization_barrier((take(points, rows).T, noise))
        # Or each function's loop would redo the transposing and rounding, and not vectorise.
        x = lax.optimization_barrier(_legal_columns(task, x))
        value, residuals = lax.optimization_barrier(_measure_columns(task, x, noise))
        return jnp.concatenate([value[None], residuals])

    measured = jax.jit(measured, inline=True)

    def answer(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        first, reply = carry
        rows = lax.dynamic_slice_in_dim(order, first, tile, allow_negative_indices=False)
        columns = measured(rows)
        return first + tile, lax.dynamic_update_slice_in_dim(
            reply, columns, first, 1, allow_negative_indices=False
        )

    blank = jnp.zeros((len(jax.eval_shape(measured, order[:tile])), len(order)), points.dtype)
    return lax.while_loop(lambda carry: carry[0] < length, answer, (jnp.int32(0), blank))[1]


def side_by_side(
    tasks: Sequence[Any], owners: tuple[tuple[int, ...], ...], requests: Sequence[Request]
) -> list[Array]:
    """Answer the requests of several groups, with one evaluation for each task.

    A group's points are in equal shares, which belong to the tasks that its ``owners`` number.
    """
    shares: dict[int, list[tuple[int, int, Any]]] = {}
    for group, (numbers, request) in enumerate(zip(owners, requests, strict=True)):
        size = len(request.points) // len(numbers)
        for place, number in enumerate(numbers):
            rows = slice(place * size, (place + 1) * size)
            keys = jnp.zeros(size, jnp.uint64) if request.keys is None else request.keys[rows]
            shares.setdefault(number, []).append((group, place, (request.points[rows], keys)))
    replies: list[list[Any]] = [[None] * len(numbers) for numbers in owners]
    for number, own in shares.items():
        x, keys = jax.tree.map(lambda *parts: jnp.concatenate(parts), *(share[2] for share in own))
        task = tasks[number]
        value, residuals = _measure_columns(task, _legal_columns(task, x.T), keys)
        reply, first = jnp.concatenate([value[None], residuals]), 0
        for group, place, (points, _) in own:
            replies[group][place] = reply[:, first : first + len(points)]
            first += len(points)
    return [jnp.concatenate(parts, axis=1) for parts in replies]
