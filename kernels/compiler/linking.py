"""Link a solver's program to a problem's, which was compiled apart from it.

The solver stops at each `Request`, its points are copied to the problem's program, and the reply is
copied back. That program never returns, but waits in a loop for the next points, because resuming it
takes a fraction of the time of a new call.
"""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.kernels.compiler.executable import Responders
from jaxrel.kernels.compiler.programs import Program, compile_for
from jaxrel.kernels.evaluation import PointsFunction, Queue, Request, in_tiles, reply_size
from jaxrel.kernels.jax_internals.host_calls import HostCall, Responder, call_host
from jaxrel.kernels.jax_internals.host_device import host_device

# The problem's program takes about this many numbers at a time, and a longer request in pieces.
_NUMBERS_PER_PIECE = 2**16


@dataclasses.dataclass(frozen=True)
class _Server:
    """The problem's program. It hands over each reply as it asks for the next points."""

    function: PointsFunction
    tile: int
    capacity: int
    dim: int
    dtype: np.dtype

    def __call__(self, data: object) -> Array:
        shaped = jax.ShapeDtypeStruct
        rows = jnp.arange(self.capacity, dtype=jnp.int32)
        shapes = (  # of the fields of a `Request`
            shaped((self.capacity, self.dim), self.dtype),
            shaped((self.capacity,), bool),
            shaped((self.capacity,), jnp.uint64),
        )

        def answer(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            _, reply = carry
            length, *request = call_host("points", [shaped((), jnp.int32), *shapes], reply)
            queue = Queue(Request(*request), jnp.minimum(rows, length - 1), rows, length)
            return length, in_tiles(self.function, data, self.tile, queue, reply)

        blank = jnp.zeros(
            (reply_size(self.function, data, self.dim, self.dtype, self.tile), self.capacity),
            self.dtype,
        )
        return lax.while_loop(lambda carry: carry[0] >= 0, answer, (jnp.int32(0), blank))[0]


class Link(NamedTuple):
    """How to answer one kind of request: by ``function``, on a tile of points at a time.

    With no ``tile``, the function is given each request whole, as it stands, with the rows that do
    not count. Its program is then compiled for each length of request.
    """

    function: PointsFunction
    data: object
    dim: int
    dtype: np.dtype
    tile: int | None

    def compile(self, rows: int = 0) -> Program:
        """Start compiling the program. Only one with no tile depends on the request's ``rows``."""
        tile = self.tile or rows
        capacity = tile * max(_NUMBERS_PER_PIECE // (tile * self.dim), 1) if self.tile else rows
        server = _Server(self.function, tile, capacity, self.dim, self.dtype)
        return compile_for([host_device("problem")], server, self.data)


class _Views(NamedTuple):
    """The memory to copy for one request of the solver's, given how many of its rows count."""

    copies: list[tuple[memoryview, memoryview]]  # each target in the problem, and its source
    solver_reply: np.ndarray
    problem_reply: np.ndarray


class _Connection:
    """A problem's program while it runs."""

    def __init__(self, link: Link, rows: int, cleanup: contextlib.ExitStack) -> None:
        self._executable = link.compile(rows).on(host_device("problem"))
        self._takes_all_rows = not link.tile
        self.calls_python = bool(self._executable.callbacks)
        self._closed = False
        self._views: dict[tuple[int, int], _Views] = {}
        self._lock = threading.Lock()  # independent requests may come side by side
        self._execution = self._executable.start(link.data)
        cleanup.callback(self._close)
        # Wait for it to start now, because the solver may later hold the threads that a start needs.
        self._call = self._next_call()

    def _close(self) -> None:
        with self._lock:  # after Ctrl-C, another thread may still be using the program's memory
            self._closed = True
            self._execution.close()

    def _next_call(self) -> HostCall:
        if (call := self._executable.next_call(self._execution)) is None:
            self._execution.result()  # it ends only by an error, which this raises
        assert call is not None
        return call

    def respond(self, request: HostCall) -> None:
        flags = request.inputs[1].tobytes()  # whether each point counts
        count = len(flags) if self._takes_all_rows else flags.count(1)
        with self._lock:
            if self._closed:
                raise InterruptedError
            if flags.find(1, count) >= 0:  # the rows that count are not the first ones
                self._respond_in_pieces(request, request.inputs[1].nonzero()[0])
            elif count > len(self._call.outputs[1]):
                self._respond_in_pieces(request, np.arange(count))
            elif count:
                self._respond_to_first_rows(request, count)

    def _respond_in_pieces(self, request: HostCall, chosen: np.ndarray) -> None:
        length, *buffers = self._call.outputs
        for first in range(0, len(chosen), len(buffers[0])):
            rows = chosen[first : first + len(buffers[0])]
            length[()] = len(rows)
            for buffer, given in zip(buffers, request.inputs, strict=False):
                given.take(rows, 0, buffer[: len(rows)], "clip")
            self._execution.resume()
            request.outputs[0][:, rows] = self._next_call().inputs[0][:, : len(rows)]

    def _respond_to_first_rows(self, request: HostCall, count: int) -> None:
        """Answer the first ``count`` rows. This is the usual case, so its views are cached."""
        key = id(request), count
        if (views := self._views.get(key)) is None:
            length, *buffers = self._call.outputs
            pairs = [(length.reshape(1), np.array([count], np.int32))]
            pairs += [(b[:count], a[:count]) for b, a in zip(buffers, request.inputs, strict=False)]
            copies = [(target.data.cast("B"), source.data.cast("B")) for target, source in pairs]
            reply = request.outputs[0][:, :count], self._call.inputs[0][:, :count]
            views = self._views[key] = _Views(copies, *reply)
        for target, source in views.copies:
            target[:] = source
        self._execution.resume()
        self._next_call()
        views.solver_reply[...] = views.problem_reply


def _by_length(link: Link, cleanup: contextlib.ExitStack) -> Responder:
    """Answer a link that has no tile, with a program for each length of request."""
    connection = functools.cache(lambda rows: _Connection(link, rows, cleanup))
    return lambda request: connection(len(request.inputs[0])).respond(request)


@contextlib.contextmanager
def connected(links: Mapping[str, Link]) -> Iterator[Responders]:
    """What answers the requests of these names. A problem's Python is called from this thread."""
    responders = Responders({}, {})
    with contextlib.ExitStack() as cleanup:
        for name, link in links.items():
            if link.tile is None:
                responders.on_this_thread[name] = _by_length(link, cleanup)
            elif (connection := _Connection(link, 0, cleanup)).calls_python:
                responders.on_this_thread[name] = connection.respond
            else:
                responders.at_once[name] = connection.respond
        yield responders
