"""Walk and rewrite JAX's traced programs, through every loop, branch and call."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Literal

from jaxrel.kernels.jax_internals.primitives import store

_LONGEST_CHAIN = 64
# The classes behind these differ between releases of JAX.
Jaxpr = Any
Equation = Any
Variable = Any

# From JAX 0.12, operations such as searchsorted and custom_root stay whole until they are lowered.
COMPOSITE = "call_hi_primitive"


def _within(value: Any) -> Iterator[Any]:
    if isinstance(value, core.Jaxpr | ClosedJaxpr):
        yield value
    elif isinstance(value, tuple):
        for part in value:
            yield from _within(part)


def variables(atoms: Any) -> list[Any]:
    """Those that are not literals, each once and in order."""
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal)))


def expanded(traced: jax.stages.Traced) -> Jaxpr:
    """Its jaxpr, in which no composite operation hides a callback or a call of LAPACK."""
    return traced.lojax.jaxpr


def as_function(jaxpr: Jaxpr) -> Callable[..., list[jax.Array]]:
    return core.jaxpr_as_fun(jaxpr)


def without_constants(jaxpr: Jaxpr) -> Jaxpr:
    """A copy that takes its constants as its first arguments, and does not hold their values."""
    body: Any = getattr(jaxpr, "jaxpr", jaxpr)
    inputs, debug_info = [*body.constvars, *body.invars], body.debug_info.with_unknown_names()
    return core.Jaxpr([], inputs, body.outvars, body.eqns, body.effects, debug_info, body.is_high)


def evaluate(jaxpr: Jaxpr, *arguments: Any) -> list[jax.Array]:
    """Compute a jaxpr that has no constants."""
    return jax.core.eval_jaxpr(jaxpr, [], *arguments)


def shapes_of(atoms: Iterable[Variable]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in atoms]


def replaced(equation: Equation, function: Callable[..., Any]) -> Equation:
    """An equation that computes the same variables by ``function``."""
    (call,) = jax.make_jaxpr(jax.jit(lambda *inputs: function(*inputs)))(
        *shapes_of(equation.invars)
    ).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def bodies(equation: Any) -> list[Any]:
    """The jaxprs that an equation holds, or the one that it will be lowered to."""
    if equation.primitive.name == COMPOSITE:
        shapes = (
            jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type)
            for v in equation.invars
        )
        return [jax.jit(functools.partial(applied, equation)).trace(*shapes).lojax.jaxpr]
    return list(_within(tuple(equation.params.values())))


def scan_counts(equation: Equation) -> tuple[int, int]:
    """How many of a scan's first inputs are constants, and how many after them are its carry."""

    # The parameters that count these differ between releases of JAX. The shapes tell them too.
    def unstacked(outside: Iterable[Variable], inside: Iterable[jax.core.ShapedArray]) -> int:
        return sum(v.aval.ndim == aval.ndim for v, aval in zip(outside, inside, strict=True))

    body = equation.params["jaxpr"]
    carried = unstacked(equation.outvars, body.out_avals)
    return unstacked(equation.invars, body.in_avals) - carried, carried


def levels(jaxpr: Any) -> list[Any]:
    """A jaxpr and all those inside it, each once."""
    found, seen = [jaxpr], {id(jaxpr)}
    for level in found:
        for body in (body for equation in level.eqns for body in bodies(equation)):
            if id(body) not in seen:
                seen.add(id(body))
                found.append(body)
    return found


def equations(jaxpr: Any) -> Iterator[Any]:
    return (equation for level in levels(jaxpr) for equation in level.eqns)


def rewritten(jaxpr: Any, names: Any, change: Callable[[Any], Any]) -> Any:
    """A copy in which each equation of a primitive in ``names`` is ``change(equation)``."""

    def inside(value: Any) -> Any:
        if not any(_within(value)):
            return value
        if isinstance(value, tuple):
            return getattr(type(value), "_make", tuple)(map(inside, value))
        return rewritten(value, names, change)

    def changed(equation: Any) -> Any:
        if equation.primitive.name in names:
            return change(equation)
        return equation.replace(params={k: inside(v) for k, v in equation.params.items()})

    if not any(equation.primitive.name in names for equation in equations(jaxpr)):
        return jaxpr
    body = getattr(jaxpr, "jaxpr", jaxpr)
    body = body.replace(eqns=list(map(changed, body.eqns)))
    return ClosedJaxpr(body, jaxpr.consts) if isinstance(jaxpr, ClosedJaxpr) else body


