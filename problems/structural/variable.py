"""The base classes of a limit state's variables: parameters by name, their checks, and moments.

`Distribution` says what a family must declare, and distributions.py lists the steps to add one.
"""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import default_config
from jaxrel.kernels.structural import derived, marginals, nataf
from jaxrel.kernels.types import AnyArray
from jaxrel.problems.structural.statistics import Marginal, Statistics


class Parameterisation(NamedTuple):
    """One set of parameters by which a user may state a distribution, such as its mean and std.

    Attributes:
        names: The parameters, in the order in which ``to_native`` takes them.
        to_native: Converts them to the native parameters, which the transform takes.
        defaults: A (name, value) for each parameter that may be left out.
        extra: How many more numbers ``to_native`` returns than it takes. Only `Truncated` has any.
    """

    names: tuple[str, ...]
    to_native: Callable[..., marginals.Parameters] = marginals.as_given
    defaults: tuple[tuple[str, float], ...] = ()
    extra: int = 0

    @property
    def required(self) -> list[str]:
        """The names that have no default."""
        return [name for name in self.names if name not in dict(self.defaults)]

    def with_cov(self) -> "Parameterisation":
        """The same, with the coefficient of variation in the place of its std."""
        places = self.names.index("mean"), self.names.index("std")
        return self._replace(
            names=tuple("cov" if name == "std" else name for name in self.names),
            to_native=derived.FromCov(self.to_native, *places),
            defaults=tuple(pair for pair in self.defaults if pair[0] != "std"),
        )


class Rule(NamedTuple):
    """A condition on parameters. Where it fails, ``values`` fill the ``{}`` of the ``complaint``."""

    holds: bool | AnyArray
    complaint: str
    values: tuple[float | AnyArray, ...]


# A parameter with one of these names must be above 0, in every family.
_POSITIVE = ("std", "scale", "sigma", "shape", "rate", "a", "b", "df")


def cov_rules(cov: float | AnyArray, mean: float | AnyArray) -> list[Rule]:
    """The conditions on a coefficient of variation, which stands for the std ``cov * abs(mean)``."""
    # A cov of 2 or more is nearly always a percentage without its sign.
    complaint = "cov must be above 0 and below 2, not {}. Write 10% as 0.1, or give std"
    return [
        Rule((cov > 0) & (cov < 2), complaint, (cov,)),
        Rule(mean != 0, "a cov needs a mean other than 0: give std", ()),
    ]


def _std_of(cov: AnyArray, mean: AnyArray) -> AnyArray:
    return cov * checks.arrays_for(mean).abs(mean)


def numbers(name: str, value: object) -> AnyArray:
    """``value`` as a float64 array, which may be traced."""
    if isinstance(value, bool):
        raise InputError(f"{name} must be a number, not {value!r}")
    return checks.numbers(name, value)


