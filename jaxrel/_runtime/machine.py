"""The cores, the memory and the devices that this process may use."""

import contextlib
import math
import os
from typing import Any

import jax

from jaxrel.kernels.checks import InputError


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


def on_cpu() -> bool:
    return chosen_devices()[0].platform == "cpu"
