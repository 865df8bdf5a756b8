"""Compile functions in the background, unless the cache in memory or on disk has the program.

A program is looked up by its function and the shapes of its arguments. If that work has a
`description`, the disk cache is searched too, with no tracing. Otherwise the function is traced, and
both caches are searched by the text that the compiler would be given.
"""

import collections
import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.kernels import background, checks
from jaxrel.kernels.compiler import disk_cache
from jaxrel.kernels.compiler.machine import chosen_devices, share_of_maps_used
from jaxrel.kernels.compiler.options import Effort, Options, compile_with, options_for
from jaxrel.kernels.jax_config import refuse_forked
from jaxrel.kernels.jax_internals import executables, jaxprs, waits
from jaxrel.kernels.jax_internals.fingerprints import digest
from jaxrel.kernels.jax_internals.host_calls import (
    Execution,
    HostCall,
    Responder,
    without_callbacks,
)
from jaxrel.kernels.jax_internals.host_device import HostExecutable, host_device, is_host_device

_FEW_PROGRAMS, _MOST_PROGRAMS, _MOST_MAPS = 16, 256, 0.5
_cache = collections.OrderedDict[Hashable, "Executable"]()
_cache_lock = threading.Lock()


class _Signature(NamedTuple):
    """All that decides a program."""

    function: Callable[..., Any]
    structure: Any
    shapes: tuple[tuple[tuple[int, ...], Any, bool], ...]  # with each one's type, and if it is weak
    effort: Effort
    donate: tuple[int, ...]
    device: jax.Device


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
        output: Any,
        device: jax.Device,
        callbacks: Mapping[str, Responder],
    ) -> None:
        self.compiled, self.output, self.callbacks = compiled, output, callbacks
        self._structure, self._device = jax.tree.structure(output), device
        self._on_host = is_host_device(device)

    @functools.cached_property
    def _host_executable(self) -> HostExecutable:
        return HostExecutable(self.compiled.result(), self._device)

    def __call__(self, *arguments: Any, responders: Responders = _NO_RESPONDERS) -> Any:
        leaves = jax.tree.leaves(arguments)
        if not self._on_host:
            return jax.tree.unflatten(self._structure, self.compiled.result()(*leaves))
        execution = self._host_executable.execution(leaves, responders.at_once)
        if not (responders.on_this_thread or self.callbacks or background.is_main_thread()):
            return jax.tree.unflatten(self._structure, execution.run())
        with contextlib.closing(execution.start()):
            while call := self.next_call(execution):
                responders.on_this_thread[call.name](call)
                execution.resume()
            return jax.tree.unflatten(self._structure, execution.result())

    def start(self, *arguments: Any) -> Execution:
        """Begin a run whose host calls the caller answers one by one."""
        return self._host_executable.execution(jax.tree.leaves(arguments), {}).start()

    def next_call(self, execution: Execution) -> HostCall | None:
        """The next host call that is none of its own ``callbacks``."""
        while (call := execution.next_call()) and call.name in self.callbacks:
            self.callbacks[call.name](call)
            execution.resume()
        return call

    def memory(self) -> int:
        """The bytes that one call needs on an accelerator, or 0 if that is not known."""
        if self._on_host or (sizes := self.compiled.result().memory_analysis()) is None:
            return 0
        return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes


class Program(NamedTuple):
    """A function that is being compiled for some devices."""

    executables: dict[jax.Device, Executable]

    @property
    def output(self) -> Any:
        """The shapes of what it returns."""
        return next(iter(self.executables.values())).output

    def on(self, device: jax.Device) -> Executable:
        return self.executables[device]

    def wait(self) -> None:
        for executable in self.executables.values():
            executable.compiled.result()

    def memory(self) -> int:
        return next(iter(self.executables.values())).memory()


def compile_for(
    devices: Sequence[jax.Device],
    function: Callable[..., Any],
    *arguments: Any,
    effort: Effort = "long",
    donate: Sequence[int] = (),
    linked: bool = False,
) -> Program:
    """Start compiling ``function`` for arguments shaped like these, unless that is already done.

    A call may overwrite the arguments whose numbers are in ``donate``. A function is ``linked`` if it
    makes host calls. It then runs on the CPU whatever the device, as does one that calls Python.
    """
    leaves, structure = jax.tree.flatten(arguments)
    arrays = (leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves)
    shapes = tuple(
        (array.shape, array.dtype, effort == "plain" and jax.typeof(leaf).weak_type)
        for array, leaf in zip(arrays, leaves, strict=True)
    )
    refuse_forked()
    found = {}
    for device in devices:
        target = host_device() if linked else device
        signature = _Signature(function, structure, shapes, effort, tuple(donate), target)
        found[device] = _cached(signature, functools.partial(_load_or_compile, signature))
    return Program(found)


