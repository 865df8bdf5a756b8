"""Compile functions in the background, and keep the programs while they are in use."""

import collections
import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxrel._runtime import disk_cache, executables, parts, waits
from jaxrel._runtime.machine import chosen_devices, cores, share_of_maps_used
from jaxrel._runtime.store import Store
from jaxrel.problems import keeping

# The lanes already fill the cores, so XLA's own threading would only add hand-overs. Keeping
# barriers lets `vecmath.once` work, but one inside a hoisted loop aborts the compiler. At our sizes
# library kernels beat fused loops only for matrix products, and sums split into trees are slower.
# Do not ask for 512-bit vectors: jaxlib 0.10.2 then compiles L-SHADE wrongly.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander,"
    "small-while-loop-hoisting,tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# The older code generator compiles in half the time. Its code is as fast, unless an operation
# works in place. JAX 0.12 lacks it.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}
# These take a third of the time of a program with many loops. They can also change rounding, so a
# search that may be part of such a program does without them wherever it is compiled.
_LOOP_PASSES = ",while-loop-invariant-code-motion,simplify-while-loops"
# How hard a program is optimised on a CPU, and how many cores may compile it.
#   brief:   it runs for less time than it compiles       awaited: brief, with all the cores
#   usual:   it runs for longer                           hot:     with the newer code generator too
#   tiled:   usual, without the passes over loops         shared:  tiled, with all the cores
#   plain:   as `jax.jit` would, and so with the same bits
Use = Literal["brief", "awaited", "usual", "hot", "tiled", "shared", "plain"]
_PROGRAMS_KEPT, _MOST_MAPS = 192, 0.5
_programs: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_programs_lock = threading.Lock()
_unknown_options: set[str] = set()
_store: Store | None = None


def _compile(lowered: Any, device: Any, use: Use, required: dict[str, Any]) -> Any:
    disk_cache.repair()
    # Each split of a program has a fixed cost, and two programs usually compile at once.
    splits = cores() if use in ("awaited", "shared") else max(cores() // 2, 1)
    base: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": min(splits, 16)}
    base |= {"xla_backend_optimization_level": 1} if use in ("brief", "awaited") else {}
    base |= _CPU_OPTIONS
    base["xla_disable_hlo_passes"] += _LOOP_PASSES if use in ("tiled", "shared") else ""
    # XLA's options come and go between releases, and they only buy speed.
    choices = (base | _OLDER_GENERATOR, base) if device.platform == "cpu" and use != "plain" else ()
    for options in choices[use == "hot" :]:
        try:
            if _unknown_options.isdisjoint(options):
                return lowered.compile(options | required)
        except jax.errors.JaxRuntimeError as error:
            _unknown_options.update(name for name in options if name in str(error))
    return lowered.compile(required)


def _shaped(leaf: Any) -> Any:
    return leaf if hasattr(leaf, "dtype") else np.asarray(leaf)


class Program(NamedTuple):
    """A function being compiled, and the shapes of what it returns."""

    output: Any
    futures: dict[Any, Future[Any]]

    def on(self, device: Any) -> Callable[..., Any]:
        """Wait for the executable."""
        return self.futures[device].result()

    def wait(self) -> None:
        for device in self.futures:
            self.on(device)

    def memory(self) -> int:
        """The bytes that one call needs. 0 if unknown, as for a program that is cut into parts."""
        analyse = getattr(self.on(next(iter(self.futures))), "memory_analysis", lambda: None)
        if (sizes := analyse()) is None:
            return 0
        return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes


@contextlib.contextmanager
def without_collecting() -> Iterator[None]:
    """A trace makes many objects that last. Searching them for cycles takes a sixth of its time."""
    collecting = gc.isenabled()
    try:
        if collecting:
            gc.disable()
        yield
    finally:
        if collecting:
            gc.enable()


@without_collecting()
def _start(
    function: Callable[..., Any],
    structure: Any,
    forms: Any,
    device: Any,
    use: Use,
    donate: tuple[int, ...],
) -> tuple[Any, Future[Any]]:
    """Load the program, or else trace and lower here and compile in the background."""
    place = jax.sharding.make_single_device_sharding(device)
    shapes = [jax.ShapeDtypeStruct(*form, sharding=place) for form in forms]
    arguments = jax.tree.unflatten(structure, shapes)
    manner = use, donate, cores(), _CPU_OPTIONS, executables.target(device)
    entry = None if _store is None else _store.entry(function, structure, forms, manner)
    if entry is not None and (loaded := executables.load(entry, arguments, device)):
        ready: Future[Any] = Future()
        ready.set_result(loaded[1])
        return loaded[0], ready
    name = None if entry is None else executables.unused_name()

    def trace(function: Callable[..., Any]) -> Any:
        # JAX keeps a function's programs as long as the function lives, so it gets a passing copy.
        copy = functools.partial(function)
        vars(copy).update({"__name__": name} if name else {})
        return jax.jit(copy, keep_unused=True, donate_argnums=donate).trace(*arguments)

    traced = trace(function)
    output, on_cpu = traced.out_info, device.platform == "cpu"
    expanded = traced.lojax.jaxpr  # no operation here hides a callback or a wait
    jaxpr, required = waits.for_the_cpu(expanded) if on_cpu else (expanded, {})
    background = ThreadPoolExecutor(1, "jaxrel-compile")

    def compiled(routine: parts.Routine, avals: list[Any]) -> parts.Routine:
        shapes = [
            jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type, sharding=place)
            for a in avals
        ]
        lowered = jax.jit(routine, out_shardings=place).lower(*shapes)
        future = background.submit(_compile, lowered, device, use, required)
        return lambda *leaves: future.result()(*leaves)

    def joined(routine: parts.Routine, *arguments: Any) -> Any:
        return jax.tree.unflatten(jax.tree.structure(output), routine(*jax.tree.leaves(arguments)))

    try:
        if parts.calls_python(jaxpr):
            cut = functools.partial(joined, parts.cut(jaxpr, compiled))
            return output, background.submit(lambda: cut)
        if jaxpr is not expanded:
            traced = trace(functools.partial(joined, jaxpr_as_fun(jaxpr)))
        future = background.submit(_compile, traced.lower(), device, use, required)
        if entry is not None and name is not None and not jaxpr.effects:
            background.submit(lambda: executables.save(entry, future.result(), output))
            background.submit(disk_cache.forget, name)
        return output, future
    finally:
        background.shutdown(wait=False)