def require(holds: bool | AnyArray, complaint: str, *values: ArrayLike) -> bool | Array:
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
    """A variable of a limit state. Its parameters may be arrays, which broadcast together."""

    # A stored study recognises a variable by the attributes of the instance, so their names must stay.
    _parameterisations: ClassVar[tuple[Parameterisation, ...]]
    _open_ended: ClassVar[bool] = False  # whether lower and upper may be infinite

    @default_config()
    def __init__(self, *values: ArrayLike, **named: ArrayLike) -> None:
        kind = type(self).__name__
        given = self._name_arguments(values, named)
        self._form = self._match_parameterisation(given)
        self._given = {name: numbers(f"{kind}'s {name}", value) for name, value in given.items()}
        complete = {name: np.asarray(value) for name, value in self._form.defaults} | self._given
        self._shape = broadcast_shape({f"{kind}'s {k}": np.shape(v) for k, v in complete.items()})
        valid: bool | Array = True
        rules = []
        if isinstance(self._form.to_native, derived.FromCov):
            rules = cov_rules(complete["cov"], complete["mean"])
            complete["std"] = _std_of(complete.pop("cov"), complete["mean"])
        for rule in rules + self._rules(complete):
            valid &= require(rule.holds, f"{kind}: {rule.complaint}", *rule.values)
        # Traced values cannot be refused. They become NaN, and the result says so.
        stated = dict(self._form.defaults) | self._given
        self._values: tuple[float | AnyArray, ...] = tuple(
            stated[name] if valid is True else jnp.where(valid, stated[name], jnp.nan)
            for name in self._form.names
        )

    @classmethod
    def _options(cls) -> list[Parameterisation]:
        """Those that the family declares, and one with a cov for each that has a mean and a std."""
        declared = cls._parameterisations
        by_moments = (option for option in declared if {"mean", "std"} <= set(option.names))
        return [*declared, *(option.with_cov() for option in by_moments)]

    @classmethod
    def _name_arguments(
        cls, values: tuple[ArrayLike, ...], named: Mapping[str, ArrayLike]
    ) -> dict[str, ArrayLike]:
        """All the arguments by name. Positional ones follow the first parameterisation."""
        positional = cls._parameterisations[0].names
        if len(values) > len(positional) or set(positional[: len(values)]) & set(named):
            raise InputError(f"{cls.__name__} takes {cls._usage()}, each once")
        known = sorted({name for option in cls._options() for name in option.names})
        return dict(zip(positional, values, strict=False)) | {
            checks.choose(f"parameter of {cls.__name__}", name, known): value
            for name, value in named.items()
        }

    @classmethod
    def _match_parameterisation(cls, given: Mapping[str, ArrayLike]) -> Parameterisation:
        """The first one that takes all of these parameters, and needs no others."""
        for option in cls._options():
            if set(option.required) <= given.keys() <= set(option.names):
                return option
        hint = ". A cov takes the place of std, beside a mean" if "cov" in given else ""
        raise InputError(
            f"{cls.__name__} takes {cls._usage()}, not {', '.join(given) or 'nothing'}{hint}"
        )

    @classmethod
    def _usage(cls) -> str:
        """The parameterisations in words, such as "mean and std, or loc and scale"."""
        options = dict.fromkeys(" and ".join(option.required) for option in cls._parameterisations)
        return ", or ".join(options)

    def _rules(self, p: Mapping[str, AnyArray]) -> list[Rule]:
        """The conditions that follow from the names of the parameters ``p``. A family may add more."""
        rules = []
        for name, value in p.items():
            if not (self._open_ended and name in ("lower", "upper")):
                finite = (value > -math.inf) & (value < math.inf)
                rules.append(Rule(finite, f"{name} must be finite, not {{}}", (value,)))
            if name in _POSITIVE:
                rules.append(Rule(value > 0, f"{name} must be above 0, not {{}}", (value,)))
        if "lower" in p:
            low, high = p["lower"], p["upper"]
            ordered = low <= high if isinstance(self, Interval) else low < high
            rules.append(Rule(ordered, "lower must be below upper, not {} and {}", (low, high)))
        if "mode" in p:
            inside = (p["lower"] <= p["mode"]) & (p["mode"] <= p["upper"])
            rules.append(Rule(inside, "mode must lie from lower to upper, not at {}", (p["mode"],)))
        if "mean" in p and ("loc" in p or "lower" in p):
            low = p["loc"] if "loc" in p else p["lower"]
            complaint = "mean must be above the lower end {}, not {}"
            rules.append(Rule(p["mean"] > low, complaint, (low, p["mean"])))
        if "mean" in p and "upper" in p:
            complaint = "mean must be below the upper end {}, not {}"
            rules.append(Rule(p["mean"] < p["upper"], complaint, (p["upper"], p["mean"])))
        return rules

    @property
    def parameters(self) -> dict[str, float | AnyArray]:
        """The parameters as they were given."""
        return {name: value[()] for name, value in self._given.items()}

    def replace(self, **parameters: ArrayLike) -> Self:
        """Return a variable of this kind with some parameters changed. A std replaces a cov, and back."""
        rivals = {{"std": "cov", "cov": "std"}.get(name) for name in parameters}
        kept = {name: value for name, value in self._given.items() if name not in rivals}
        return type(self)(**(kept | parameters))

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

    _parameterisations = (Parameterisation(("lower", "upper")),)

    @property
    def lower(self) -> float | AnyArray:
        return _unwrap(self._values[0])

    @property
    def upper(self) -> float | AnyArray:
        return _unwrap(self._values[1])


