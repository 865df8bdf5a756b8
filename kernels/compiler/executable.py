"""Run a compiled function, and answer the host calls that it makes."""

import contextlib
import functools
from collections.abc import Mapping
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax

from jaxrel.kernels import background
from jaxrel.kernels.jax_internals.host_calls import Execution, HostCall, Responder
from jaxrel.kernels.jax_internals.host_device import HostExecutable, is_host_device


class Responders(NamedTuple):
    """What answers a program's host calls, by their names. `Execution` explains the two kinds."""

    at_once: dict[str, Responder]
    on_this_thread: dict[str, Responder]


_NO_RESPONDERS = Responders({}, {})


class Executable:
    """A function on one device. Calling it waits until it is compiled.

    ``output`` has the shapes of what it returns, and ``callbacks`` answer its own calls of Python.
    """

    def __init__(
        self,
        compiled: Future[jax.stages.Compiled],
        output: object,
        device: jax.Device,
        callbacks: Mapping[str, Responder],
    ) -> None:
        self.compiled = compiled
        self.output = output
        self.callbacks = callbacks
        self._structure = jax.tree.structure(output)
        self._device = device
        self._on_host = is_host_device(device)

    @functools.cached_property
    def _host_executable(self) -> HostExecutable:
        return HostExecutable(self.compiled.result(), self._device)

    def __call__(self, *arguments: object, responders: Responders = _NO_RESPONDERS) -> Any:
        leaves = jax.tree.leaves(arguments)
        if not self._on_host:
            return jax.tree.unflatten(self._structure, self.compiled.result()(*leaves))
        execution = self._host_executable.execution(leaves, responders.at_once)
        # Running it on this thread is quickest, but then the thread can neither answer calls nor
        # notice Ctrl-C.
        if not (responders.on_this_thread or self.callbacks or background.is_main_thread()):
            return jax.tree.unflatten(self._structure, execution.run())
        with contextlib.closing(execution.start()):
            while call := self.next_call(execution):
                responders.on_this_thread[call.name](call)
                execution.resume()
            return jax.tree.unflatten(self._structure, execution.result())

    def start(self, *arguments: object) -> Execution:
        """Begin a run whose host calls the caller answers one by one."""
        return self._host_executable.execution(jax.tree.leaves(arguments), {}).start()

    def next_call(self, execution: Execution) -> HostCall | None:
        """Answer the program's own ``callbacks``, until it makes another host call or ends."""
        while (call := execution.next_call()) and call.name in self.callbacks:
            self.callbacks[call.name](call)
            execution.resume()
        return call

    def memory(self) -> int:
        """The bytes that one call needs on an accelerator, or 0 if that is not known."""
        return self._memory

    @functools.cached_property
    def _memory(self) -> int:
        if self._on_host or (sizes := self.compiled.result().memory_analysis()) is None:
            return 0
        return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
