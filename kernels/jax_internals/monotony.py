"""Whether a function is smooth and monotone between two points, read from its traced program.

A monotone quantity lies between its values at the two ends. So those are all that each rule needs,
such as that a sum is monotone if its terms move the same way. What no rule covers is not established.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import vecmath
from jaxrel.kernels.jax_internals import jaxprs
from jaxrel.kernels.jax_internals.dependence import MOVES

_MONOTONE = """acos acosh asin asinh atan atanh cbrt copy erf erf_inv erfc exp exp2 expm1 log log1p
log2 logistic neg once rsqrt sinh sqrt tanh""".split()  # noqa: SIM905
# These are monotone between multiples of π, counted from this phase.
_PHASES = {"sin": 0.5, "tan": 0.5, "cos": 0.0}


class _Span(NamedTuple):
    first: Any
    last: Any
    monotone: Any

    @property
    def way(self) -> Any:
        return 1 * (self.last > self.first) - 1 * (self.last < self.first)

    @property
    def keeps_sign(self) -> Any:
        return jnp.sign(self.first) * jnp.sign(self.last) >= 0

    @property
    def avoids_zero(self) -> Any:
        return jnp.sign(self.first) * jnp.sign(self.last) > 0

    def through(self, function: Callable[[Any], Any]) -> "_Span":
        return _Span(function(self.first), function(self.last), self.monotone)


def _product_holds(a: _Span, b: _Span, power: int = 1) -> Any:
    """For a·b^power: one factor is constant, or both grow in size, or both shrink."""
    together = a.through(jnp.abs).way * b.through(jnp.abs).way * power >= 0
    return (a.way * b.way == 0) | (a.keeps_sign & b.keeps_sign & together)


def _holds(equation: Any, a: _Span, *others: _Span) -> Any:
    """Whether the result is monotone, given that the inputs are."""
    name, b = equation.primitive.name, (*others, a)[0]
    if name in _MONOTONE:
        return True
    if name == "convert_element_type":
        return equation.params["new_dtype"] == jnp.float64
    if name in ("add", "sub"):
        return a.way * b.way * (1 if name == "add" else -1) >= 0
    if name == "mul":
        return _product_holds(a, b)
    if name == "div":
        return b.avoids_zero & _product_holds(a, b, -1)
    if name in ("square", "integer_pow"):
        return a.avoids_zero if equation.params.get("y", 2) < 0 else a.keeps_sign
    if name == "pow":
        varying = (a.first > 0) & (a.last > 0) & _product_holds(a.through(jnp.log), b)
        return jnp.where(b.way == 0, a.avoids_zero | (a.keeps_sign & (b.first > 0)), varying)
    if name in _PHASES:
        return a.through(lambda x: jnp.floor(x / math.pi + _PHASES[name])).way == 0
    return False


def _is_our_logarithm(equation: Any) -> bool:
    source = jaxprs.bodies(equation)[0].jaxpr.debug_info.func_src_info or ""
    return source.startswith(f"log at {vecmath.__file__}:")


def _rule(equation: Any, *inputs: Any) -> list[Any]:
    varies = [isinstance(value, _Span) for value in inputs]
    if equation.primitive.name == "custom_jvp_call":
        return [inputs[0].through(jnp.log) if varies[0] else jnp.log(inputs[0])]
    if not any(varies):
        return jaxprs.applied(equation, *inputs)
    spans = [x if own else _Span(x, x, True) for x, own in zip(inputs, varies, strict=True)]
    firsts, lasts = (jaxprs.applied(equation, *(span[end] for span in spans)) for end in (0, 1))
    moved = range(len(inputs))[MOVES.get(equation.primitive.name, slice(0))]
    if all(place in moved for place, own in enumerate(varies) if own):
        flags = [
            jnp.full(jnp.shape(s.first), s.monotone, jnp.result_type(s.first))
            if k in moved
            else s.first
            for k, s in enumerate(spans)
        ]
        holds = [flag == 1 for flag in jaxprs.applied(equation, *flags)]
    else:
        holds = [_holds(equation, *spans)] * len(firsts)
        if holds[0] is not False:
            holds = [holds[0] & spans[0].monotone & spans[-1].monotone]
    return [
        _Span(first, last, (first == first) & (last == last) & own)
        for first, last, own in zip(firsts, lasts, holds, strict=True)
    ]


def is_monotone(function: Callable[[Array], Array], first: Array, last: Array) -> Array:
    """Mark the entries of the result that are, along the straight line between two arguments."""
    start, opaque = [_Span(first, last, True)], _is_our_logarithm
    (result,) = jaxprs.interpret(jax.make_jaxpr(function)(first), start, lambda x: x, _rule, opaque)
    return result.monotone if isinstance(result, _Span) else jnp.ones(result.shape, bool)
