"""Turn a user's function into a pytree that compiled programs can take as an argument.

The function is traced once. Two traces share compiled code if they come from the same function
and hold the same constants, so a global that has changed since can never be served stale.
"""

import contextlib
import dataclasses
import functools
import hashlib
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel.kernels import random
from jaxrel.kernels.checks import InputError
from jaxrel.problems.black_box import BlackBox, collect

_INDEX_CHECK = "jax_check_static_indices"
_config_lock = threading.RLock()
_UNTRACEABLE = (
    jax.errors.JAXTypeError,
    jax.errors.JAXIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@dataclasses.dataclass(frozen=True)
class _Program:
    fingerprint: tuple[Any, ...]
    call: Callable[..., Array] = dataclasses.field(compare=False)
    differentiates: Callable[[str], bool] = dataclasses.field(compare=False)
    size: int  # how many values it returns
    work: int  # roughly how many numbers one call computes
    boxes: tuple[BlackBox, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of one point, as `Task` calls it, with its numbers as data."""

    data: list[Any]
    program: _Program = dataclasses.field(metadata={"static": True})

    def __call__(self, x: Array, key: Array, counts: Array) -> Array:
        if self.program.boxes:
            x = jnp.where(counts, x, jnp.nan)
        return self.program.call(self.data, x, key)


def trace(
    role: str, function: Callable[..., Any], dim: int, dtype: Any, *, scalar: bool, noisy: bool
) -> Traced:
    """Trace ``function`` at a point of shape (dim,), and refuse it by ``role`` if that fails."""
    leaves, structure = jax.tree.flatten(function if _holds_data(function) else Partial(function))
    data = [as_data(leaf, dtype) for leaf in leaves]

    @functools.partial(jax.jit, inline=True)
    def call(data: list[Any], x: Array, key: Array) -> Array:
        arguments = (x, random.as_jax_key(key)) if noisy else (x,)
        returned = jax.tree.unflatten(structure, data)(*arguments)
        return _checked(role, returned, scalar).astype(dtype)

    point, key = jax.ShapeDtypeStruct((dim,), dtype), jax.ShapeDtypeStruct((), jnp.uint64)
    try:
        with collect() as boxes, _checked_indices():
            jaxpr = call.trace(data, point, key).jaxpr
    except InputError:
        raise
    except Exception as error:
        raise InputError(_explain(role, error, dim)) from error
    digest = hashlib.sha256(call.lower(data, point, key).as_text().encode())
    for constant in jaxpr.consts:
        digest.update(_bytes_of(constant))
    fingerprint = (structure, digest.digest())
    size = math.prod(jaxpr.out_avals[0].shape)

    @functools.cache
    def differentiates(mode: str) -> bool:
        transform: Any = jax.jacfwd if mode == "forward" else jax.jacrev
        try:
            jax.jit(transform(call, argnums=1)).lower(data, point, key)
        except Exception:  # each kind of operation without a derivative raises its own type
            return False
        return True

    return Traced(
        data, _Program(fingerprint, call, differentiates, size, _work(jaxpr), tuple(boxes))
    )


@contextlib.contextmanager
def _checked_indices() -> Iterator[None]:
    """Make ``x[5]`` of three numbers an error. JAX would quietly read the last one."""
    with _config_lock:
        before = jax.config.values[_INDEX_CHECK]
        jax.config.update(_INDEX_CHECK, True)
        try:
            yield
        finally:
            jax.config.update(_INDEX_CHECK, before)


def _work(jaxpr: Any) -> int:
    total = 0
    for equation in jaxpr.eqns:
        inner = sum(_work(part) for part in equation.params.values() if hasattr(part, "eqns"))
        turns = 100 if equation.primitive.name == "while" else equation.params.get("length", 1)
        arrays = (*equation.invars, *equation.outvars)
        sizes = [math.prod(getattr(array.aval, "shape", ())) for array in arrays]
        # A matrix product reuses its operands from registers.
        share = 8 if equation.primitive.name == "dot_general" else 1
        total += inner * turns if inner else max(sizes, default=0) // share
    return total


def _holds_data(function: Any) -> bool:
    """Whether it is a `Partial` over numbers alone, which can then be passed as arguments."""
    numeric = (int, float, np.number, np.ndarray, Array)
    leaves = jax.tree.leaves(function)
    return isinstance(function, Partial) and all(isinstance(leaf, numeric) for leaf in leaves)


def as_data(leaf: Any, dtype: Any) -> np.ndarray:
    """A number as an argument of compiled code: a float takes the working precision."""
    array = np.asarray(leaf)
    return array.astype(dtype) if array.dtype.kind == "f" else array


def _bytes_of(constant: Any) -> bytes:
    if jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    return np.asarray(constant).tobytes()


def _checked(role: str, returned: Any, scalar: bool) -> Array:
    parts = list(returned) if isinstance(returned, list | tuple) else [returned]
    try:
        arrays = [jnp.asarray(part) for part in parts]
    except (TypeError, ValueError):
        raise InputError(f"{role} must return numbers, not {returned!r}") from None
    if any(jnp.iscomplexobj(array) for array in arrays):
        raise InputError(f"{role} must return real numbers, not complex ones")
    if not scalar and any(array.dtype == bool for array in arrays):
        raise InputError(f"{role} must return numbers, not True or False: write a <= b as a - b")
    if not scalar and any(array.ndim > 1 for array in arrays):
        shape = max((array.shape for array in arrays), key=len)
        raise InputError(f"{role} must return a number or a flat array, not shape {shape}")
    values = jnp.concatenate([array.ravel() for array in arrays] or [jnp.zeros(0)])
    if scalar and values.size != 1:
        shape = arrays[0].shape if len(arrays) == 1 else values.shape
        raise InputError(f"{role} must return one number for one point, not shape {shape}")
    return values[0] if scalar else values


def _explain(role: str, error: Exception, dim: int) -> str:
    cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    remedy = "write it with jax.numpy (jnp.where for an if), or wrap it: jaxrel.black_box(function)"
    if type(error) is IndexError and "out of bounds" in cause:
        return f"the {role} reads past the end of an array, given {dim} variables ({cause})"
    if isinstance(error, _UNTRACEABLE):
        return f"JAX cannot trace the {role} ({cause.rstrip('.')}). Either {remedy}"
    return (
        f"the {role} failed on a point of shape ({dim},) with {cause.rstrip('.')}. "
        f"If it works on a NumPy array, {remedy}"
    )
