"""How a batch is laid over cores and devices, compiled, and run.

A batch is cut into groups of one width. Each *lane*, a thread tied to a device, takes the next
group until none is left. A CPU has a lane per core and groups that stay in its cache. An
accelerator has one lane, and groups as wide as its memory allows.
"""

import collections
import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxrel.kernels.checks import InputError

# How many numbers a CPU group should compute per step: enough to hide the cost of launching each
# operation, few enough to stay in the cache.
_GROUP_WORK = 1_200_000
_WIDEST_CPU_GROUP = 16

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
# How long a program will run, beside how long it compiles. It sets the effort of optimising.
Use = Literal["brief", "usual", "hot"]
_PROGRAMS_KEPT = 96
_programs: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_programs_lock = threading.Lock()


class Layout(NamedTuple):
    """The width of a group, and the device of each lane."""

    width: int
    lanes: tuple[Any, ...]

    @property
    def devices(self) -> list[Any]:
        return list(dict.fromkeys(self.lanes))

    def describe(self) -> str:
        """Say what is used, such as "cpu, 2 cores"."""
        first, count = self.lanes[0], len(self.lanes)
        if first.platform == "cpu":
            unit = "device" if len(self.devices) > 1 else "core"
            count = len(self.devices) if unit == "device" else count
            return f"cpu, {count} {unit}{'s' * (count > 1)}"
        return f"{first.platform}, {count} x {first.device_kind}"


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def host_memory() -> float:
    """The machine's memory in bytes, or infinity where it cannot be read."""
    with contextlib.suppress(AttributeError, OSError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def require_memory(size: float, cause: str) -> None:
    """Refuse work that needs more bytes than the machine has."""
    if size > host_memory():
        raise InputError(
            f"{cause} would need about {size / 1e9:,.0f} GB, "
            f"and this machine has {host_memory() / 1e9:,.0f} GB"
        )


def chosen_devices() -> list[Any]:
    """Every local device, or what the user has picked with ``jax.default_device``."""
    chosen = jax.default_device.value
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def lay_out(
    count: int,
    work: int,
    size: int,
    *,
    serial: bool = False,
    few_points: bool = False,
    devices: Sequence[Any] | None = None,
    cpu_width: int | None = None,
) -> Layout:
    """Lay out ``count`` items that each compute ``work`` numbers a step and need ``size`` bytes.

    On a CPU the width does not depend on ``count``, because it changes the order of sums: so an
    item's result is the same to the last bit in a batch of any size.
    """
    devices = list(devices or chosen_devices())
    if devices[0].platform == "cpu":
        items = _GROUP_WORK // work
        if few_points:  # their arrays are short, so a long program is mostly launches
            items = max(items, min(4 * _GROUP_WORK // work, 4))
        width = cpu_width or min(1 << (max(items, 1).bit_length() - 1), _WIDEST_CPU_GROUP)
        fitting = max(int(min(host_memory() / (2 * width * size), cores())), 1)
        lanes = [devices[lane % len(devices)] for lane in range(max(fitting, len(devices)))]
    else:
        limits = [(device.memory_stats() or {}).get("bytes_limit", 2**32) for device in devices]
        fitting = max(min(limits) // (2 * size), 1)
        rounds = math.ceil(count / (fitting * len(devices)))
        width, lanes = math.ceil(count / (rounds * len(devices))), devices
    return Layout(width, tuple(lanes[: 1 if serial else math.ceil(count / width)]))


def _compile(lowered: Any, device: Any, use: Use) -> Any:
    # Each split of a program has a fixed cost, and two programs usually compile at once.
    base = {"xla_cpu_parallel_codegen_split_count": min(max(cores() // 2, 1), 16)}
    base |= _CPU_OPTIONS if use != "brief" else {"xla_backend_optimization_level": 1} | _CPU_OPTIONS
    # XLA's options come and go between releases, and they only buy speed.
    choices = (base | _OLDER_GENERATOR, base) if device.platform == "cpu" else ()
    for options in choices[use == "hot" :]:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(options)
    return lowered.compile()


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


def compile_for(
    layout: Layout, function: Callable[..., Any], *arguments: Any, use: Use = "usual"
) -> Program:
    """Start compiling ``function`` for arguments shaped like these, unless that is already done."""
    leaves, structure = jax.tree.flatten(arguments)
    forms = tuple((array.shape, array.dtype) for array in map(_shaped, leaves))
    # JAX keeps a function's programs as long as the function lives, so it gets a passing copy.
    passing, futures = functools.partial(function), {}
    for device in layout.devices:
        key = (function, structure, forms, device, use)
        with _programs_lock:
            known = _programs.pop(key, None)
        if known is None or (known[1].done() and known[1].exception()):
            place = jax.sharding.make_single_device_sharding(device)
            shapes = [jax.ShapeDtypeStruct(*form, sharding=place) for form in forms]
            arguments = jax.tree.unflatten(structure, shapes)
            traced = jax.jit(passing, keep_unused=True).trace(*arguments)
            background = ThreadPoolExecutor(1, "jaxrel-compile")
            known = traced.out_info, background.submit(_compile, traced.lower(), device, use)
            background.shutdown(wait=False)
        with _programs_lock:
            _programs[key] = known
            while len(_programs) > _PROGRAMS_KEPT:
                _programs.popitem(last=False)
        output, futures[device] = known
    return Program(output, futures)


def run_groups(
    work: Callable[[Any, int], None],
    count: int,
    layout: Layout,
    halt: threading.Event,
    tick: Callable[[], None] | None = None,
) -> None:
    """Call ``work(device, first)`` for the first item of each group, until ``halt`` is set.

    An error or Ctrl-C sets ``halt``, so ``work`` should look at it every fraction of a second.
    ``tick`` is called about ten times a second from the caller's thread.
    """
    if count <= layout.width and tick is None:
        if count:
            work(layout.lanes[0], 0)
        return
    firsts = iter(range(0, count, layout.width))
    turn = threading.Lock()

    def lane(device: Any) -> None:
        while not halt.is_set():
            with turn:
                first = next(firsts, None)
            if first is None:
                return
            work(device, first)

    with ThreadPoolExecutor(len(layout.lanes), "jaxrel-lane") as pool:
        try:
            pending = {pool.submit(lane, device) for device in layout.lanes}
            while pending:
                finished, pending = wait(pending, 0.1, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                if tick is not None:
                    tick()
        except BaseException:
            halt.set()
            raise
