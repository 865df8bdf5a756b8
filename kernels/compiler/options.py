"""How hard XLA works on a program for a CPU."""

import functools
import warnings
from typing import Literal

import jax

from jaxrel.kernels.compiler.machine import cores
from jaxrel.kernels.jax_internals import executables

# How much compiling a program is worth, by how it will be used:
# once:     it does a little work, once for each call
# brief:    it runs for less time than it compiles
# long:     it runs for longer
# in-place: long, and most of its time goes to operations that work in place
# plain:    as `jax.jit` would, and so with the same bits
Effort = Literal["once", "brief", "long", "in-place", "plain"]
Options = dict[str, str | int | bool]

_DISABLED_PASSES = (
    "cpu-parallel-task-assigner",  # the workers already fill the cores
    "cse_barrier_expander",  # it would remove the barriers of `vecmath.once`
    "small-while-loop-hoisting",  # it aborts on a barrier
    "tree_reduction_rewriter",  # at our sizes, sums that are split into trees are slower
    # These two are slow, and would let a fused problem round otherwise than a linked one.
    "while-loop-invariant-code-motion",
    "simplify-while-loops",
)
# Do not ask for 512-bit vectors: jaxlib 0.10.2 then compiles L-SHADE wrongly.
CPU_OPTIONS: Options = {
    "xla_disable_hlo_passes": ",".join(_DISABLED_PASSES),
    # Library kernels beat fused loops only for matrix products.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# The older code generator compiles in half the time. Its code is as fast, unless an operation
# works in place. JAX 0.12 lacks it.
_OLDER_GENERATOR = "xla_cpu_use_fusion_emitters"
_LEVELS = {"once": 0, "brief": 1}
_MOST_SPLITS = 16
_unknown: set[str] = set()


def options_for(device: jax.Device, effort: Effort) -> Options:
    if device.platform != "cpu" or effort == "plain":
        return {}
    splits = 1 if effort == "once" else min(cores(), _MOST_SPLITS)
    options: Options = {"xla_cpu_parallel_codegen_split_count": splits}
    if effort in _LEVELS:
        options["xla_backend_optimization_level"] = _LEVELS[effort]
    if effort != "in-place":
        options[_OLDER_GENERATOR] = False
    return options | CPU_OPTIONS


def compile_with(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    """XLA's options come and go between its releases, so one that it does not know is left out."""
    known = {name: value for name, value in options.items() if name not in _unknown}
    try:
        return executables.compile_lowered(lowered, known)
    except jax.errors.JaxRuntimeError as error:
        if not (refused := [name for name in known if name in str(error)]):
            raise
    _unknown.update(refused)
    for name in refused:
        if name != _OLDER_GENERATOR:
            _warn_of_unknown(name)
    return compile_with(lowered, options)


@functools.cache
def _warn_of_unknown(name: str) -> None:
    warnings.warn(
        f"the compiler of JAX {jax.__version__} does not accept the option {name}, so jaxrel may be "
        "slower than it should be. Please report this",
        RuntimeWarning,
        stacklevel=1,
    )
