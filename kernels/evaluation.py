"""How a solver asks for a problem's values without holding its code.

`request` gathers the points of all runs of a batch into one `Request`. Whatever answers it gives a
*reply* with a column for each point. A CPU computes that a *tile* of points at a time, by the same
code whether the problem is linked to the solver or fused with it, so both give the same bits.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import DTypeLike

from jaxrel.kernels import vecmath
from jaxrel.kernels.jax_internals.host_calls import call_host
from jaxrel.kernels.jax_internals.primitives import row_major
from jaxrel.kernels.search.members import count_up_to, take

# A tile's arrays stay in a core's cache, and are long enough to hide the start of each kernel. A
# group of 16 populations of a round size fills whole tiles.
LARGEST_TILE = 160

# function(data, x, counts, keys) takes a column of x for each point, and gives its reply.
PointsFunction = Callable[[Any, Array, Array, Array], Array]


class Request(NamedTuple):
    """Points as rows. Only those whose flag in ``counts`` is true need an answer."""

    points: Any
    counts: Any  # None on an accelerator, which evaluates every row
    keys: Any = None  # one for each point of a noisy problem, or None


class Queue(NamedTuple):
    """The rows ``order[:length]`` of a request are to be answered, in that order.

    The answer for row k is then in column ``places[k]``.
    """

    request: Request
    order: Any
    places: Any
    length: Any


class Constant(NamedTuple):
    """A large array that a problem's function reads. No derivative is taken with respect to it."""

    array: Array


def request(answer: Callable[[Request], Array], asked: Request, nested: bool = True) -> Array:
    """The reply of ``answer``, which is called once for a whole ``vmap``.

    If it is not ``nested``, only one ``vmap`` may follow, and that leaves a flat program.
    """

    def flat(asked: Request) -> Array:
        axes = asked.counts.shape
        rows = jax.tree.map(lambda part: part.reshape(-1, *part.shape[len(axes) :]), asked)
        return answer(rows).reshape(-1, *axes)

    batched = custom_vmap(flat)

    @batched.def_vmap
    def _(size: int, mapped: list[Request], asked: Request) -> tuple[Array, bool]:
        whole = jax.tree.map(lambda a, m: a if m else lax.broadcast(a, (size,)), asked, mapped[0])
        return jnp.moveaxis((batched if nested else flat)(whole), 1, 0), True

    return batched(asked)


def by_link(name: str, size: int, asked: Request) -> Array:
    """Ask the program that is linked under this name. A point that does not count gets NaN."""
    shape = jax.ShapeDtypeStruct((size, len(asked.points)), asked.points.dtype)
    return jnp.where(asked.counts, call_host(name, shape, *jax.tree.leaves(asked)), jnp.nan)


def queued(asked: Request, sparse: bool) -> Queue:
    """Queue a request's rows. If ``sparse``, many may not count, and those are left out."""
    rows = jnp.arange(len(asked.points), dtype=jnp.int32)
    if not sparse:  # the runs that only fill a group are usually its last
        return Queue(asked, rows, rows, jnp.where(asked.counts, rows + 1, 0).max())
    totals = vecmath.once(jnp.cumsum(asked.counts, dtype=jnp.int32))
    return Queue(asked, count_up_to(totals[:-1], rows), jnp.maximum(totals - 1, 0), totals[-1])


def unqueued(reply: Array, queue: Queue, rows: int, sparse: bool) -> Array:
    """Put a queue's reply back in the order of the request's ``rows``, with NaN as in `by_link`."""
    own = take(reply.T, queue.places[:rows]).T if sparse else reply[:, :rows]
    return jnp.where(queue.request.counts[:rows], own, jnp.nan)


@functools.partial(jax.jit, static_argnums=0, inline=True)  # so that a tile is traced only once
def _on_a_tile(
    function: PointsFunction, data: object, x: Array, counts: Array, keys: Array
) -> Array:
    # With the points along the last axis, sums over a few coordinates still vectorise.
    reply = function(data, *lax.optimization_barrier((row_major(x.T), counts, keys)))
    return lax.optimization_barrier(reply.astype(x.dtype))


def reply_size(
    function: PointsFunction, data: object, dim: int, dtype: DTypeLike, tile: int
) -> int:
    """How many numbers the reply has for each point."""
    x = jnp.zeros((tile, dim), dtype)
    counts, keys = jnp.zeros(tile, bool), jnp.zeros(tile, jnp.uint64)
    return _on_a_tile.eval_shape(function, data, x, counts, keys).shape[0]


def in_tiles(
    function: PointsFunction, data: object, tile: int, queue: Queue, reply: Array
) -> Array:
    """Write the answers into ``reply``. The queue's order must be a whole number of tiles long."""
    asked, order, _, length = queue

    def answer(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        first, reply = carry
        rows = lax.dynamic_slice_in_dim(order, first, tile, allow_negative_indices=False)
        is_queued = jnp.arange(tile, dtype=jnp.int32) < length - first
        # A point is a better filler than stale data, for a function that loops until it converges.
        rows = vecmath.once(jnp.where(is_queued, rows, rows[0]))
        counts = take(asked.counts, rows) & is_queued
        keys = jnp.zeros(tile, jnp.uint64) if asked.keys is None else take(asked.keys, rows)
        columns = _on_a_tile(function, data, vecmath.once(take(asked.points, rows)), counts, keys)
        return first + tile, lax.dynamic_update_slice_in_dim(
            reply, columns, first, 1, allow_negative_indices=False
        )

    return lax.while_loop(lambda carry: carry[0] < length, answer, (jnp.int32(0), reply))[1]
