"""How a batch is laid over cores and devices.

A batch is cut into groups of one width. Each *lane*, a thread tied to a device, takes the next
group until none is left. A CPU has a lane per core and groups that stay in its cache. An
accelerator has one lane, and groups as wide as its memory allows.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxrel._runtime.machine import chosen_devices, cores, host_memory

# How many numbers a CPU group should compute per step: enough to hide the cost of launching each
# operation, few enough to stay in the cache.
_GROUP_WORK = 1_200_000
_WIDEST_CPU_GROUP = 16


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
