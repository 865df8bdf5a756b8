"""Turn a user's function of one point into a pytree that compiled programs take as an argument."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxrel.kernels import checks, random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.search.choices import Choices, chosen
from jaxrel.kernels.types import AnyArray
from jaxrel.problems.function_data import as_data, with_data
from jaxrel.problems.randomness import traced_without_draws
from jaxrel.problems.returned import real_values
from jaxrel.problems.trace_cache import trace_or_load
from jaxrel.problems.trace_errors import explain_errors
from jaxrel.problems.traced_function import Captured, TracedFunction, digests, trace_function

# Up to this many variables, derivatives are taken in forward mode. That costs a pass for each variable,
# but unlike reverse mode it is not spoilt by a NaN in the unused branch of a `where`.
FORWARD_LIMIT = 24
_FROZEN_DRAWS = (
    "the {role} draws random numbers outside JAX, as from numpy.random. JAX calls it only once, so "
    "every point would get the same draws. {remedy} in jaxrel.black_box"
)
_NOISE_REMEDIES = {
    "objective": "Give noisy=True, and either draw from the key that it then gets or wrap it",
    "limit state": "Make the draw one of the variables, or wrap the function",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ProblemFunction:
    """A function of one point, as `Task` calls it, with its numbers as data.

    JAX would call a user's own derivative rules later, when what they read may have changed or
    gone. So a function that has some keeps its ``jacobian`` as a traced function too.
    """

    captured: Captured
    data: list[AnyArray]
    traced_function: TracedFunction = dataclasses.field(metadata={"static": True})
    jacobian: "ProblemFunction | None" = None

    def __call__(self, x: Array, key: Array, counts: Array) -> Array:
        if self.traced_function.boxes:
            x = jnp.where(counts, x, jnp.nan)  # a black box skips a point that has a NaN
        return _replay(self, x, key) if self.jacobian is None else _with_jacobian(self, x, key)


def _replay(function: ProblemFunction, x: Array, key: Array) -> Array:
    return function.traced_function.call(function.captured, function.data, x, key)


_with_jacobian = jax.custom_jvp(_replay)


@_with_jacobian.defjvp
def _jvp_from_jacobian(
    primals: tuple[ProblemFunction, Array, Array], tangents: tuple[object, Array, object]
) -> tuple[Array, Array]:
    function, x, key = primals
    _, direction, _ = tangents
    assert function.jacobian is not None
    jacobian = _replay(function.jacobian, x, key)
    return _with_jacobian(function, x, key), (jacobian * direction).sum(axis=-1)


def trace(
    role: str,
    function: Callable[..., object],
    dim: int,
    dtype: DTypeLike,
    *,
    size: int | None,
    noisy: bool = False,
    choices: Choices = (),
) -> ProblemFunction:
    """Trace ``function`` at a point of shape (dim,), and refuse it by ``role`` if that fails.

    It must return ``size`` numbers, or any number of them if that is None.
    """
    leaves, structure = jax.tree.flatten(with_data(function))
    data = [as_data(leaf, dtype) for leaf in leaves]

    def call(data: list[AnyArray], x: Array, key: Array) -> Array:
        x = chosen(choices, x, jnp)
        arguments = (x, random.as_jax_key(key)) if noisy else (x,)
        returned = jax.tree.unflatten(structure, data)(*arguments)
        return _check_result(role, returned, size).astype(dtype)

    point = np.zeros(dim, dtype), np.uint64(0)
    explained = functools.partial(explain_errors, role, dim)
    traced_function, captured = traced_without_draws(
        function,
        lambda: trace_or_load(call, data, *point, context=explained, for_solver=True),
        lambda traced: tuple(digests(traced[0])),
        _FROZEN_DRAWS.format(role=role, remedy=_NOISE_REMEDIES.get(role, "Wrap it")),
    )
    if noisy:
        for box in traced_function.boxes:
            box.mark_noisy()
    if role != "objective":
        for box in traced_function.returned_boxes:
            box.returns_margins = True
    if any(map(checks.is_low_precision, leaves)):
        traced_function = dataclasses.replace(traced_function, reads_float32=True)
    # A limit state is also differentiated in the traced numbers that it holds, and a Jacobian in x
    # alone would lose those derivatives.
    has_traced_parameters = role == "limit state" and checks.is_traced((captured, data))
    jacobian = None
    if traced_function.has_own_rules and not has_traced_parameters:
        jacobian = _trace_jacobian(call, data, *point)
    if jacobian is not None:
        traced_function = dataclasses.replace(traced_function, differentiates=lambda mode: True)
    return ProblemFunction(captured, data, traced_function, jacobian)


def _trace_jacobian(
    call: Callable[..., Array], data: list[AnyArray], x: np.ndarray, key: np.uint64
) -> ProblemFunction | None:
    """The Jacobian in x, by the better mode that works. None if neither does."""
    transforms = (jax.jacfwd, jax.jacrev) if len(x) <= FORWARD_LIMIT else (jax.jacrev, jax.jacfwd)
    for transform in transforms:
        with contextlib.suppress(Exception):  # each rule that is missing raises its own type
            derivative = transform(call, argnums=1)
            traced_function, captured = trace_function(derivative, data, x, key, for_solver=True)
            return ProblemFunction(captured, data, traced_function)
    return None


def _check_result(role: str, returned: object, size: int | None) -> Array:
    parts = list(returned) if isinstance(returned, list | tuple) else [returned]
    margin = role != "objective"
    arrays = [jnp.asarray(real_values(f"the {role}", part, margin=margin)) for part in parts]
    if size is None and any(array.ndim > 1 for array in arrays):
        shape = max((array.shape for array in arrays), key=len)
        raise InputError(f"{role} must return a number or a flat array, not shape {shape}")
    values = jnp.concatenate([array.ravel() for array in arrays] or [jnp.zeros(0)])
    if size not in (None, values.size):
        shape = arrays[0].shape if len(arrays) == 1 else values.shape
        wanted = "one number" if size == 1 else f"{size} numbers, as objectives= says,"
        message = f"{role} must return {wanted} for one point, not shape {shape}"
        if role == "objective" and size == 1 and values.size:
            message += (
                f". For several objectives, give objectives={values.size} and use jaxrel.pareto"
            )
        raise InputError(message)
    return values[0] if size == 1 else values
