"""Turn a user's function into a pytree that compiled programs can take as an argument.

The function is traced once. Two traces share compiled code if they come from the same function
and hold the same constants, so a global that has changed since can never be served stale.
"""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import math
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel.kernels import random
from jaxrel.kernels.checks import InputError
from jaxrel.problems.black_box import BlackBox, announce, collect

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
    role: str,
    function: Callable[..., Any],
    dim: int,
    dtype: Any,
    *,
    scalar: bool,
    noisy: bool = False,
    kin: Hashable = None,
) -> Traced:
    """Trace ``function`` at a point of shape (dim,), and refuse it by ``role`` if that fails.

    Functions of one ``kin``, such as closures of one lambda, count as the same function.
    """
    leaves, structure = jax.tree.flatten(with_data(function))
    data = [as_data(leaf, dtype) for leaf in leaves]
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in data]

    @functools.partial(jax.jit, inline=True)
    def call(data: list[Any], x: Array, key: Array) -> Array:
        arguments = (x, random.as_jax_key(key)) if noisy else (x,)
        returned = jax.tree.unflatten(structure, data)(*arguments)
        return _checked(role, returned, scalar).astype(dtype)

    point, key = jax.ShapeDtypeStruct((dim,), dtype), jax.ShapeDtypeStruct((), jnp.uint64)
    with collect() as boxes, _explained(role, dim):
        jaxpr = call.trace(shapes, point, key).jaxpr
    text = call.lower(shapes, point, key).as_text()
    digest = hashlib.sha256(text.encode())
    for constant in jaxpr.consts:
        digest.update(_bytes_of(constant))
    # The text does not say which host function a callback calls.
    fingerprint = (structure if kin is None or "callback" in text else kin, digest.digest())
    size = math.prod(jaxpr.out_avals[0].shape)

    @functools.cache
    def differentiates(mode: str) -> bool:
        transform: Any = jax.jacfwd if mode == "forward" else jax.jacrev
        try:
            jax.jit(transform(call, argnums=1)).lower(shapes, point, key)
        except Exception:  # each kind of operation without a derivative raises its own type
            return False
        return True

    return Traced(
        data, _Program(fingerprint, call, differentiates, size, _work(jaxpr), tuple(boxes))
    )


def hoisted(role: str, function: Callable[..., Any], dim: int) -> Callable[..., Any]:
    """Turn the traced values that ``function`` has captured from a caller's transform into data."""
    with collect() as boxes, _explained(role, dim):
        closed = jax.make_jaxpr(lambda x: _checked(role, function(x), True))(np.zeros(dim))
    moving = [isinstance(constant, jax.core.Tracer) for constant in closed.consts]
    if not any(moving):
        return function
    still = [None if moves else c for c, moves in zip(closed.consts, moving, strict=True)]
    jaxpr = closed.jaxpr

    def replay(captured: list[Any], x: Array) -> Array:
        for box in boxes:
            announce(box)
        supply = iter(captured)
        constants = [next(supply) if constant is None else constant for constant in still]
        return jax.core.eval_jaxpr(jaxpr, constants, x)[0]

    return Partial(replay, list(itertools.compress(closed.consts, moving)))


@contextlib.contextmanager
def _explained(role: str, dim: int) -> Iterator[None]:
    try:
        with _checked_indices():
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(_explain(role, error, dim)) from error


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


def with_data(function: Callable[..., Any]) -> Partial:
    """A `Partial` over numbers alone stays one, so that they can be passed as arguments."""
    numeric = (int, float, np.number, np.ndarray, Array)
    leaves = jax.tree.leaves(function)
    if isinstance(function, Partial) and all(isinstance(leaf, numeric) for leaf in leaves):
        return function
    return Partial(function)


def as_data(leaf: Any, dtype: Any) -> Any:
    """A number as an argument of compiled code: a float takes the working precision."""
    array = leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf)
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
    given = "" if role == "limit state" else f" on a point of shape ({dim},)"
    return f"the {role} failed{given} with {cause.rstrip('.')}. If it works with NumPy, {remedy}"