def _make_room() -> None:
    """Drop the older programs if need be. XLA maps each kernel apart, and aborts at the system's limit."""
    while share_of_maps_used() > _MOST_MAPS:
        with _programs_lock:
            for _ in range((len(_programs) + 1) // 2):
                _programs.popitem(last=False)
        jax.clear_caches()  # these can hold a program that we have let go
        gc.collect()
        if not _programs:
            return


def keep_in(store: Store | None) -> None:
    """From now on, look for programs and facts in ``store`` before tracing, and leave new ones there."""
    global _store
    _store = store
    keeping.plug_in(call, None if store is None else store.entry)


def call(function: Callable[..., Any], *arguments: Any, use: Use = "brief") -> Any:
    """Compile a function if need be, and call it on the first device."""
    device = chosen_devices()[0]
    return compile_for([device], function, *arguments, use=use).on(device)(*arguments)


def compile_for(
    devices: Sequence[Any],
    function: Callable[..., Any],
    *arguments: Any,
    use: Use = "usual",
    donate: Sequence[int] = (),
) -> Program:
    """Start compiling ``function`` for arguments shaped like these, unless that is already done.

    A call may overwrite the arguments whose numbers are in ``donate``.
    """
    leaves, structure = jax.tree.flatten(arguments)
    forms = tuple((array.shape, array.dtype) for array in map(_shaped, leaves))
    futures = {}
    for device in devices:
        key = (function, structure, forms, device, use, tuple(donate))
        with _programs_lock:
            known = _programs.pop(key, None)
        if known is None or (known[1].done() and known[1].exception()):
            _make_room()
            known = _start(*key)
        with _programs_lock:
            _programs[key] = known
            while len(_programs) > _PROGRAMS_KEPT:
                _programs.popitem(last=False)
        output, futures[device] = known
    return Program(output, futures)
