"""Turn a user's function of one point into a pytree that compiled programs take as an argument."""

import contextlib
import dataclasses
import dis
import functools
import re
import threading
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels import checks, random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.search.choices import Choices, chosen
from jaxrel.problems.randomness import traced_without_draws
from jaxrel.problems.returned import real_values
from jaxrel.problems.traced_function import (
    TracedFunction,
    as_data,
    digests,
    trace_function,
    trace_or_load,
    with_data,
)

# Forward mode costs a pass per variable, but a NaN in the unused branch of a `where` spares it.
FORWARD_LIMIT = 24
_FROZEN_DRAWS = (
    "the {role} draws random numbers outside JAX, as from numpy.random. JAX calls it only once, so "
    "every point would get the same draws. {remedy} in jaxrel.black_box"
)
_NOISE_REMEDIES = {
    "objective": "Give noisy=True, and either draw from the key that it then gets or wrap it",
    "limit state": "Make the draw one of the variables, or wrap the function",
}
_INDEX_CHECK = "jax_check_static_indices"
_config_lock = threading.RLock()
_UNTRACEABLE = (
    jax.errors.JAXTypeError,
    jax.errors.JAXIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ProblemFunction:
    """A function of one point, as `Task` calls it, with its numbers as data.

    JAX would call a user's own derivative rules later, when what they read may have changed or
    gone. So a function that has some keeps its ``jacobian`` as a traced function too.
    """

    captured: list[Any]
    data: list[Any]
    traced_function: TracedFunction = dataclasses.field(metadata={"static": True})
    jacobian: "ProblemFunction | None" = None

    def __call__(self, x: Array, key: Array, counts: Array) -> Array:
        if self.traced_function.boxes:
            x = jnp.where(counts, x, jnp.nan)
        return _replayed(self, x, key) if self.jacobian is None else _with_jacobian(self, x, key)


def _replayed(function: ProblemFunction, x: Array, key: Array) -> Array:
    return function.traced_function.call(function.captured, function.data, x, key)


_with_jacobian = jax.custom_jvp(_replayed)


@_with_jacobian.defjvp
def _along(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    function, x, key = primals
    slopes = _replayed(function.jacobian, x, key)
    return _with_jacobian(function, x, key), (slopes * tangents[1]).sum(axis=-1)


def trace(
    role: str,
    function: Callable[..., Any],
    dim: int,
    dtype: Any,
    *,
    scalar: bool,
    noisy: bool = False,
    choices: Choices = (),
) -> ProblemFunction:
    """Trace ``function`` at a point of shape (dim,), and refuse it by ``role`` if that fails."""
    leaves, structure = jax.tree.flatten(with_data(function))
    data = [as_data(leaf, dtype) for leaf in leaves]

    def call(data: list[Any], x: Array, key: Array) -> Array:
        x = chosen(choices, x, jnp)
        arguments = (x, random.as_jax_key(key)) if noisy else (x,)
        returned = jax.tree.unflatten(structure, data)(*arguments)
        return _checked(role, returned, scalar).astype(dtype)

    point = np.zeros(dim, dtype), np.uint64(0)
    explained = functools.partial(_explained, role, dim)
    traced_function, captured = traced_without_draws(
        function,
        lambda: trace_or_load(call, data, *point, context=explained, for_solver=True),
        lambda traced: tuple(digests(traced[0])),
        _FROZEN_DRAWS.format(role=role, remedy=_NOISE_REMEDIES.get(role, "Wrap it")),
    )
    for box in traced_function.returned_boxes if role != "objective" else ():
        box.returns_margins = True
    if any(map(checks.is_low_precision, leaves)):
        traced_function = dataclasses.replace(traced_function, reads_float32=True)
    # A limit state is also differentiated in the traced numbers that it holds.
    if traced_function.has_own_rules and not (
        role == "limit state" and checks.is_traced((captured, data))
    ):
        for transform in (jax.jacfwd, jax.jacrev)[:: 1 if dim <= FORWARD_LIMIT else -1]:
            with contextlib.suppress(Exception):  # each rule that is missing raises its own type
                slopes, read = trace_function(
                    transform(call, argnums=1), data, *point, for_solver=True
                )
                traced_function = dataclasses.replace(
                    traced_function, differentiates=lambda mode: True
                )
                return ProblemFunction(
                    captured, data, traced_function, ProblemFunction(read, data, slopes)
                )
    return ProblemFunction(captured, data, traced_function)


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


def _checked(role: str, returned: Any, scalar: bool) -> Array:
    parts = list(returned) if isinstance(returned, list | tuple) else [returned]
    source, margin = f"the {role}", role != "objective"
    arrays = [jnp.asarray(real_values(source, part, margin=margin)) for part in parts]
    if not scalar and any(array.ndim > 1 for array in arrays):
        shape = max((array.shape for array in arrays), key=len)
        raise InputError(f"{role} must return a number or a flat array, not shape {shape}")
    values = jnp.concatenate([array.ravel() for array in arrays] or [jnp.zeros(0)])
    if scalar and values.size != 1:
        shape = arrays[0].shape if len(arrays) == 1 else values.shape
        raise InputError(f"{role} must return one number for one point, not shape {shape}")
    return values[0] if scalar else values


def _package_of(frame: Any) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0]


def _is_from_pandas(error: Exception) -> bool:
    packages = {_package_of(frame) for frame, _ in traceback.walk_tb(error.__traceback__)}
    return "pandas" in packages or bool(re.search(r"\b(Series|DataFrame)\b", str(error)))


def _at_a_subscript(error: Exception) -> bool:
    """Whether the last thing that the user's own code did was ``table[index]``."""
    step, own = error.__traceback__, None
    while step is not None:
        own = own if _package_of(step.tb_frame) in ("jax", "numpy", "pandas") else step
        step = step.tb_next
    done = (
        ()
        if own is None
        else (i for i in dis.get_instructions(own.tb_frame.f_code) if i.offset <= own.tb_lasti)
    )
    return any(last.opname == "BINARY_SUBSCR" or last.argrepr == "[]" for last in list(done)[-1:])


def _explain(role: str, error: Exception, dim: int) -> str:
    cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    remedy = "write it with jax.numpy (jnp.where for an if), or wrap it: jaxrel.black_box(function)"
    if type(error) is IndexError and "out of bounds" in cause:
        return f"the {role} reads past the end of an array, given {dim} variables ({cause})"
    if role == "limit state" and re.search(
        r"0-dimensional|0-d array|unsized object|ndim=0", str(error)
    ):
        return (
            f"the limit state takes a variable for an array ({cause.rstrip('.')}). Each is one number, "
            "and an array of parameters is a sweep of cases. For many under one name, use jaxrel.Vector"
        )
    traced_index = isinstance(error, TypeError) or "Tracer" in cause
    if (
        traced_index and "subscriptable" not in cause and _at_a_subscript(error)
    ) or "`int` function" in str(error):
        return (
            f"the {role} needs a plain integer, as for an index, and has a traced number ({cause.rstrip('.')}). "
            "All variables are reals: write jnp.asarray(table)[x[0].astype(int)], or let the "
            "variable take the table's values with choices={0: table}"
        )
    if _is_from_pandas(error):
        return (
            f"the {role} computes with a pandas object, which JAX cannot ({cause.rstrip('.')}). "
            "Convert it first: column.to_numpy()"
        )
    if isinstance(error, _UNTRACEABLE):
        return f"JAX cannot trace the {role} ({cause.rstrip('.')}). Either {remedy}"
    given = "" if role == "limit state" else f" on a point of shape ({dim},)"
    return f"the {role} failed{given} with {cause.rstrip('.')}. If it works with NumPy, {remedy}"
