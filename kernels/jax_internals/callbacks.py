"""Find the Python callbacks whose answers a traced function returns with no arithmetic on them."""

from collections.abc import Callable, Sequence

from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxrel.kernels import checks
from jaxrel.kernels.jax_internals import jaxprs
from jaxrel.kernels.jax_internals.dependence import MOVES

# The callbacks whose answers a value may hold.
_Sources = frozenset[Callable[..., object]]
_NONE = _Sources()
# Marks the constant 1, because multiplying by it leaves an answer unchanged.
_ONE = _Sources([lambda: 1])
# Operations whose output is one of their inputs.
_SELECTIONS = ("convert_element_type", "copy", "once", "max", "min", "reduce_max", "reduce_min")


def _constant(value: object) -> _Sources:
    is_number = not checks.is_traced(value) and getattr(value, "shape", ()) == ()
    return _ONE if is_number and value == 1 else _NONE


def _rule(equation: JaxprEqn, *inputs: _Sources) -> list[_Sources]:
    name = equation.primitive.name
    sources = _NONE
    if name == "pure_callback":
        sources = _Sources([equation.params["callback"].callback_func])
    elif name == "cond":
        branches = (_run(branch, inputs[1:]) for branch in equation.params["branches"])
        return [_NONE.union(*own) for own in zip(*branches, strict=True)]
    elif name in MOVES:
        sources = _NONE.union(*inputs[MOVES[name]])
    elif name in _SELECTIONS or (name == "mul" and _ONE in inputs):
        sources = _NONE.union(*inputs)
    return [sources - _ONE] * len(equation.outvars)


def _run(jaxpr: ClosedJaxpr, inputs: Sequence[_Sources]) -> list[_Sources]:
    return jaxprs.interpret(jaxpr, inputs, _constant, _rule)


def returned_callbacks(jaxpr: ClosedJaxpr) -> _Sources:
    """The functions, given to ``jax.pure_callback``, whose answers can reach a result unchanged."""
    return _NONE.union(*_run(jaxpr, [_NONE] * len(jaxpr.in_avals))) - _ONE
