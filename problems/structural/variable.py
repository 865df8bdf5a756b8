"""What the variables of a limit state share: parameters by name, their checks, and moments."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import default_config
from jaxrel.kernels.structural import marginals, nataf


class Form(NamedTuple):
    """One way to state a family: its parameters, of which ``defaults`` may be left out.

    ``to_native`` returns ``extra`` more numbers than it takes.
    """

    names: tuple[str, ...]
    to_native: Callable[..., marginals.Parameters] = marginals.as_given
    defaults: tuple[tuple[str, float], ...] = ()
    extra: int = 0


_POSITIVE = ("std", "scale", "sigma", "shape", "rate", "a", "b", "df")


def numbers(name: str, value: Any) -> Any:
    """``value`` as a float64 array, which may be traced."""
    if isinstance(value, bool):
        raise InputError(f"{name} must be a number, not {value!r}")
    return checks.numbers(name, value)


def require(holds: Any, complaint: str, *values: Any) -> Any:
    """Refuse the first entry where ``holds`` is false. If it is traced, return it instead."""
    if isinstance(holds, jax.core.Tracer):
        return holds
    if np.all(holds):
        return True
    raise EntryError(np.asarray(holds), complaint, *values)


class EntryError(InputError):
    """A fault in some entries of an array of parameters. The message is about the first."""

    def faults(self) -> Iterator[tuple[tuple[int, ...], str]]:
        """Each entry at fault, with its own complaint."""
        holds, complaint, *values = self.args
        values = [np.broadcast_to(value, holds.shape) for value in values]
        for place in np.argwhere(~holds):
            index = tuple(place.tolist())
            yield index, complaint.format(*(f"{value[index]:g}" for value in values))

    def __str__(self) -> str:
        index, complaint = next(self.faults())
        return complaint + (f" (entry {', '.join(map(str, index))})" if index else "")


class Variable:
    """Parameters by name. Each may be an array, and they broadcast."""

    _forms: ClassVar[tuple[Form, ...]]
    _open_ended: ClassVar[bool] = False

    @default_config()
    def __init__(self, *values: Any, **named: Any) -> None:
        kind, usual = type(self).__name__, self._forms[0].names
        if len(values) > len(usual) or set(usual[: len(values)]) & set(named):
            raise InputError(f"{kind} takes {self._ways()}, each once")
        known = {name for form in self._forms for name in form.names}
        named = {
            checks.choose(f"parameter of {kind}", k, sorted(known)): v for k, v in named.items()
        }
        given = dict(zip(usual, values, strict=False)) | named
        fitting = [
            form
            for form in self._forms
            if set(form.names) - dict(form.defaults).keys() <= given.keys() <= set(form.names)
        ]
        if not fitting:
            raise InputError(f"{kind} takes {self._ways()}, not {', '.join(given) or 'nothing'}")
        self._form = fitting[0]
        self._given = {name: numbers(f"{kind}'s {name}", value) for name, value in given.items()}
        complete = dict(self._form.defaults) | self._given
        self._shape = broadcast_shape({f"{kind}'s {k}": np.shape(v) for k, v in complete.items()})
        valid: Any = True
        for holds, complaint, *shown in self._rules(complete):
            valid &= require(holds, f"{kind}: {complaint}", *shown)
        # Traced values cannot be refused. They become NaN, and the result says so.
        self._values: tuple[Any, ...] = tuple(
            complete[name] if valid is True else jnp.where(valid, complete[name], jnp.nan)
            for name in self._form.names
        )

    @classmethod
    def _ways(cls) -> str:
        ways = ([n for n in form.names if n not in dict(form.defaults)] for form in cls._forms)
        return ", or ".join(" and ".join(way) for way in ways)

    def _rules(self, p: dict[str, Any]) -> list[tuple[Any, ...]]:
        rules: list[tuple[Any, ...]] = []
        for name, value in p.items():
            if not (self._open_ended and name in ("lower", "upper")):
                rules.append((abs(value) < math.inf, f"{name} must be finite, not {{}}", value))
            if name in _POSITIVE:
                rules.append((value > 0, f"{name} must be above 0, not {{}}", value))
        if "lower" in p:
            low, high = p["lower"], p["upper"]
            ordered = low <= high if isinstance(self, Interval) else low < high
            rules.append((ordered, "lower must be below upper, not {} and {}", low, high))
        if "mode" in p:
            inside = (p["lower"] <= p["mode"]) & (p["mode"] <= p["upper"])
            rules.append((inside, "mode must lie from lower to upper, not at {}", p["mode"]))
        if "mean" in p and ("loc" in p or "lower" in p):
            low, mean = p.get("loc", p.get("lower")), p["mean"]
            rules.append((mean > low, "mean must be above the lower end {}, not {}", low, mean))
        if "mean" in p and "upper" in p:
            high, mean = p["upper"], p["mean"]
            rules.append((mean < high, "mean must be below the upper end {}, not {}", high, mean))
        return rules

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters as they were given."""
        return {name: value[()] for name, value in self._given.items()}

    def replace(self, **parameters: Any) -> Any:
        """Return a variable of this kind with some parameters changed."""
        return type(self)(**(self._given | parameters))

    def __repr__(self) -> str:
        shown = (
            f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in self.parameters.items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def broadcast_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise InputError(f"these shapes do not broadcast together: {listed}") from None


class Interval(Variable):
    """``Interval(lower, upper)``: a value that is not random, and is known only by its bounds."""

    _forms = (Form(("lower", "upper")),)

    @property
    def lower(self) -> Any:
        return self._values[0][()]

    @property
    def upper(self) -> Any:
        return self._values[1][()]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _transformed(transform: Any, to_native: Any, z: Array, values: tuple[Array, ...]) -> Array:
    return transform(z, *to_native(*jnp.broadcast_arrays(*values)))


class Distribution(Variable):
    """The base of the random variables. Moments and native parameters have different names."""

    _transform: ClassVar[Any]

    @property
    def _map(self) -> Any:
        return type(self)._transform

    @default_config()
    def from_normal(self, z: Any) -> Array:
        """The value with the same probability below it as the standard normal ``z``."""
        return _transformed(self._map, self._form.to_native, numbers("z", z), self._values)

    @property
    @default_config()
    def native(self) -> dict[str, Any]:
        """The native parameters."""
        values = self._form.to_native(*jnp.broadcast_arrays(*self._values))
        return dict(zip(self._forms[-1].names, values, strict=True))

    @default_config()
    def _moment(self, function: Callable[[Array], Array]) -> Array:
        nodes, weights = nataf.quadrature()
        x = self.from_normal(nodes.reshape(-1, *[1] * len(self._shape)))
        return jnp.tensordot(weights, function(x), 1)

    @property
    def _moments(self) -> dict[str, Any]:
        """The parameters, if a mean or a std among them is that of this variable."""
        return self._given

    @property
    def mean(self) -> Any:
        """The mean, as given or by quadrature."""
        return self._moments["mean"][()] if "mean" in self._moments else self._moment(lambda x: x)

    @property
    @default_config()
    def std(self) -> Any:
        """The standard deviation, as given or by quadrature."""
        if "std" in self._moments:
            return self._moments["std"][()]
        return jnp.sqrt(self._moment(lambda x: (x - self.mean) ** 2))


class Statement(NamedTuple):
    """How a variable was stated. ``values`` follow the names of the form, defaults included."""

    form: Form
    values: tuple[Any, ...]
    shape: tuple[int, ...]
    transform: Any


def statement_of(variable: Variable) -> Statement:
    transform = getattr(variable, "_map", None)
    return Statement(variable._form, variable._values, variable._shape, transform)
