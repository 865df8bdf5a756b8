"""Read from a traced function what tells it apart from others, and how much it computes."""

import contextlib
import hashlib
import math
import os
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxrel.kernels import checks
from jaxrel.kernels.jax_internals import executables, jaxprs
from jaxrel.kernels.types import AnyArray

_JAX = f"{Path(jax.__file__).parent}{os.sep}"
_KERNELS = f"{Path(__file__).parents[1]}{os.sep}"
# The functions of JAX in these files only wrap a rule that their caller gave.
_WRAPPERS = ("custom_derivatives.py", "solves.py", "hijax.py")
# The compiler's text does not show how these operations are differentiated.
_HIDDEN_DERIVATIVES = ("stop_gradient", "custom_linear_solve")


def digest(content: str | bytes | np.ndarray) -> str:
    if isinstance(content, np.ndarray):
        return hashlib.sha256(content.data).hexdigest()
    return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()


def array_digest(array: AnyArray) -> str:
    if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return digest(np.ravel(array).view(np.uint8))


@executables.embedding_constants()
def fingerprint(function: Callable[..., object], *shapes: object) -> tuple[Hashable, ...]:
    """Equal only for functions that compute the same values at arguments of these shapes."""
    traced = jax.jit(function).trace(*shapes)
    equations = list(jaxprs.equations(traced.jaxpr))
    names = [equation.primitive.name for equation in equations]
    lowered = traced.lower()
    parts: list[Hashable] = [digest(lowered.as_text()), digest(" ".join(names))]
    for equation in equations:
        if equation.primitive.name == "pure_callback":
            parts += [equation.params["callback"], equation.params["vmap_method"]]
    if any(name in names for name in _HIDDEN_DERIVATIVES):
        parts.append(digest(str(traced.jaxpr)))
    # Callbacks were added above. If the text leaves out anything else, a new object makes this
    # fingerprint differ from all others.
    if traced.jaxpr.effects or (
        "pure_callback" not in names and not executables.is_self_contained(lowered)
    ):
        parts.append(object())
    return tuple(parts)


def fingerprint_if_possible(
    function: Callable[..., object], *shapes: object
) -> tuple[Hashable, ...] | None:
    """The `fingerprint`, or None if the function is a derivative or a batch that JAX cannot form."""
    with contextlib.suppress(Exception):  # each operation without a rule raises its own type
        return fingerprint(function, *shapes)
    return None


def _file_of(function: Any) -> str:
    return getattr(function, "jaxpr", function).debug_info.func_filename or ""


def has_own_derivative(equation: JaxprEqn) -> bool:
    """Whether a user, and not JAX or jaxrel, may have written the rule that differentiates it."""
    if equation.primitive.name == jaxprs.COMPOSITE:
        kind = type(equation.params["_prim"])
        return kind.__name__.startswith("Custom") or not kind.__module__.startswith("jax.")
    if not equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
        return False
    body = _file_of(jaxprs.bodies(equation)[0])
    rule = _file_of(equation.params.get("jvp_jaxpr_fun") or equation.params["bwd"])
    if body.startswith(_KERNELS):
        return not rule.startswith((_KERNELS, _JAX))
    return body != rule or not body.startswith(_JAX) or body.endswith(_WRAPPERS)


def has_own_batching(equation: JaxprEqn) -> bool:
    return equation.primitive.name.startswith("custom_vmap")


def copy_constants(jaxpr: jaxprs.AnyJaxpr) -> None:
    """Give a jaxpr copies of its arrays. JAX keeps views of them, which their owner may overwrite."""

    def copy(value: object, atom: jaxprs.Atom) -> object:
        aval = jaxprs.aval_of(atom)
        plain = isinstance(aval.dtype, np.dtype) and not aval.weak_type
        return np.array(value) if plain and not checks.is_traced(value) else value

    for nested in jaxprs.nested_jaxprs(jaxpr):
        body = jaxprs.open_jaxpr(nested)
        constants = getattr(nested, "consts", [])
        for index, constant in enumerate(constants):
            constants[index] = copy(constant, body.constvars[index])
        for atoms in (body.outvars, *(equation.invars for equation in body.eqns)):
            for atom in atoms:
                if isinstance(atom, Literal) and isinstance(atom.val, np.ndarray):
                    atom.val = copy(atom.val, atom)


def work_of(jaxpr: jaxprs.AnyJaxpr) -> int:
    """Roughly how many numbers it computes."""
    total = 0
    for equation in jaxpr.eqns:
        inner = sum(work_of(part) for part in equation.params.values() if hasattr(part, "eqns"))
        iterations = 100 if equation.primitive.name == "while" else equation.params.get("length", 1)
        arrays = (*equation.invars, *equation.outvars)
        sizes = [math.prod(getattr(array.aval, "shape", ())) for array in arrays]
        # A matrix product reuses its operands from registers.
        share = 8 if equation.primitive.name == "dot_general" else 1
        total += inner * iterations if inner else max(sizes, default=0) // share
    return total
