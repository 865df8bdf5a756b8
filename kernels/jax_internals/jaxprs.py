"""Walk and rewrite JAX's traced programs, through every loop, branch and call."""

import functools
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from jaxrel.kernels.jax_internals.primitives import store

# A closed jaxpr holds the values of its constants, and an open one does not.
AnyJaxpr: TypeAlias = Jaxpr | ClosedJaxpr
# Only this folder may import JAX's class, so other folders annotate with this name.
Variable: TypeAlias = Var
# What an equation reads, or a jaxpr returns.
Atom: TypeAlias = Var | Literal
_SomeJaxpr = TypeVar("_SomeJaxpr", Jaxpr, ClosedJaxpr)
_Value = TypeVar("_Value")

# From JAX 0.12, operations such as searchsorted and custom_root stay whole until they are lowered.
COMPOSITE = "call_hi_primitive"
_CALLS = ("jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call")
_LONGEST_CHAIN = 64


def open_jaxpr(jaxpr: AnyJaxpr) -> Jaxpr:
    """The jaxpr without the values of its constants, however a release of JAX wraps it."""
    body: Any = getattr(jaxpr, "jaxpr", jaxpr)
    return body


def aval_of(atom: Atom) -> ShapedArray:
    """Its shape and dtype. JAX declares only the base class of abstract values, which has neither."""
    aval: Any = atom.aval
    return aval


def variables(atoms: Iterable[Atom]) -> list[Var]:
    """The atoms that are not literals, each once and in order."""
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal)))


def shapes_of(atoms: Iterable[Atom]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in map(aval_of, atoms)]


def expand_composites(traced: jax.stages.Traced) -> ClosedJaxpr:
    """Its jaxpr, in which no composite operation hides a callback or a call of LAPACK."""
    return traced.lojax.jaxpr


def as_function(jaxpr: ClosedJaxpr) -> Callable[..., list[Array]]:
    return jaxpr_as_fun(jaxpr)


def without_constants(jaxpr: ClosedJaxpr) -> Jaxpr:
    """A copy that takes its constants as its first arguments, and does not hold their values."""
    body = open_jaxpr(jaxpr)
    inputs = [*body.constvars, *body.invars]
    debug_info = body.debug_info.with_unknown_names()
    return Jaxpr([], inputs, body.outvars, body.eqns, body.effects, debug_info, body.is_high)


def evaluate(jaxpr: Jaxpr, *arguments: object) -> list[Array]:
    """Compute a jaxpr that has no constants."""
    return jax.core.eval_jaxpr(jaxpr, [], *arguments)


def apply(equation: JaxprEqn, *inputs: object) -> list[Array]:
    """Compute the outputs of an equation that is no plain call."""
    outputs = equation.primitive.bind(*inputs, **equation.params)
    return list(outputs) if equation.primitive.multiple_results else [outputs]


def _jaxprs_in(parameter: object) -> Iterator[AnyJaxpr]:
    if isinstance(parameter, Jaxpr | ClosedJaxpr):
        yield parameter
    elif isinstance(parameter, tuple):
        for part in parameter:
            yield from _jaxprs_in(part)


def bodies(equation: JaxprEqn) -> list[AnyJaxpr]:
    """The jaxprs that an equation holds, or the one that it will be lowered to."""
    if equation.primitive.name == COMPOSITE:
        shapes = (
            jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
            for aval in map(aval_of, equation.invars)
        )
        return [expand_composites(jax.jit(functools.partial(apply, equation)).trace(*shapes))]
    return list(_jaxprs_in(tuple(equation.params.values())))


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's first inputs are constants, and how many after them are its carry."""

    # The parameters that count these differ between releases of JAX. The shapes tell them too.
    def count_unstacked(outside: Iterable[Atom], inside: Iterable[ShapedArray]) -> int:
        return sum(aval_of(v).ndim == aval.ndim for v, aval in zip(outside, inside, strict=True))

    body = equation.params["jaxpr"]
    carried = count_unstacked(equation.outvars, body.out_avals)
    return count_unstacked(equation.invars, body.in_avals) - carried, carried


def nested_jaxprs(jaxpr: AnyJaxpr) -> list[AnyJaxpr]:
    """A jaxpr, and then all those inside it, each once."""
    found, seen = [jaxpr], {id(jaxpr)}
    for outer in found:  # the list grows as it is read
        for body in (body for equation in outer.eqns for body in bodies(equation)):
            if id(body) not in seen:
                seen.add(id(body))
                found.append(body)
    return found


def equations(jaxpr: AnyJaxpr) -> Iterator[JaxprEqn]:
    """All its equations, including those inside loops, branches and calls."""
    return (equation for nested in nested_jaxprs(jaxpr) for equation in nested.eqns)


