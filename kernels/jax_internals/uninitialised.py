"""Arrays whose memory has not been written, which ``jnp.empty`` does not give on a CPU."""

import functools

import jax

from jaxrel.kernels.jax_internals import xla_ffi
from jaxrel.kernels.types import Tree

_TARGET = "jaxrel_uninitialised"


def uninitialised_like(arrays: Tree) -> Tree:
    """Arrays of these shapes, from a call that writes nothing to its outputs."""
    leaves, structure = jax.tree.flatten(arrays)
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
    return jax.tree.unflatten(structure, jax.ffi.ffi_call(_TARGET, shapes)())


@xla_ffi.Handler
def _handler(address: int) -> None:
    frame = xla_ffi.CallFrame.from_address(address)
    if frame.extension:  # XLA is registering the handler, and asks only for its version
        xla_ffi.declare_version(frame)


@functools.cache
def register() -> None:
    """Call this before a program with such arrays is compiled or loaded."""
    jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(_handler), platform="cpu")
