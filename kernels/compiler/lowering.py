"""Trace a function, adapt its jaxpr to the device, and lower it to the compiler's input."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxrel.kernels.compiler.options import Effort, Options, options_for
from jaxrel.kernels.jax_internals import executables, jaxprs, waits
from jaxrel.kernels.jax_internals.host_calls import Responder, without_callbacks
from jaxrel.kernels.jax_internals.host_device import host_device, is_host_device


class ArgumentType(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    weak: bool


class ProgramKey(NamedTuple):
    """All that decides a program. ``arguments`` are the leaves of the pytree ``structure``."""

    function: Callable[..., object]
    structure: PyTreeDef
    arguments: tuple[ArgumentType, ...]
    effort: Effort
    donate: tuple[int, ...]
    device: jax.Device


class Lowering(NamedTuple):
    """A program that is ready to compile. If it calls Python, its device is the host's."""

    lowered: jax.stages.Lowered
    output: object  # the shapes of what the function returns
    device: jax.Device
    callbacks: dict[str, Responder]
    options: Options


@executables.embedding_constants()
def lower(key: ProgramKey) -> Lowering:
    """The program takes and returns flat lists, so that it holds on to nothing of the caller's."""
    function, structure, types, effort, donate, device = key
    leaf_numbers = jax.tree.unflatten(structure, range(len(types)))
    donated = jax.tree.leaves([leaf_numbers[argument] for argument in donate])
    output_structures = []

    def program(*leaves: Array) -> list[Array]:
        results, output = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        output_structures.append(output)
        return results

    def trace(flat: Callable[..., list[Array]], device: jax.Device) -> jax.stages.Traced:
        sharding = jax.sharding.make_single_device_sharding(device)
        inputs = [
            jax.ShapeDtypeStruct(shape, dtype, weak_type=weak, sharding=sharding)
            for shape, dtype, weak in types
        ]
        jitted = jax.jit(flat, keep_unused=True, donate_argnums=donated, out_shardings=sharding)
        return jitted.trace(*inputs)

    traced = trace(program, device)
    shapes = (jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in traced.out_info)
    output = jax.tree.unflatten(output_structures[0], shapes)
    original = jaxprs.expand_composites(traced)
    jaxpr, callbacks = without_callbacks(original)
    if callbacks and not is_host_device(device):
        device = host_device()
    options = options_for(device, effort)
    if device.platform == "cpu":
        jaxpr, required = waits.for_the_cpu(jaxpr)
        options |= required
    if jaxpr is not original:
        traced = trace(jaxprs.as_function(jaxpr), device)
    return Lowering(traced.lower(), output, device, callbacks, options)
