"""Keep the numbers that are bound to a function apart from its code, so that they can be arguments."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial, PyTreeDef
from jax.typing import DTypeLike

from jaxrel.kernels import checks
from jaxrel.kernels.types import AnyArray
from jaxrel.problems.trace_cache import trace_or_load
from jaxrel.problems.traced_function import Captured, TracedFunction


def with_data(function: Callable[..., object]) -> Partial:
    """The function as a pytree. If it is a `Partial` over numbers alone, those are its leaves."""
    numeric = (int, float, np.number, np.ndarray, Array)
    leaves = jax.tree.leaves(function)
    if isinstance(function, Partial) and all(isinstance(leaf, numeric) for leaf in leaves):
        return function
    return Partial(function)


def as_data(leaf: object, dtype: DTypeLike) -> AnyArray:
    """A number as an argument of compiled code: a float takes the working precision."""
    if isinstance(leaf, Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    array = leaf if isinstance(leaf, jax.core.Tracer) else np.array(leaf)
    return array.astype(dtype) if array.dtype.kind == "f" else array


@dataclasses.dataclass(frozen=True)
class _Frozen:
    """Calls a trace in place of its function. Stored studies hold this name and `_unfrozen`."""

    traced_function: TracedFunction
    structure: PyTreeDef = dataclasses.field(compare=False)

    def __call__(self, captured: Captured, data: list[AnyArray], *arguments: Array) -> object:
        if all(argument.dtype == np.float64 for argument in arguments):
            return self.traced_function.call(captured, data, *arguments)
        return jax.tree.unflatten(self.structure, data)(*arguments)

    def __reduce__(self) -> tuple[object, ...]:
        return Partial, (_unfrozen, self.structure)


def _unfrozen(
    structure: PyTreeDef, captured: Captured, data: list[AnyArray], *arguments: Array
) -> object:
    return jax.tree.unflatten(structure, data)(*arguments)


def frozen(role: str, function: Callable[..., object], *examples: np.ndarray) -> Partial:
    """Trace ``function`` now, so that later changes to what it reads have no effect.

    The result is called like the function. The trace is in float64, so other types call the original.
    """
    leaves, structure = jax.tree.flatten(with_data(function))
    data = [as_data(leaf, np.float64) for leaf in leaves]
    traced_function, captured = trace_or_load(
        functools.partial(_unfrozen, structure, []), data, *examples
    )
    if traced_function.reads_float32 or any(map(checks.is_low_precision, leaves)):
        checks.warn_of_low_precision(f"{role} reads")
    return Partial(_Frozen(traced_function, structure), captured, data)
