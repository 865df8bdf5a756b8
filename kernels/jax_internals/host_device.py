"""The CPU on which programs with host calls run.

JAX's own CPU client runs programs on a pool of one thread for each core, which suspended programs
would soon fill. A client of our own runs each on the thread that launched it. JAX 0.10 allows a
client 32 programs under way, so more clients are made when that is not enough. Solvers and
problems have clients apart, because a solver may hold a thread while it waits for its problem.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np
from jaxlib import xla_client

from jaxrel.kernels.jax_config import default_config
from jaxrel.kernels.jax_internals import executables, host_calls
from jaxrel.kernels.types import AnyArray

Side = Literal["solver", "problem"]

_MOST_RUNNING = 24
# XLA copies a larger argument in the background, and then moves the program to its pool too.
_LARGEST_COPIED_AT_ONCE = 32_768  # bytes
_running_programs: dict[jax.Device, int] = {}
_devices: dict[Side, list[jax.Device]] = {"solver": [], "problem": []}
_lock = threading.RLock()


def _new_device(side: Side) -> jax.Device:
    jax.devices()  # JAX registers its own calls of LAPACK as it starts
    client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
    (device,) = client.local_devices()
    host_calls.register()
    _running_programs[device] = 0
    _devices[side].append(device)
    return device


def host_device(side: Side = "solver") -> jax.Device:
    """The device to compile for."""
    with _lock:
        return next(iter(_devices[side]), None) or _new_device(side)


def is_host_device(device: jax.Device) -> bool:
    return device in _running_programs


@contextlib.contextmanager
def _reserve_device(like: jax.Device) -> Iterator[jax.Device]:
    """A device on the same side as ``like``, whose client can take another program."""
    with _lock:
        side = next(side for side, devices in _devices.items() if like in devices)
        free = (device for device in _devices[side] if _running_programs[device] < _MOST_RUNNING)
        device = next(free, None) or _new_device(side)
        _running_programs[device] += 1
    try:
        yield device
    finally:
        with _lock:
            _running_programs[device] -= 1


def _transfer(array: Any, device: jax.Device | None) -> AnyArray:
    """Prepare an array for ``device``, or for the caller if None. Clients share only NumPy's arrays."""
    if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        words = jax.device_put(np.asarray(jax.random.key_data(array)), device)
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(array)).block_until_ready()
    array = np.asarray(array)
    if device is None or array.nbytes <= _LARGEST_COPIED_AT_ONCE:
        return array
    return jax.device_put(array, device).block_until_ready()


class HostExecutable:
    """A program that was compiled for `host_device`."""

    def __init__(self, compiled: jax.stages.Compiled, device: jax.Device) -> None:
        self._device, self._copies = device, {device: compiled}

    def execution(
        self, arguments: Sequence[object], at_once: Mapping[str, host_calls.Responder]
    ) -> host_calls.Execution:
        return host_calls.Execution(functools.partial(self._run, arguments), at_once)

    @default_config()
    def _run(self, arguments: Sequence[object]) -> list[AnyArray]:
        with _reserve_device(self._device) as device:
            if device not in self._copies:
                code = executables.serialise(self._copies[self._device])
                self._copies[device] = executables.load(code, device)
            # The usual call would make other threads wait until the first call had ended.
            executable: Any = self._copies[device]._executable
            outputs = executable.unsafe_call(
                *(_transfer(argument, device) for argument in arguments)
            )
            return [_transfer(output, None) for output in jax.block_until_ready(outputs)]
