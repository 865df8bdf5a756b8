"""Compile functions in the background, unless the cache in memory or on disk has the program.

A program is looked up by its function and the shapes of its arguments. If that work has a
`description`, the disk cache is searched too, with no tracing. Otherwise the function is traced, and
both caches are searched by the text that the compiler would be given.
"""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxrel.kernels import background, checks
from jaxrel.kernels.compiler import disk_cache, memory_cache
from jaxrel.kernels.compiler.executable import Executable
from jaxrel.kernels.compiler.lowering import ArgumentType, ProgramKey, lower
from jaxrel.kernels.compiler.machine import chosen_devices
from jaxrel.kernels.compiler.options import Effort, Options, compile_with, options_for
from jaxrel.kernels.jax_config import refuse_forked
from jaxrel.kernels.jax_internals import executables
from jaxrel.kernels.jax_internals.fingerprints import digest
from jaxrel.kernels.jax_internals.host_device import host_device

_Result = TypeVar("_Result")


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
    function: Callable[..., object],
    *arguments: object,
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
        ArgumentType(array.shape, array.dtype, effort == "plain" and jax.typeof(leaf).weak_type)
        for array, leaf in zip(arrays, leaves, strict=True)
    )
    refuse_forked()
    found = {}
    for device in devices:
        target = host_device() if linked else device
        key = ProgramKey(function, structure, shapes, effort, tuple(donate), target)
        found[device] = memory_cache.get_or_make(key, functools.partial(_load_or_compile, key))
    return Program(found)


def call(function: Callable[..., _Result], *arguments: object, effort: Effort = "brief") -> _Result:
    """Compile a function if need be, and call it on the first device."""
    device = chosen_devices()[0]
    return compile_for([device], function, *arguments, effort=effort).on(device)(*arguments)


def jit(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """``jax.jit``, but outside a trace the program goes through the disk cache."""
    jitted = jax.jit(function)

    @functools.wraps(function)
    def called(*arguments: object) -> _Result:
        if checks.within_transform(arguments):
            return jitted(*arguments)
        return call(function, *arguments, effort="plain")

    return called


@contextlib.contextmanager
def _pause_garbage_collection() -> Iterator[None]:
    """A trace makes many objects that last. Searching them for cycles takes a sixth of its time."""
    collecting = gc.isenabled()
    try:
        if collecting:
            gc.disable()
        yield
    finally:
        if collecting:
            gc.enable()


@_pause_garbage_collection()
def _load_or_compile(key: ProgramKey) -> Executable:
    """Find a program that is not in memory under its key, in the cheapest way that works."""
    work = key.function, key.structure, key.arguments, key.effort, key.donate
    options = options_for(key.device, key.effort)
    entry = disk_cache.entry(*work, options, executables.target(key.device))
    if entry is not None and (loaded := _load(entry, key.device)):
        return loaded
    lowered, output, device, callbacks, options = lower(key)
    if not executables.is_self_contained(lowered):  # its text cannot serve as a key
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

    shared = memory_cache.get_or_make((text, repr(options), device), by_text)
    return Executable(shared.compiled, output, device, callbacks)


def _compile(
    lowered: jax.stages.Lowered,
    options: Options,
    output: object,
    device: jax.Device,
    entry: disk_cache.Entry | None,
) -> Executable:
    """Compile in the background, and then write the program to ``entry``."""

    def compile_and_save() -> jax.stages.Compiled:
        compiled = compile_with(lowered, options)
        if entry is not None:
            shapes, structure = jax.tree.flatten(output)
            # This must come before its first run, after which a program that sorts cannot be serialised.
            with entry.warning_on_failure():
                stored = executables.serialise(compiled), structure, shapes
                background.submit(entry.write, lambda: stored)
        return compiled

    return Executable(background.submit(compile_and_save), output, device, {})


def _load(entry: disk_cache.Entry, device: jax.Device) -> Executable | None:
    def decode(stored: tuple[bytes, PyTreeDef, list[jax.ShapeDtypeStruct]]) -> Executable:
        code, structure, shapes = stored
        compiled = Future[jax.stages.Compiled]()
        compiled.set_result(executables.load(code, device))
        return Executable(compiled, jax.tree.unflatten(structure, shapes), device, {})

    return entry.read(decode)
