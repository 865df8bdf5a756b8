"""How a batch is laid over cores and devices.

A batch is cut into groups of one width. Each *worker*, a thread tied to a device, takes the next
group until none is left. A CPU has a worker per core and groups that stay in its cache. An
accelerator has one worker, and groups as wide as its memory allows. Their widths are powers of two,
so that batches of different sizes share compiled code.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax

from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler import machine
from jaxrel.kernels.compiler.machine import chosen_devices, cores, host_memory
from jaxrel.kernels.compiler.programs import Program
from jaxrel.kernels.jax_internals.host_device import host_device

_Result = TypeVar("_Result")

# How many numbers a CPU group should compute per step: enough to hide the cost of launching each
# operation, few enough to stay in the cache.
_GROUP_WORK = 1_200_000
_WIDEST_CPU_GROUP = 16
# A group may do this many times as much work, to reach the ``useful_width`` of `lay_out`.
_LARGEST_STRETCH = 4
# The rest of an accelerator's memory is left for fragmentation, and for the caller's arrays.
_USABLE_SHARE = 0.8
# XLA's fusion can make a row need this many times less memory than estimated. So groups start that
# much wider, and `require_fit` narrows them by the compiler's own figures.
_OVERESTIMATE = 16


class Layout(NamedTuple):
    """How many rows a group has, and the device of each worker.

    ``room`` is the bytes that a program may use on an accelerator, and None on a CPU.
    """

    width: int
    workers: tuple[jax.Device, ...]
    room: float | None = None

    @property
    def devices(self) -> list[jax.Device]:
        return list(dict.fromkeys(self.workers))

    def narrowed(self, factor: float = 2) -> "Layout":
        """The layout of an accelerator, with groups that are at least ``factor`` times narrower."""
        assert self.room is not None
        if self.width == 1:
            raise InputError(
                f"a single run or case does not fit in the {self.room / 1e9:.1f} GB that it may use "
                "on this device. Make the population or the problem smaller, or use the CPU"
            )
        return self._replace(width=power_of_two(self.width / max(factor, 2)))

    def describe(self) -> str:
        """Say what is used, such as "cpu, 2 cores"."""
        first = self.workers[0]
        count = len(self.workers)
        if first.platform == "cpu":
            unit = "device" if len(self.devices) > 1 else "core"
            count = len(self.devices) if unit == "device" else count
            return f"cpu, {count} {unit}{'s' if count > 1 else ''}"
        return f"{first.platform}, {count} x {first.device_kind}"


def power_of_two(most: float) -> int:
    """The largest power of two that is at most this, or else 1."""
    return 1 << (max(int(most), 1).bit_length() - 1)


def rounded_up(least: int) -> int:
    """The smallest power of two that is at least this."""
    return power_of_two(2 * least - 1)


def room_on(devices: Sequence[jax.Device]) -> float:
    """The bytes that a program may use on each of these accelerators."""
    return _USABLE_SHARE * min(machine.device_memory(device) or math.inf for device in devices)


def lay_out(
    count: int,
    work: int,
    size: int,
    *,
    serial: bool = False,
    useful_width: int = 1,
    devices: Sequence[jax.Device] | None = None,
    cpu_width: int | None = None,
) -> Layout:
    """Lay out ``count`` items that each compute ``work`` numbers a step and need ``size`` bytes.

    On a CPU the width does not depend on ``count``, because it changes the order of sums: so an
    item's result is the same to the last bit in a batch of any size. ``useful_width`` is for a
    step with so many short operations that a narrower group would spend its time launching them.
    """
    devices = list(devices or chosen_devices())
    if serial and devices[0].platform != "cpu":  # a solver with black boxes runs on the CPU
        devices = [host_device()]
    room = machine.device_memory(devices[0])
    if room is None:
        items = max(_GROUP_WORK // work, min(_LARGEST_STRETCH * _GROUP_WORK // work, useful_width))
        width = cpu_width or min(power_of_two(items), _WIDEST_CPU_GROUP)
        fitting = max(int(min(host_memory() / (2 * width * size), cores())), 1)
        workers = [devices[worker % len(devices)] for worker in range(max(fitting, len(devices)))]
    else:
        room = room_on(devices)
        enough = rounded_up(math.ceil(count / len(devices)))
        width = min(enough, power_of_two(_OVERESTIMATE * room / size))
        workers = devices
    most_workers = 1 if serial else math.ceil(count / width)
    return Layout(width, tuple(workers[:most_workers]), room)


def is_out_of_memory(error: BaseException) -> bool:
    # On a program's later calls, jaxlib raises a ValueError for it.
    kinds = jax.errors.JaxRuntimeError | ValueError
    return isinstance(error, kinds) and "RESOURCE_EXHAUSTED" in str(error)


def within_memory(layout: Layout, attempt: Callable[[Layout], _Result]) -> _Result:
    """Make the ``attempt``, and again with narrower groups while an accelerator's memory runs out."""
    while True:
        try:
            return attempt(layout)
        except _TooWide as error:
            layout = layout.narrowed(error.excess)
        except Exception as error:
            if layout.room is None or not is_out_of_memory(error):
                raise
            layout = layout.narrowed()


class _TooWide(Exception):
    """A group needs ``excess`` times the memory that it may use."""

    def __init__(self, excess: float) -> None:
        super().__init__(excess)
        self.excess = excess


def require_fit(layout: Layout, programs: Callable[[], Sequence[Program]]) -> None:
    """Inside `within_memory`, give up a width that is too large by the compiler's own figures."""
    if layout.room is not None:
        excess = max(program.memory() for program in programs()) / layout.room
        if excess > 1:
            raise _TooWide(excess)
