"""Trace a function once, and compute the parts between its evaluation sites one by one.

An *evaluation site* is a place where a solver asks for the problem's values. Once the solver is cut
there, the caller can choose how those values are computed.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var
from jax.tree_util import PyTreeDef

from jaxrel.kernels.jax_internals import jaxprs
from jaxrel.kernels.jax_internals.primitives import evaluation_site

Values = dict[Var, Array]


class Signature(NamedTuple):
    """A function, and the structure, shapes and types of its arguments."""

    function: Callable[..., object]
    structure: PyTreeDef
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, function: Callable[..., object], *arguments: object) -> "Signature":
        leaves, structure = jax.tree.flatten(arguments)
        return cls(function, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))


def _read(values: Values, atom: jaxprs.Atom) -> Array:
    if isinstance(atom, Literal):
        return jnp.asarray(atom.val, jaxprs.aval_of(atom).dtype)
    return values[atom]


class Site(NamedTuple):
    """An evaluation site: the shape of the values that it asks for, and its primitive's parameters."""

    reply: jax.ShapeDtypeStruct
    options: Mapping[str, Any]


class _Part(NamedTuple):
    compute: Callable[..., list[Array]]
    inputs: list[Var]
    outputs: list[Var]


class CutFunction:
    """A function that is cut at its n evaluation sites into n + 1 parts.

    Part k computes the points of site k, and the last part the function's result. Each operation
    goes into the first part that needs it. The caller holds the variables' `Values`: it starts
    with `given`, calls `ask` and `tell` for each site in turn, and ends with `finish`.

    Attributes:
        sites: Its evaluations, in order. There are none if the function cannot be cut, because it
            evaluates inside a loop, a branch or a call, or has effects.
        arguments: The variables of the function's arguments.
        carried: The variables that must be kept from one part to a later one. A reply that only
            the next part reads is not among them.
    """

    def __init__(self, signature: Signature) -> None:
        shapes = [jax.ShapeDtypeStruct(*shape) for shape in signature.shapes]
        tracing = jax.make_jaxpr(functools.partial(signature.function), return_shape=True)
        self.sites: list[Site] = []
        try:
            closed, output = tracing(*jax.tree.unflatten(signature.structure, shapes))
        except NotImplementedError:  # a site has no rule for an algorithm's own grad or vmap
            return
        self._jaxpr = closed.jaxpr
        self._structure = jax.tree.structure(output)
        self._constants = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
        self.arguments: list[Var] = closed.jaxpr.invars
        self._sites = [
            equation for equation in closed.eqns if equation.primitive is evaluation_site
        ]
        everywhere = sum(e.primitive is evaluation_site for e in jaxprs.equations(closed))
        if len(self._sites) < everywhere or closed.effects:
            return
        replies = [site.outvars[0] for site in self._sites]
        self._parts = self._split()
        self.sites = [Site(jaxprs.shapes_of(site.outvars)[0], site.params) for site in self._sites]
        pairs = zip(self._parts, [None, *replies], strict=True)
        read = {
            variable for part, reply in pairs for variable in part.inputs if variable is not reply
        }
        made = (variable for part in self._parts for variable in part.outputs)
        self.carried = [
            v for v in jaxprs.variables([*self.arguments, *made, *replies]) if v in read
        ]

    def _split(self) -> list[_Part]:
        """Give each part the equations that it needs and no earlier part has taken."""
        left = [
            equation for equation in self._jaxpr.eqns if equation.primitive is not evaluation_site
        ]
        shares = []
        for goal in (*(site.invars for site in self._sites), self._jaxpr.outvars):
            needed = set(jaxprs.variables(goal))
            taken, others = [], []
            for equation in reversed(left):
                if needed.isdisjoint(equation.outvars):
                    others.append(equation)
                else:
                    taken.append(equation)
                    needed.update(jaxprs.variables(equation.invars))
            shares.append((taken[::-1], jaxprs.variables(goal)))
            left = others[::-1]
        parts = []
        read_later = set[Var]()
        for equations, goal in reversed(shares):
            parts.append(self._make_part(equations, goal, read_later))
            read_later.update(parts[-1].inputs)
        return parts[::-1]

    def _make_part(self, equations: list[JaxprEqn], goal: list[Var], later: set[Var]) -> _Part:
        kept = (v for equation in equations for v in equation.outvars if v in later)
        outputs = jaxprs.variables([*goal, *kept])
        return _Part(*jaxprs.extract(self._jaxpr, equations, outputs, self._constants), outputs)

    def _compute(self, index: int, values: Values) -> None:
        compute, inputs, outputs = self._parts[index]
        results = jax.lax.optimization_barrier(compute(*(values[variable] for variable in inputs)))
        values.update(zip(outputs, results, strict=True))

    def given(self, *arguments: object) -> Values:
        """The values that are known before the first part."""
        return dict(zip(self.arguments, jax.tree.leaves(arguments), strict=True))

    def isolate(self, index: int, values: Values, *others: Array) -> None:
        """Put a barrier before a part's inputs, so that it compiles to the same bits in any program.

        To the compiler, the inputs then seem to depend on ``others`` too.
        """
        inputs = self._parts[index].inputs
        hidden, _ = jax.lax.optimization_barrier(
            ([values[variable] for variable in inputs], others)
        )
        values.update(zip(inputs, hidden, strict=True))

    def made_by(self, index: int) -> list[Var]:
        return self._parts[index].outputs

    def ask(self, index: int, values: Values) -> list[Array]:
        """Compute a part, adding to ``values``, and return what its evaluation is given."""
        self._compute(index, values)
        return [_read(values, atom) for atom in self._sites[index].invars]

    def tell(self, index: int, values: Values, reply: Array) -> None:
        values[self._sites[index].outvars[0]] = reply

    def finish(self, values: Values) -> Any:
        """Compute the last part, and return the function's result."""
        self._compute(-1, values)
        leaves = [_read(values, atom) for atom in self._jaxpr.outvars]
        return jax.tree.unflatten(self._structure, leaves)


cut_of = functools.lru_cache(maxsize=64)(CutFunction)
