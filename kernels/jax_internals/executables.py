"""Compile a lowered program, turn it into bytes, and load those in another process."""

import contextlib
import math
import pickle
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax._src import config, xla_bridge
from jax.experimental import serialize_executable


def backend_has_started() -> bool:
    return xla_bridge.backends_are_initialized()


@contextlib.contextmanager
def _setting(name: str, value: object) -> Iterator[None]:
    """One of JAX's settings, in those releases that have it."""
    with getattr(config, name, contextlib.nullcontext)(value):
        yield


def embedding_constants() -> contextlib._GeneratorContextManager[None]:
    """JAX 0.12 would leave larger constants out of a program's text, and could not serialise it."""
    return _setting("embedded_constants_max_bytes", 2**62)


def listing_constants() -> contextlib._GeneratorContextManager[None]:
    """Have a jaxpr list the arrays that its function reads. JAX 0.12 would spread them through it."""
    return _setting("use_simplified_jaxpr_constants", False)


def is_self_contained(lowered: jax.stages.Lowered) -> bool:
    """Whether its text says all that it does. That of ``jax.debug.print``, for one, does not."""
    lowering: Any = lowered._lowering
    return not (lowering.compile_args["host_callbacks"] or lowering.const_args)


def target(device: jax.Device) -> tuple[str | int, ...]:
    """What code that is compiled for ``device`` depends on."""
    kind = device.platform, device.device_kind, str(getattr(device, "compute_capability", ""))
    return *kind, device.id, device.client.device_count(), device.client.platform_version


def compile_lowered(
    lowered: jax.stages.Lowered, options: Mapping[str, object]
) -> jax.stages.Compiled:
    """Compile without writing to JAX's own disk cache, if the user has turned that on.

    A program that came from that cache has lost its machine code when it is serialised again.
    """
    with config.persistent_cache_min_compile_time_secs(math.inf):
        return lowered.compile(dict(options))  # type: ignore[arg-type]


def serialise(program: jax.stages.Compiled) -> bytes:
    return pickle.dumps(serialize_executable.serialize(program))


def load(content: bytes, device: jax.Device) -> jax.stages.Compiled:
    if b"lapack_" in content:
        # JAX finds LAPACK's routines while it lowers a call of one. Without them it crashes.
        from jaxlib import lapack

        lapack.prepare_lapack_call("potrf_ffi", np.dtype(float))
    code, inputs, outputs = pickle.loads(content)
    return serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])
