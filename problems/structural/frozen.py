"""Frozen ``scipy.stats`` distributions as variables."""

import copy
from collections.abc import Callable
from typing import Any, Protocol, Self

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxrel.kernels.checks import InputError
from jaxrel.kernels.types import AnyArray
from jaxrel.problems.structural.distributions import (
    GEV,
    Beta,
    Exponential,
    Gamma,
    Gumbel,
    GumbelMin,
    LogNormal,
    Normal,
    Rayleigh,
    Triangular,
    TruncatedNormal,
    Uniform,
    Weibull,
)
from jaxrel.problems.structural.variable import (
    Distribution,
    Parameterisation,
    Variable,
    broadcast_shape,
    numbers,
)


class ScipyDistribution(Protocol):
    """A continuous distribution of SciPy's: a frozen one, a histogram, or a random variable."""

    def support(self) -> object: ...


_MOST_TABLES = 256
# The SciPy families that jaxrel has too, by SciPy's name and with SciPy's parameters.
_EQUIVALENTS: dict[str, Callable[..., Distribution]] = {
    "norm": lambda loc=0, scale=1: Normal(loc, scale),
    "lognorm": lambda s, loc=0, scale=1: LogNormal(mu=np.log(scale), sigma=s, loc=loc),
    "gumbel_r": lambda loc=0, scale=1: Gumbel(loc=loc, scale=scale),
    "gumbel_l": lambda loc=0, scale=1: GumbelMin(loc=loc, scale=scale),
    "weibull_min": lambda c, loc=0, scale=1: Weibull(shape=c, scale=scale, loc=loc),
    "expon": lambda loc=0, scale=1: Exponential(scale=scale, loc=loc),
    "gamma": lambda a, loc=0, scale=1: Gamma(shape=a, scale=scale, loc=loc),
    "uniform": lambda loc=0, scale=1: Uniform(loc, loc + scale),
    "beta": lambda a, b, loc=0, scale=1: Beta(a=a, b=b, lower=loc, upper=loc + scale),
    "triang": lambda c, loc=0, scale=1: Triangular(loc, loc + c * scale, loc + scale),
    "rayleigh": lambda loc=0, scale=1: Rayleigh(scale=scale, loc=loc),
    "genextreme": lambda c, loc=0, scale=1: GEV(-c, loc=loc, scale=scale),
    "truncnorm": lambda a, b, loc=0, scale=1: TruncatedNormal(
        loc=loc, scale=scale, lower=loc + a * scale, upper=loc + b * scale
    ),
}


class Tabulated(Distribution):
    """A SciPy distribution of any other family. Its ``loc`` and ``scale`` remain parameters."""

    _parameterisations = (Parameterisation(("loc", "scale", "row")),)  # the row of its table

    def __init__(self, frozen: Any) -> None:
        from scipy import stats

        from jaxrel.problems.structural.tabulation import tabulate

        self._name = f"scipy.stats.{frozen.dist.name}"
        family = frozen.dist
        if family.name == "vonmises":
            # Its quantiles cover one turn, but its density repeats for ever.
            family = stats.vonmises_line
        names = (family.shapes or "").replace(",", " ").split()
        given = dict(zip([*names, "loc", "scale"], frozen.args, strict=False)) | frozen.kwds
        shapes = {name: numbers(f"{self._name}'s {name}", given[name]) for name in names}
        shape = broadcast_shape({name: np.shape(value) for name, value in shapes.items()})
        columns = np.reshape(
            np.broadcast_arrays(np.zeros(shape), *shapes.values()), (len(names) + 1, -1)
        )
        distinct, rows = np.unique(columns.T, return_inverse=True, axis=0)
        if len(distinct) > _MOST_TABLES:
            raise InputError(
                f"{self._name} has {len(distinct)} sets of shape parameters, and the limit is "
                f"{_MOST_TABLES}, as each needs a table. Its loc and scale may vary freely"
            )
        self._shapes = shapes
        self._table = tabulate(self._name, family, distinct[:, 1:])
        super().__init__(given.get("loc", 0), given.get("scale", 1), rows.reshape(shape))

    @property
    def _map(self) -> Callable[..., Array]:
        return self._table

    @property
    def parameters(self) -> dict[str, float | AnyArray]:
        return {name: value for name, value in super().parameters.items() if name != "row"}

    def replace(self, **parameters: ArrayLike) -> Self:
        changed = copy.copy(self)
        Variable.__init__(changed, **(self._given | parameters))
        return changed

    def __repr__(self) -> str:
        shown = (f"{name}={value}" for name, value in (self._shapes | self.parameters).items())
        return f"{self._name}({', '.join(shown)})"


def _as_method(method: Callable[[np.ndarray], np.ndarray]) -> Callable[..., np.ndarray]:
    """A method of x alone, as SciPy takes any further arguments to be shape parameters."""
    return lambda self, x: method(x)


def _freeze(variable: Any) -> ScipyDistribution:
    """One of SciPy's newer random variables, such as ``stats.Logistic()``, as a frozen distribution."""
    from scipy import stats

    if np.ndim(variable.median()):
        raise InputError(f"{variable} has arrays of parameters: use a frozen distribution for that")
    methods = {
        "_logpdf": variable.logpdf,
        "_cdf": variable.cdf,
        "_sf": variable.ccdf,
        "_ppf": variable.icdf,
        "_isf": variable.iccdf,
    }
    family = type("Family", (stats.rv_continuous,), {k: _as_method(f) for k, f in methods.items()})
    low, high = variable.support()
    return family(a=low, b=high, name=type(variable).__name__)()


def _is_random_variable(value: object) -> bool:
    return hasattr(value, "iccdf") and hasattr(value, "logpdf") and not isinstance(value, type)


def _is_discrete(value: object) -> bool:
    if not hasattr(value, "pmf") or isinstance(value, type):
        return False
    if _is_random_variable(value):
        # These all have both a pdf and a pmf, and their base classes are not public.
        return any(kind.__name__ == "DiscreteDistribution" for kind in type(value).__mro__)
    return not hasattr(getattr(value, "dist", value), "pdf")


def as_distribution(name: str, value: Any) -> Distribution | None:
    """A distribution of jaxrel's or of SciPy's as one of jaxrel's. None for anything else."""
    if isinstance(value, Distribution):
        return value
    if _is_discrete(value):
        family = getattr(getattr(value, "dist", value), "name", type(value).__name__)
        raise InputError(
            f"{name} must be continuous, and {family} is discrete. Give g a uniform "
            "variable instead, and look the value up there with jnp.searchsorted"
        )
    if hasattr(value, "freeze") and hasattr(value, "_histogram"):
        value = value.freeze()
    elif _is_random_variable(value):
        value = _freeze(value)
    if not (hasattr(value, "dist") and hasattr(value, "kwds")):
        return None
    if value.dist.name not in _EQUIVALENTS or not type(value.dist).__module__.startswith("scipy."):
        return Tabulated(value)
    named = {key: np.asarray(number) for key, number in value.kwds.items()}
    with np.errstate(all="ignore"):
        return _EQUIVALENTS[value.dist.name](*map(np.asarray, value.args), **named)
