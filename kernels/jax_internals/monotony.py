"""Whether a function is smooth and monotone between two points, read from its traced program.

A monotone quantity lies between its values at the two ends. So those are all that each rule needs,
such as that a sum is monotone if its terms move the same direction. What no rule covers is not established.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from jaxrel.kernels import vecmath
from jaxrel.kernels.jax_internals import jaxprs
from jaxrel.kernels.jax_internals.dependence import MOVES

_MONOTONE = """acos acosh asin asinh atan atanh cbrt copy erf erf_inv erfc exp exp2 expm1 log log1p
log2 logistic neg once rsqrt sinh sqrt tanh""".split()  # noqa: SIM905
# These are monotone between multiples of π, counted from this phase.
_PHASES = {"sin": 0.5, "tan": 0.5, "cos": 0.0}


class _Ends(NamedTuple):
    """A quantity's values at the two points, and where it is known to be monotone between them."""

    first: Array
    last: Array
    monotone: Array | bool

    @property
    def direction(self) -> Array:
        return 1 * (self.last > self.first) - 1 * (self.last < self.first)

    @property
    def keeps_sign(self) -> Array:
        return jnp.sign(self.first) * jnp.sign(self.last) >= 0

    @property
    def avoids_zero(self) -> Array:
        return jnp.sign(self.first) * jnp.sign(self.last) > 0

    def through(self, function: Callable[[Array], Array]) -> "_Ends":
        return _Ends(function(self.first), function(self.last), self.monotone)


def _product_is_monotone(a: _Ends, b: _Ends, power: int = 1) -> Array:
    """For a·b^power: one factor is constant, or both grow in size, or both shrink."""
    together = a.through(jnp.abs).direction * b.through(jnp.abs).direction * power >= 0
    return (a.direction * b.direction == 0) | (a.keeps_sign & b.keeps_sign & together)


def _stays_monotone(equation: JaxprEqn, a: _Ends, *others: _Ends) -> Array | bool:
    """Whether the result is monotone, given that the inputs are."""
    name = equation.primitive.name
    b = others[0] if others else a
    if name in _MONOTONE:
        return True
    if name == "convert_element_type":
        return equation.params["new_dtype"] == jnp.float64
    if name in ("add", "sub"):
        return a.direction * b.direction * (1 if name == "add" else -1) >= 0
    if name == "mul":
        return _product_is_monotone(a, b)
    if name == "div":
        return b.avoids_zero & _product_is_monotone(a, b, -1)
    if name in ("square", "integer_pow"):
        return a.avoids_zero if equation.params.get("y", 2) < 0 else a.keeps_sign
    if name == "pow":
        varying = (a.first > 0) & (a.last > 0) & _product_is_monotone(a.through(jnp.log), b)
        return jnp.where(b.direction == 0, a.avoids_zero | (a.keeps_sign & (b.first > 0)), varying)
    if name in _PHASES:
        return a.through(lambda x: jnp.floor(x / math.pi + _PHASES[name])).direction == 0
    return False


def _is_our_logarithm(equation: JaxprEqn) -> bool:
    source = jaxprs.open_jaxpr(jaxprs.bodies(equation)[0]).debug_info.func_src_info or ""
    return source.startswith(f"log at {vecmath.__file__}:")


def _rule(equation: JaxprEqn, *inputs: _Ends | Array) -> Sequence[_Ends | Array]:
    """An input that is a plain array is the same at both points."""
    if equation.primitive.name == "custom_jvp_call":  # only `vecmath.log` is left unopened
        x = inputs[0]
        return [x.through(jnp.log) if isinstance(x, _Ends) else jnp.log(x)]
    varying = [place for place, x in enumerate(inputs) if isinstance(x, _Ends)]
    if not varying:
        return jaxprs.apply(equation, *inputs)
    ends = [x if isinstance(x, _Ends) else _Ends(x, x, True) for x in inputs]
    firsts = jaxprs.apply(equation, *(x.first for x in ends))
    lasts = jaxprs.apply(equation, *(x.last for x in ends))
    moved = range(len(inputs))[MOVES.get(equation.primitive.name, slice(0))]
    monotone: list[Array | bool]
    if all(place in moved for place in varying):  # the flags move as the entries do
        flags = [
            jnp.full(jnp.shape(x.first), x.monotone, jnp.result_type(x.first))
            if place in moved
            else x.first
            for place, x in enumerate(ends)
        ]
        monotone = [flag == 1 for flag in jaxprs.apply(equation, *flags)]
    elif (stays := _stays_monotone(equation, *ends)) is False:
        monotone = [False] * len(firsts)
    else:
        monotone = [stays & ends[0].monotone & ends[-1].monotone]
    return [
        _Ends(first, last, (first == first) & (last == last) & flag)  # NaN is unequal to itself
        for first, last, flag in zip(firsts, lasts, monotone, strict=True)
    ]


def is_monotone(function: Callable[[Array], Array], first: Array, last: Array) -> Array:
    """Mark the entries of the result that are, along the straight line between two arguments."""
    jaxpr = jax.make_jaxpr(function)(first)
    arguments: list[_Ends | Array] = [_Ends(first, last, True)]
    (result,) = jaxprs.interpret(jaxpr, arguments, lambda x: x, _rule, _is_our_logarithm)
    if not isinstance(result, _Ends):
        return jnp.ones(result.shape, bool)
    return jnp.asarray(result.monotone)
