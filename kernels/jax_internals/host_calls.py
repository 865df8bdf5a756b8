"""Let a compiled program stop, ask Python for something, and go on.

`call_host` puts such a stop into a program. An `Execution` then runs the program as a coroutine:
`next_call` gives what it asks, and `resume` lets it go on. While it waits it holds none of XLA's
threads, so whatever answers may use JAX freely, and runs on the thread that asked for the work.
``jax.pure_callback`` offers neither, and a program that holds one cannot be stored on disk.
"""

import ctypes
import functools
import queue
import threading
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self, overload

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxrel.kernels import background
from jaxrel.kernels.jax_internals import jaxprs, xla_ffi
from jaxrel.kernels.types import AnyArray

_TARGET = "jaxrel_host_call"


_Shape = jax.ShapeDtypeStruct


@overload
def call_host(name: str, outputs: _Shape, *inputs: Array) -> Array: ...
@overload
def call_host(name: str, outputs: Sequence[_Shape], *inputs: Array) -> Sequence[Array]: ...
def call_host(
    name: str, outputs: _Shape | Sequence[_Shape], *inputs: Array
) -> Array | Sequence[Array]:
    """Ask for arrays shaped like ``outputs``. Under ``vmap`` all arrays get leading axes."""
    return jax.ffi.ffi_call(_TARGET, outputs, vmap_method="broadcast_all")(*inputs, name=name)


class HostCall(NamedTuple):
    """The arrays are the program's own memory, and may be used only until it is resumed."""

    name: str
    inputs: list[np.ndarray]
    outputs: list[np.ndarray]


# Reads the inputs of a call, and fills its outputs.
Responder = Callable[[HostCall], None]


class Execution:
    """One run of a program, which ``launch()`` starts and waits for. Close it when done.

    The calls that ``at_once`` names are answered where they arise, which may be a thread of XLA's.
    That is quicker, but suits only answers that need neither a certain thread nor XLA's others.
    """

    def __init__(
        self, launch: Callable[[], list[AnyArray]], at_once: Mapping[str, Responder]
    ) -> None:
        self._launch = launch
        self._at_once = at_once
        self._events = queue.SimpleQueue[tuple[HostCall, xla_ffi.Future] | None]()
        self._waiting: dict[int, xla_ffi.Future] = {}  # independent calls may wait side by side
        self._calls: dict[int, HostCall] = {}
        self._closed = False
        self._run_id: int | None = None
        self._error: BaseException | None = None

    def start(self) -> Self:
        self._outcome = background.submit(self.run)
        return self

    def run(self) -> list[AnyArray]:
        """Run on this thread, which can then answer no call but those ``at_once``."""
        global _unidentified
        _launching.acquire()
        _unidentified = weakref.ref(self)
        try:
            return self._launch()
        except jax.errors.JaxRuntimeError as error:
            raise self._error or error from None
        finally:
            if self._run_id is None:
                _launching.release()
            else:
                del _running[self._run_id]
            self._events.put(None)

    def _handle(self, frame: xla_ffi.CallFrame) -> None:
        # XLA gives each call in a program a list of its own, whose buffers stay put during a run.
        place = frame.outputs.list
        if (call := self._calls.get(place)) is None:
            buffers = xla_ffi.views(frame.inputs), xla_ffi.views(frame.outputs)
            call = self._calls[place] = HostCall(xla_ffi.text_attribute(frame), *buffers)
        if respond := self._at_once.get(call.name):
            if self._closed:
                raise InterruptedError
            respond(call)
            return
        future = _api.suspend(frame)
        self._waiting[id(future)] = future
        self._events.put((call, future))
        if self._closed:
            self.close()

    def next_call(self) -> HostCall | None:
        """Wait until the program asks for something. None if it has ended."""
        if (event := self._events.get()) is None:
            return None
        call, self._future = event
        return call

    def resume(self) -> None:
        """Go on from the last call, whose outputs have been filled."""
        # Ctrl-C reaches only the main thread, and must not be raised in the midst of XLA's code.
        if background.is_main_thread():
            background.submit(self._resume, self._future)
        else:
            self._resume(self._future)

    def _resume(self, future: xla_ffi.Future) -> None:
        if self._waiting.pop(id(future), None) is not None:
            _api.resume(future)

    def result(self) -> list[AnyArray]:
        return self._outcome.result()

    def close(self) -> None:
        """Cancel the program, if it has not ended."""
        self._closed = True
        for key in list(self._waiting):
            if (future := self._waiting.pop(key, None)) is not None:
                background.submit(_api.cancel, future)


# XLA numbers each run, but does not tell the number to whoever launched it. So runs are launched one
# at a time, and a number that is new belongs to the run that has not yet made a call.
_launching = threading.Lock()
_unidentified: weakref.ref[Execution]  # weak, or the last run's arguments would stay in memory
_running: dict[int, Execution] = {}
_identifying = threading.Lock()
_api: xla_ffi.Api
_thread = threading.local()


def _identify(run_id: int) -> Execution:
    with _identifying:
        if run_id not in _running:
            execution = _unidentified()
            assert execution is not None
            _running[run_id] = execution
            execution._run_id = run_id
            _launching.release()
        return _running[run_id]


def _keep_thread_state() -> None:
    """Keep Python's state for this thread of XLA's. Building it anew for each call takes 30 µs."""
    _thread.state = ctypes.pythonapi.PyGILState_Ensure()


@xla_ffi.Handler
def _handler(address: int) -> int | None:
    global _api
    frame = xla_ffi.CallFrame.from_address(address)
    if not vars(_thread):
        _keep_thread_state()
    if frame.extension:  # XLA is registering the handler, and asks only for its version
        _api = xla_ffi.Api(frame.api)
        xla_ffi.declare_version(frame)
        return None
    run_id = _api.run_id(frame)
    execution = _running.get(run_id) or _identify(run_id)
    try:
        execution._handle(frame)
    except BaseException as error:  # ctypes would drop it, and the program go on without an answer
        execution._error = error
        return _api.error(repr(error))
    return None


@functools.cache
def register() -> None:
    """Call this before a program with host calls is compiled or loaded."""
    jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(_handler), platform="cpu")


def _respond(callback: Callable[..., Sequence[AnyArray]], call: HostCall) -> None:
    answers = callback(*(jax.device_put(np.array(given)) for given in call.inputs))
    for output, answer in zip(call.outputs, answers, strict=True):
        output[...] = np.reshape(answer, output.shape)


def without_callbacks(jaxpr: ClosedJaxpr) -> tuple[ClosedJaxpr, dict[str, Responder]]:
    """Turn each ``jax.pure_callback`` into a host call. Also return what answers those, by name."""
    responders: dict[str, Responder] = {}

    def as_host_call(equation: JaxprEqn) -> JaxprEqn:
        name, outputs = f"callback {len(responders)}", jaxprs.shapes_of(equation.outvars)
        responders[name] = functools.partial(_respond, equation.params["callback"])
        return jaxprs.reimplement(equation, functools.partial(call_host, name, outputs))

    return jaxprs.rewrite(jaxpr, {"pure_callback"}, as_host_call), responders