def extracted(
    jaxpr: Any, equations: list[Any], wanted: Iterable[Any], constants: Mapping[Any, Any]
) -> tuple[Callable[..., Any], list[Any]]:
    """The function by which some equations of a jaxpr give the ``wanted`` variables, and its inputs."""
    made, wanted = {v for equation in equations for v in equation.outvars}, list(wanted)
    atoms = [*(atom for equation in equations for atom in equation.invars), *wanted]
    read = [variable for variable in variables(atoms) if variable not in made]
    fixed, inputs = [v for v in read if v in constants], [v for v in read if v not in constants]
    part = getattr(jaxpr, "jaxpr", jaxpr).replace(
        constvars=[], invars=fixed + inputs, outvars=wanted, eqns=equations, effects=set()
    )
    return functools.partial(jax.core.eval_jaxpr, part, [], *map(constants.get, fixed)), inputs


_CALLS = ("jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call")


def interpret(
    jaxpr: Any,
    arguments: Iterable[Any],
    constant: Callable[[Any], Any],
    rule: Callable[..., list[Any]],
    opaque: Callable[[Any], Any] = lambda equation: False,
) -> list[Any]:
    """Run a jaxpr on values of another kind, which ``rule(equation, *inputs)`` gives for each step.

    Plain calls are entered, unless they are ``opaque``.
    """
    body = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip(body.constvars, map(constant, getattr(jaxpr, "consts", ())), strict=True))
    known |= dict(zip(body.invars, arguments, strict=True))

    def read(atom: Any) -> Any:
        return constant(atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in body.eqns:
        inputs = list(map(read, equation.invars))
        if equation.primitive.name in (*_CALLS, COMPOSITE) and not opaque(equation):
            outputs = interpret(bodies(equation)[0], inputs, constant, rule, opaque)
        else:
            outputs = rule(equation, *inputs)
        known |= dict(zip(equation.outvars, outputs, strict=True))
    return list(map(read, body.outvars))


def inlined(jaxpr: Jaxpr) -> Jaxpr:
    """A copy without calls of ``jit``, so that their constants become its own."""

    bare = without_constants(jaxpr)

    def is_opaque(equation: Equation) -> bool:
        return equation.primitive.name != "jit"

    def rule(equation: Equation, *inputs: Any) -> list[Any]:
        alone = bare.replace(
            invars=variables(equation.invars), outvars=equation.outvars, eqns=[equation]
        )
        given = {
            a: v for a, v in zip(equation.invars, inputs, strict=True) if not isinstance(a, Literal)
        }
        return evaluate(alone, *given.values())

    def replay(*arguments: Any) -> list[Any]:
        return interpret(jaxpr, arguments, lambda value: value, rule, is_opaque)

    return jax.make_jaxpr(replay)(*jaxpr.in_avals)


def with_short_chains(jaxpr: Jaxpr) -> Jaxpr:
    """A copy that stores a value now and then along each long chain of operations.

    XLA would fuse such a chain into one kernel, whose time to compile grows with the square of it.
    """
    lengths: dict[Variable, int] = {}
    equations = []
    for equation in jaxpr.eqns:
        before = max((lengths.get(v, 0) for v in variables(equation.invars)), default=0)
        length, avals = before + 1, [variable.aval for variable in equation.outvars]
        if equation.primitive is store:
            length = 0
        elif length >= _LONGEST_CHAIN and [aval.dtype for aval in avals] == [float]:
            (stored,) = jax.make_jaxpr(functools.partial(store.bind, batch_axis=None))(*avals).eqns
            equations.append(equation.replace(outvars=stored.invars))
            equation, length = stored.replace(outvars=equation.outvars), 0
        equations.append(equation)
        lengths |= dict.fromkeys(equation.outvars, length)
    return jaxpr.replace(eqns=equations)


def applied(equation: Any, *inputs: Any) -> list[Any]:
    """The outputs of an equation that is no plain call."""
    outputs = equation.primitive.bind(*inputs, **equation.params)
    return list(outputs) if equation.primitive.multiple_results else [outputs]
