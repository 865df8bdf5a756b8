"""Trace a function once, and compute the parts between its evaluation sites one by one."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.kernels.jax_internals import jaxprs
from jaxrel.kernels.jax_internals.jaxprs import Equation, Variable
from jaxrel.kernels.jax_internals.primitives import evaluation_site

Values = dict[Variable, Array]


class Signature(NamedTuple):
    """A function, and the structure, shapes and types of its arguments."""

    function: Callable[..., Any]
    structure: Any
    shapes: tuple[tuple[tuple[int, ...], Any], ...]

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Signature":
        leaves, structure = jax.tree.flatten(arguments)
        return cls(function, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))


def _read(values: Values, atom: Variable) -> Array:
    return jnp.asarray(atom.val, atom.aval.dtype) if hasattr(atom, "val") else values[atom]


class Site(NamedTuple):
    """A place where a function evaluates."""

    reply: jax.ShapeDtypeStruct
    options: Mapping[str, Any]


class _Part(NamedTuple):
    compute: Callable[..., list[Array]]
    inputs: list[Variable]
    outputs: list[Variable]


class Cut:
    """Part k computes the points of evaluation k, and the last part the function's result.

    Each operation goes into the first part that needs it.

    Attributes:
        sites: Its evaluations, in order. There are none if the function cannot be cut, because it
            evaluates inside a loop, a branch or a call, or has effects.
        arguments: The variables of the function's arguments.
        carried: The variables that some part reads from before it, other than its own reply.
    """

    def __init__(self, signature: Signature) -> None:
        shapes = [jax.ShapeDtypeStruct(*shape) for shape in signature.shapes]
        tracing = jax.make_jaxpr(functools.partial(signature.function), return_shape=True)
        self.sites: list[Site] = []
        try:
            closed, output = tracing(*jax.tree.unflatten(signature.structure, shapes))
        except NotImplementedError:  # a site has no rule for an algorithm's own grad or vmap
            return
        self._jaxpr, self._structure = closed.jaxpr, jax.tree.structure(output)
        self._constants = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
        self.arguments: list[Variable] = closed.jaxpr.invars
        self._sites = [
            equation for equation in closed.eqns if equation.primitive is evaluation_site
        ]
        everywhere = sum(e.primitive is evaluation_site for e in jaxprs.equations(closed))
        if len(self._sites) < everywhere or closed.effects:
            return
        replies, self._parts = [site.outvars[0] for site in self._sites], self._divided()
        self.sites = [Site(jaxprs.shapes_of(site.outvars)[0], site.params) for site in self._sites]
        pairs = zip(self._parts, [None, *replies], strict=True)
        read = {
            variable for part, reply in pairs for variable in part.inputs if variable is not reply
        }
        made = (variable for part in self._parts for variable in part.outputs)
        self.carried = [
            v for v in jaxprs.variables([*self.arguments, *made, *replies]) if v in read
        ]

    def _divided(self) -> list[_Part]:
        left = [
            equation for equation in self._jaxpr.eqns if equation.primitive is not evaluation_site
        ]
        shares = []
        for goal in (*(site.invars for site in self._sites), self._jaxpr.outvars):
            needed, taken, others = set(jaxprs.variables(goal)), [], []
            for equation in reversed(left):
                if needed.isdisjoint(equation.outvars):
                    others.append(equation)
                else:
                    taken.append(equation)
                    needed.update(jaxprs.variables(equation.invars))
            shares.append((taken[::-1], jaxprs.variables(goal)))
            left = others[::-1]
        parts, read_later = [], set[Variable]()
        for equations, goal in reversed(shares):
            parts.append(self._part(equations, goal, read_later))
            read_later.update(parts[-1].inputs)
        return parts[::-1]

    def _part(self, equations: list[Equation], goal: list[Variable], later: set[Variable]) -> _Part:
        kept = (v for equation in equations for v in equation.outvars if v in later)
        outputs = jaxprs.variables([*goal, *kept])
        return _Part(*jaxprs.extracted(self._jaxpr, equations, outputs, self._constants), outputs)

    def _compute(self, index: int, values: Values) -> None:
        compute, inputs, outputs = self._parts[index]
        results = jax.lax.optimization_barrier(compute(*(values[variable] for variable in inputs)))
        values.update(zip(outputs, results, strict=True))

    def given(self, *arguments: Any) -> Values:
        return dict(zip(self.arguments, jax.tree.leaves(arguments), strict=True))

    def isolate(self, index: int, values: Values, *others: Array) -> None:
        """Hide from the compiler where a part's inputs come from, so that it compiles the part alike
        in any program. The inputs then seem to depend on ``others``.
        """
        inputs = self._parts[index].inputs
        hidden, _ = jax.lax.optimization_barrier(
            ([values[variable] for variable in inputs], others)
        )
        values.update(zip(inputs, hidden, strict=True))

    def made_by(self, index: int) -> list[Variable]:
        return self._parts[index].outputs

    def ask(self, index: int, values: Values) -> list[Array]:
        """Compute a part, adding to ``values``, and return what its evaluation is given."""
        self._compute(index, values)
        return [_read(values, atom) for atom in self._sites[index].invars]

    def tell(self, index: int, values: Values, reply: Array) -> None:
        values[self._sites[index].outvars[0]] = reply

    def finish(self, values: Values) -> Any:
        """Compute the last part, and return what the function does."""
        self._compute(-1, values)
        leaves = [_read(values, atom) for atom in self._jaxpr.outvars]
        return jax.tree.unflatten(self._structure, leaves)


cut_of = functools.lru_cache(maxsize=64)(Cut)
