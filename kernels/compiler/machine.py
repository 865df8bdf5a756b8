"""The cores, the memory and the devices that this process may use."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax

from jaxrel.kernels.checks import InputError


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """This process's control group and those above it, in either version of Linux's layout."""
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                # A container sees its own group as the top, whatever the path says.
                group, top = Path(path.lstrip("/")), root / "sys/fs/cgroup"
                mounts = dict.fromkeys((controllers, controller) if controllers else ("",))
                yield from (
                    top / mount / part for mount in mounts for part in (group, *group.parents)
                )


def _limit(group: Path, *files: str) -> float:
    """The number in these files, or the ratio of two. "max" and -1 mean that there is no limit."""
    try:
        amount, *period = (
            float(word) for name in files for word in (group / name).read_text().split()
        )
    except (OSError, ValueError):
        return math.inf
    return amount / math.prod(period) if amount > 0 else math.inf


class Quotas(NamedTuple):
    cores: float
    memory: float  # bytes


@functools.cache
def quotas(root: Path = Path("/")) -> Quotas:
    """The cores and the bytes that a container or a batch job allows."""
    cpu = [("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")]
    memory = [("memory.max",), ("memory.high",), ("memory.limit_in_bytes",)]

    def least(controller: str, sources: Sequence[tuple[str, ...]]) -> float:
        groups = _control_groups(root, controller)
        return min([math.inf, *(_limit(group, *files) for group in groups for files in sources)])

    return Quotas(least("cpu", cpu), least("memory", memory))


def cores() -> int:
    """How many cores this process may use."""
    present = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(present or 1, quotas().cores))


def _physical_memory() -> int:
    with contextlib.suppress(AttributeError, OSError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    import psutil  # Windows has no sysconf, and elsewhere this import is not worth its time

    return psutil.virtual_memory().total


def host_memory() -> float:
    """The bytes that this process may use."""
    return min(_physical_memory(), quotas().memory)


def share_of_maps_used() -> float:
    """How near this process is to Linux's limit on mapped regions of memory, or 0 if there is none."""
    with contextlib.suppress(OSError, ValueError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    return 0.0


def require_memory(size: float, cause: str) -> None:
    """Refuse work that needs more bytes than there are."""
    if size > host_memory():
        raise InputError(
            f"{cause} would need about {size / 1e9:,.1f} GB, "
            f"and this process may use {host_memory() / 1e9:,.1f} GB"
        )


def chosen_devices() -> list[jax.Device]:
    """Every local device, or what the user has picked with ``jax.default_device``."""
    chosen = jax.default_device.value
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def device_memory(device: jax.Device) -> float | None:
    """The bytes that JAX may use on an accelerator. None for a CPU."""
    if device.platform == "cpu":
        return None
    return (device.memory_stats() or {}).get("bytes_limit", 2**32)


def on_cpu() -> bool:
    return chosen_devices()[0].platform == "cpu"


def share_the_gpu() -> None:
    """Have JAX take a card's memory as it is needed. It reads this when it first uses a device."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
