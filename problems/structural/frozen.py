"""Frozen ``scipy.stats`` distributions as variables."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrel.kernels.checks import InputError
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
    Form,
    Variable,
    broadcast_shape,
    numbers,
)

_MOST_TABLES = 256
_OWN: dict[str, Callable[..., Distribution]] = {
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

    _forms = (Form(("loc", "scale", "row")),)

    def __init__(self, frozen: Any) -> None:
        from scipy import stats

        from jaxrel.problems.structural.tabulation import tabulated

        family, self._name = frozen.dist, f"scipy.stats.{frozen.dist.name}"
        if (
            family.name == "vonmises"
        ):  # its quantiles are those of one turn, but its density repeats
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
        self._shapes, self._table = shapes, tabulated(self._name, family, distinct[:, 1:])
        super().__init__(given.get("loc", 0), given.get("scale", 1), rows.reshape(shape))

    @property
    def _map(self) -> Any:
        return self._table

    @property
    def parameters(self) -> dict[str, Any]:
        return {name: value for name, value in super().parameters.items() if name != "row"}

    def replace(self, **parameters: Any) -> Any:
        changed = copy.copy(self)
        Variable.__init__(changed, **(self._given | parameters))
        return changed

    def __repr__(self) -> str:
        shown = (f"{name}={value}" for name, value in (self._shapes | self.parameters).items())
        return f"{self._name}({', '.join(shown)})"


def _of_one_value(method: Callable[[np.ndarray], np.ndarray]) -> Callable[..., np.ndarray]:
    """SciPy would take a method's further arguments for shape parameters."""
    return lambda self, x: method(x)


def _frozen(variable: Any) -> Any:
    """One of SciPy's newer random variables, such as ``stats.Logistic()``, in the older form."""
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
    family = type(
        "Family", (stats.rv_continuous,), {k: _of_one_value(f) for k, f in methods.items()}
    )
    low, high = variable.support()
    return family(a=low, b=high, name=type(variable).__name__)()


def _is_newer(value: object) -> bool:
    return hasattr(value, "iccdf") and hasattr(value, "logpdf") and not isinstance(value, type)


def _is_discrete(value: Any) -> bool:
    if not hasattr(value, "pmf") or isinstance(value, type):
        return False
    if _is_newer(value):  # each has both a density and a mass function, and no public base class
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
    elif _is_newer(value):
        value = _frozen(value)
    if not (hasattr(value, "dist") and hasattr(value, "kwds")):
        return None
    if value.dist.name not in _OWN or not type(value.dist).__module__.startswith("scipy."):
        return Tabulated(value)
    named = {key: np.asarray(number) for key, number in value.kwds.items()}
    with np.errstate(all="ignore"):
        return _OWN[value.dist.name](*map(np.asarray, value.args), **named)
