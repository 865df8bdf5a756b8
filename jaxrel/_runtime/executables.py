"""Write a compiled program into an entry of the store, and load it in another process."""

import contextlib
import os
from typing import Any

import jax
import numpy as np

from jaxrel._runtime.store import Entry


def target(device: Any) -> tuple[Any, ...]:
    """What code that is compiled for ``device`` depends on."""
    kind = device.platform, device.device_kind, str(getattr(device, "compute_capability", ""))
    return *kind, device.id, device.client.device_count(), device.client.platform_version


def unused_name() -> str:
    """A name under which JAX's own cache cannot know a function.

    A program that came from that cache has lost its machine code when it is written out again.
    It still loads, and fails only when it is called.
    """
    return f"kept_{os.urandom(8).hex()}"


def save(entry: Entry, compiled: Any, output: Any) -> None:
    """``output`` has the shapes of what it returns."""
    from jax.experimental import serialize_executable

    with contextlib.suppress(Exception):  # not every backend can
        code, _, structure = serialize_executable.serialize(compiled)
        forms = [(leaf.shape, leaf.dtype, leaf.weak_type) for leaf in jax.tree.leaves(output)]
        entry.write((code, structure, forms))


def load(entry: Entry, arguments: Any, device: Any) -> tuple[Any, Any] | None:
    """The shapes of the output, and the program. None if it has to be compiled."""
    if (found := entry.read()) is None:
        return None
    from jax.experimental import serialize_executable

    code, structure, forms = found
    try:
        if b"lapack_" in code:
            # JAX finds LAPACK's routines while it lowers a call of one. Without them it crashes.
            from jaxlib import lapack

            lapack.prepare_lapack_call("potrf_ffi", np.dtype(float))
        compiled = serialize_executable.deserialize_and_load(
            code, jax.tree.structure((arguments, {})), structure, device.client, [device]
        )
    except Exception:  # whatever the cause, compiling is the remedy
        return None
    shapes = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in forms]
    return jax.tree.unflatten(structure, shapes), compiled
