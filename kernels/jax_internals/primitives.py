"""The operations that jaxrel adds to JAX, and its control over the layout of an array in memory."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import ad, batching, mlir

_VECTOR_LENGTH = 4


def row_major(x: Array) -> Array:
    return with_layout_constraint(x, Layout(tuple(range(x.ndim)))) if x.ndim > 1 else x


def _lower_store(x: Array, *, batch_axis: int | None, everywhere: bool) -> Array:
    if not (x.ndim and jnp.issubdtype(x.dtype, jnp.floating)):
        return lax.optimization_barrier(x)
    # The change of type keeps a consumer from working in place, which JAX 0.10 does not vectorise.
    words = lax.bitcast_convert_type(x, jnp.dtype(f"uint{8 * x.dtype.itemsize}"))
    if batch_axis is not None:  # or the compiler would choose the order of the axes in memory
        words = row_major(words)
    return lax.bitcast_convert_type(lax.optimization_barrier(words), x.dtype)


def _lower_store_on_accelerator(
    context: mlir.LoweringRuleContext, x: ir.Value, *, batch_axis: int | None, everywhere: bool
) -> Sequence[ir.Value]:
    # `jax.export` refuses a constraint on the layout.
    if not everywhere or context.module_context.lowering_parameters.for_export:
        return [x]
    stored = mlir.lower_fun(lambda x: [row_major(lax.optimization_barrier(row_major(x)))])
    return stored(context, x)


def _batch_store(
    arrays: tuple[Array], axes: tuple[int], *, batch_axis: int | None, everywhere: bool
) -> tuple[Array, int]:
    (x,), (axis,) = arrays, axes
    if batch_axis is not None:
        # An axis too short to fill a vector goes first instead, and leaves the place to the next.
        short = x.shape[axis] < _VECTOR_LENGTH
        place = 0 if short else batch_axis
        x, axis, batch_axis = jnp.moveaxis(x, axis, place), place, batch_axis + short
    return store.bind(x, batch_axis=batch_axis, everywhere=everywhere), axis


# For `vecmath.once`. It is a primitive, as only its lowering knows which device the code is for.
store = Primitive("once")
store.def_impl(lambda x, **_: jnp.asarray(x))
store.def_abstract_eval(lambda x, **_: x)
ad.deflinear2(store, lambda cotangent, _, **how: [store.bind(cotangent, **how)])
batching.primitive_batchers[store] = _batch_store
mlir.register_lowering(store, _lower_store_on_accelerator)
mlir.register_lowering(store, mlir.lower_fun(_lower_store, multiple_results=False), platform="cpu")

# Marks where a program evaluates, for `cutting`. It is never compiled.
evaluation_site = Primitive("evaluation")
evaluation_site.def_abstract_eval(
    lambda points, *_, size, **options: jax.core.ShapedArray((size, points.shape[0]), points.dtype)
)