def call(function: Callable[..., Any], *arguments: Any, effort: Effort = "brief") -> Any:
    """Compile a function if need be, and call it on the first device."""
    device = chosen_devices()[0]
    return compile_for([device], function, *arguments, effort=effort).on(device)(*arguments)


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """``jax.jit``, but outside a trace the program goes through the disk cache."""
    jitted = jax.jit(function)

    @functools.wraps(function)
    def called(*arguments: Any) -> Any:
        if checks.within_transform(arguments):
            return jitted(*arguments)
        return call(function, *arguments, effort="plain")

    return called


def _cached(key: Hashable, make: Callable[[], Executable]) -> Executable:
    with _cache_lock:
        known = _cache.pop(key, None)
        if known is not None and not (known.compiled.done() and known.compiled.exception()):
            return _cache.setdefault(key, known)
    _make_room()
    made = make()
    with _cache_lock:
        _cache[key] = made
        while len(_cache) > _MOST_PROGRAMS:
            _cache.popitem(last=False)
    return made


def _make_room() -> None:
    """Drop the older programs if need be. XLA maps each kernel apart, and aborts at the system's limit."""
    if len(_cache) < _FEW_PROGRAMS:  # reading the maps takes a while
        return
    while share_of_maps_used() > _MOST_MAPS:
        with _cache_lock:
            for _ in range((len(_cache) + 1) // 2):
                _cache.popitem(last=False)
        jax.clear_caches()  # these can hold a program that we have let go
        gc.collect()
        if not _cache:
            return


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """A trace makes many objects that last. Searching them for cycles takes a sixth of its time."""
    collecting = gc.isenabled()
    try:
        if collecting:
            gc.disable()
        yield
    finally:
        if collecting:
            gc.enable()


@_without_collecting()
def _load_or_compile(signature: _Signature) -> Executable:
    device, options = signature.device, options_for(signature.device, signature.effort)
    entry = disk_cache.entry(*signature[:-1], options, executables.target(device))
    if entry is not None and (loaded := _load(entry, device)):
        return loaded
    lowered, output, device, callbacks, options = _lower(signature)
    if not executables.is_self_contained(lowered):
        return Executable(
            background.submit(compile_with, lowered, options), output, device, callbacks
        )
    if entry is not None and not callbacks:
        return _compile(lowered, options, output, device, entry)
    text = digest(lowered.as_text())

    def by_text() -> Executable:
        entry = disk_cache.entry(text, options, executables.target(device))
        loaded = None if entry is None else _load(entry, device)
        return loaded or _compile(lowered, options, None, device, entry)

    shared = _cached((text, repr(options), device), by_text)
    return Executable(shared.compiled, output, device, callbacks)


class _Lowering(NamedTuple):
    lowered: jax.stages.Lowered
    output: Any
    device: jax.Device
    callbacks: dict[str, Responder]
    options: Options


@executables.embedding_constants()
def _lower(signature: _Signature) -> _Lowering:
    """The program takes and returns flat lists, so that it holds on to nothing of the caller's."""
    function, structure, shapes, effort, donate, device = signature
    arguments = jax.tree.unflatten(structure, range(len(shapes)))
    donated = jax.tree.leaves([arguments[number] for number in donate])
    outputs = []

    def program(*leaves: Any) -> list[Any]:
        results, output = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        outputs.append(output)
        return results

    def trace(flat: Callable[..., Any], device: jax.Device) -> jax.stages.Traced:
        place = jax.sharding.make_single_device_sharding(device)
        inputs = [jax.ShapeDtypeStruct(s, t, weak_type=w, sharding=place) for s, t, w in shapes]
        return jax.jit(flat, keep_unused=True, donate_argnums=donated, out_shardings=place).trace(
            *inputs
        )

    traced = trace(program, device)
    plain = (jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in traced.out_info)
    output, original = jax.tree.unflatten(outputs[0], plain), jaxprs.expanded(traced)
    jaxpr, callbacks = without_callbacks(original)
    device = host_device() if callbacks and not is_host_device(device) else device
    options = options_for(device, effort)
    if device.platform == "cpu":
        jaxpr, required = waits.for_the_cpu(jaxpr)
        options |= required
    if jaxpr is not original:
        traced = trace(jaxprs.as_function(jaxpr), device)
    return _Lowering(traced.lower(), output, device, callbacks, options)


def _compile(
    lowered: jax.stages.Lowered,
    options: Options,
    output: Any,
    device: jax.Device,
    entry: disk_cache.Entry | None,
) -> Executable:
    compiled = background.submit(compile_with, lowered, options)

    def save(entry: disk_cache.Entry) -> None:
        if compiled.exception() is None:
            shapes, structure = jax.tree.flatten(output)
            entry.write(lambda: (executables.serialise(compiled.result()), structure, shapes))

    if entry is not None:
        background.submit(save, entry)
    return Executable(compiled, output, device, {})


def _load(entry: disk_cache.Entry, device: jax.Device) -> Executable | None:
    def decode(stored: tuple[bytes, Any, list[jax.ShapeDtypeStruct]]) -> Executable:
        code, structure, shapes = stored
        compiled = Future[jax.stages.Compiled]()
        compiled.set_result(executables.load(code, device))
        return Executable(compiled, jax.tree.unflatten(structure, shapes), device, {})

    return entry.read(decode)