def _unwrap(value: float | AnyArray) -> float | AnyArray:
    """A NumPy array with no axes as a number, and anything else as it is."""
    return value[()] if isinstance(value, np.ndarray) else value


@functools.partial(jax.jit, static_argnums=(0, 1))
def _apply_transform(
    transform: Callable[..., Array],
    to_native: Callable[..., marginals.Parameters],
    z: Array,
    values: tuple[Array, ...],
) -> Array:
    return transform(z, *to_native(*jnp.broadcast_arrays(*values)))


class Distribution(Variable, Statistics):
    """A random variable, defined by its transform x(z) from a standard normal variable z.

    Every method of analysis uses only that transform, and `cdf`, `pdf`, `ppf` and `sample` follow
    from it, so a family needs none of its own. A subclass declares two class attributes:

    - ``_transform(z, *native)``, which is F⁻¹(Φ(z)), written with ``jax.numpy``.
    - ``_parameterisations``. The first is the one that positional arguments follow. The last names
      the native parameters, in the order in which ``_transform`` takes them.

    The names of parameters carry meaning. ``mean`` and ``std`` must be the variable's own moments,
    and a family that has both also takes ``cov``, which is std / |mean|.
    ``scale``, ``shape`` and the others in `_POSITIVE` must be above 0. Beside ``mean``, a ``loc`` is
    the lower end of the support. Override `_rules` for any other condition.
    """

    _transform: ClassVar[Callable[..., Array]]

    @property
    def _map(self) -> Callable[..., Array]:
        """The transform of this variable. A composed or tabulated one has its own."""
        return type(self)._transform

    def _marginal(self) -> Marginal:
        return Marginal(self._map, self._form.to_native, self._values, self._shape)

    @default_config()
    def from_normal(self, z: ArrayLike) -> Array:
        """The value with the same probability below it as the standard normal ``z``."""
        return _apply_transform(self._map, self._form.to_native, numbers("z", z), self._values)

    @property
    @default_config()
    def native(self) -> dict[str, Array]:
        """The family's own parameters, such as a Weibull's shape and scale, however it was stated."""
        values = self._form.to_native(*jnp.broadcast_arrays(*self._values))
        return dict(zip(self._parameterisations[-1].names, values, strict=True))

    @default_config()
    def _expectation(self, function: Callable[[Array], Array]) -> Array:
        nodes, weights = nataf.quadrature()
        x = self.from_normal(nodes.reshape(-1, *[1] * len(self._shape)))
        return jnp.tensordot(weights, function(x), 1)

    @property
    def _given_moments(self) -> dict[str, AnyArray]:
        """Where to look up a mean or a std that the user gave for this very variable."""
        if isinstance(self._form.to_native, derived.FromCov):
            return self._given | {"std": _std_of(self._given["cov"], self._given["mean"])}
        return self._given

    @property
    def mean(self) -> float | AnyArray:
        """The mean, as given or by quadrature."""
        if "mean" in self._given_moments:
            return self._given_moments["mean"][()]
        return self._expectation(lambda x: x)

    @property
    @default_config()
    def std(self) -> float | AnyArray:
        """The standard deviation, as given or by quadrature."""
        if "std" in self._given_moments:
            return self._given_moments["std"][()]
        return jnp.sqrt(self._expectation(lambda x: (x - self.mean) ** 2))

    def var(self) -> float | AnyArray:
        """The variance. It is a method, as in SciPy."""
        return self.std**2


class Statement(NamedTuple):
    """How a variable was stated. ``values`` follow the names of ``form``, defaults included."""

    form: Parameterisation
    values: tuple[float | AnyArray, ...]
    shape: tuple[int, ...]
    transform: Any  # x(z) as in `Distribution`, or None for an `Interval`


def statement_of(variable: Variable) -> Statement:
    transform = getattr(variable, "_map", None)
    return Statement(variable._form, variable._values, variable._shape, transform)
