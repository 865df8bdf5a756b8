"""Walk and rewrite JAX's traced programs, through every loop, branch and call."""

from collections.abc import Callable, Iterator
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


def _within(value: Any) -> Iterator[Any]:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield value
    elif isinstance(value, tuple):
        for part in value:
            yield from _within(part)


def variables(atoms: Any) -> list[Any]:
    """Those that are not literals, each once and in order."""
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal)))


def bodies(equation: Any) -> list[Any]:
    """The jaxprs that an equation holds."""
    return list(_within(tuple(equation.params.values())))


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