def reimplement(equation: JaxprEqn, function: Callable[..., object]) -> JaxprEqn:
    """An equation that computes the same variables by ``function``."""
    trace = jax.make_jaxpr(jax.jit(lambda *inputs: function(*inputs)))
    (call,) = trace(*shapes_of(equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def rewrite(
    jaxpr: _SomeJaxpr, names: Container[str], change: Callable[[JaxprEqn], JaxprEqn]
) -> _SomeJaxpr:
    """A copy in which each equation of a primitive in ``names`` is ``change(equation)``.

    If there is no such equation, the jaxpr itself is returned.
    """

    def rewrite_parameter(value: Any) -> object:
        if not any(_jaxprs_in(value)):
            return value
        if isinstance(value, tuple):
            return getattr(type(value), "_make", tuple)(map(rewrite_parameter, value))
        return rewrite(value, names, change)

    def rewrite_equation(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive.name in names:
            return change(equation)
        params = {name: rewrite_parameter(value) for name, value in equation.params.items()}
        return equation.replace(params=params)

    if not any(equation.primitive.name in names for equation in equations(jaxpr)):
        return jaxpr
    body = open_jaxpr(jaxpr).replace(eqns=list(map(rewrite_equation, jaxpr.eqns)))
    return ClosedJaxpr(body, jaxpr.consts) if isinstance(jaxpr, ClosedJaxpr) else body


def extract(
    jaxpr: Jaxpr, equations: list[JaxprEqn], wanted: list[Var], constants: Mapping[Var, object]
) -> tuple[Callable[..., list[Array]], list[Var]]:
    """The function by which some equations of a jaxpr give the ``wanted`` variables, and its inputs."""
    made = {variable for equation in equations for variable in equation.outvars}
    atoms = [*(atom for equation in equations for atom in equation.invars), *wanted]
    read = [variable for variable in variables(atoms) if variable not in made]
    fixed = [variable for variable in read if variable in constants]
    inputs = [variable for variable in read if variable not in constants]
    part = jaxpr.replace(
        constvars=[], invars=fixed + inputs, outvars=wanted, eqns=equations, effects=set()
    )
    return functools.partial(evaluate, part, *map(constants.get, fixed)), inputs


def interpret(
    jaxpr: AnyJaxpr,
    arguments: Iterable[_Value],
    constant: Callable[[Any], _Value],
    rule: Callable[..., Sequence[_Value]],
    opaque: Callable[[JaxprEqn], bool] = lambda equation: False,
) -> list[_Value]:
    """Run a jaxpr on values of another kind than arrays, as in abstract interpretation.

    ``constant`` makes such a value of an array, and ``rule(equation, *inputs)`` gives those of an
    equation's outputs. Plain calls are entered, unless they are ``opaque``.
    """
    body = open_jaxpr(jaxpr)
    known = dict(zip(body.constvars, map(constant, getattr(jaxpr, "consts", ())), strict=True))
    known |= dict(zip(body.invars, arguments, strict=True))

    def read(atom: Atom) -> _Value:
        return constant(atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in body.eqns:
        inputs = list(map(read, equation.invars))
        if equation.primitive.name in (*_CALLS, COMPOSITE) and not opaque(equation):
            outputs = interpret(bodies(equation)[0], inputs, constant, rule, opaque)
        else:
            outputs = list(rule(equation, *inputs))
        known |= dict(zip(equation.outvars, outputs, strict=True))
    return list(map(read, body.outvars))


def inline_calls(jaxpr: ClosedJaxpr) -> ClosedJaxpr:
    """A copy without calls of ``jit``, so that their constants become its own."""
    bare = without_constants(jaxpr)

    def is_opaque(equation: JaxprEqn) -> bool:
        return equation.primitive.name != "jit"

    def rule(equation: JaxprEqn, *inputs: Array) -> list[Array]:
        compute, read = extract(bare, [equation], equation.outvars, {})
        pairs = zip(equation.invars, inputs, strict=True)
        given = {atom: value for atom, value in pairs if not isinstance(atom, Literal)}
        return compute(*(given[variable] for variable in read))

    def replay(*arguments: Array) -> list[Array]:
        return interpret(jaxpr, arguments, lambda value: value, rule, is_opaque)

    return jax.make_jaxpr(replay)(*jaxpr.in_avals)


def with_short_chains(jaxpr: Jaxpr) -> Jaxpr:
    """A copy that stores a value now and then along each long chain of operations.

    XLA would fuse such a chain into one kernel, whose time to compile grows with the square of it.
    """
    lengths: dict[Var, int] = {}
    equations = []
    for equation in jaxpr.eqns:
        length = 1 + max((lengths.get(v, 0) for v in variables(equation.invars)), default=0)
        avals = list(map(aval_of, equation.outvars))
        if equation.primitive is store:
            length = 0
        elif length >= _LONGEST_CHAIN and [aval.dtype for aval in avals] == [float]:
            (stored,) = jax.make_jaxpr(
                functools.partial(store.bind, batch_axis=None, everywhere=False)
            )(*avals).eqns
            equations.append(equation.replace(outvars=stored.invars))
            equation = stored.replace(outvars=equation.outvars)
            length = 0
        equations.append(equation)
        lengths |= dict.fromkeys(equation.outvars, length)
    return jaxpr.replace(eqns=equations)
