"""The families of distributions that have a name."""

import math
from typing import Any

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import default_config
from jaxrel.kernels.structural import marginals
from jaxrel.problems.structural.variable import Distribution, Form, Interval, Variable, require

_FROM_ZERO, _UNIT = (("loc", 0.0),), (("lower", 0.0), ("upper", 1.0))
_UNBOUNDED, _STANDARD = (("lower", -math.inf), ("upper", math.inf)), (("loc", 0.0), ("scale", 1.0))


class Normal(Distribution):
    """``Normal(mean, std)``."""

    _transform = marginals.normal
    _forms = (Form(("mean", "std")), Form(("loc", "scale")))


class LogNormal(Distribution):
    """``LogNormal(mean, std)`` of the variable itself, or ``(mu=, sigma=)`` of its logarithm.

    ``loc=`` moves the lower end from 0, here and in `Weibull`, `Exponential` and `Gamma`.
    """

    _transform = marginals.lognormal
    _forms = (
        Form(("mean", "std", "loc"), marginals.lognormal_from_moments, _FROM_ZERO),
        Form(("mu", "sigma", "loc"), defaults=_FROM_ZERO),
    )


class Gumbel(Distribution):
    """``Gumbel(mean, std)`` or ``(loc=, scale=)``: the type I distribution of largest values."""

    _transform = marginals.gumbel
    _forms = (Form(("mean", "std"), marginals.gumbel_from_moments), Form(("loc", "scale")))


class GumbelMin(Distribution):
    """``GumbelMin(mean, std)`` or ``(loc=, scale=)``: the same for smallest values."""

    _transform = marginals.gumbel_min
    _forms = (Form(("mean", "std"), marginals.gumbel_min_from_moments), Form(("loc", "scale")))


class Weibull(Distribution):
    """``Weibull(mean, std)`` or ``(shape=, scale=)``, of smallest values."""

    _transform = marginals.weibull
    _forms = (
        Form(("mean", "std", "loc"), marginals.weibull_from_moments, _FROM_ZERO),
        Form(("shape", "scale", "loc"), defaults=_FROM_ZERO),
    )


class Exponential(Distribution):
    """``Exponential(mean)``, ``(rate=)`` or ``(scale=)``."""

    _transform = marginals.exponential
    _forms = (
        Form(("mean", "loc"), marginals.exponential_from_mean, _FROM_ZERO),
        Form(("rate", "loc"), marginals.exponential_from_rate, _FROM_ZERO),
        Form(("scale", "loc"), defaults=_FROM_ZERO),
    )

    def __init__(self, *mean: Any, **named: Any) -> None:
        if len(mean) > 1 or "std" in named:
            raise InputError("Exponential takes no std, which equals its mean less its loc")
        super().__init__(*mean, **named)


class Gamma(Distribution):
    """``Gamma(mean, std)`` or ``(shape=, scale=)``."""

    _transform = marginals.gamma
    _forms = (
        Form(("mean", "std", "loc"), marginals.gamma_from_moments, _FROM_ZERO),
        Form(("shape", "scale", "loc"), defaults=_FROM_ZERO),
    )


class Uniform(Distribution):
    """``Uniform(lower, upper)`` or ``(mean=, std=)``."""

    _transform = marginals.uniform
    _forms = (
        Form(("lower", "upper")),
        Form(("mean", "std"), marginals.uniform_from_moments),
        Form(("lower", "upper")),
    )

    @classmethod
    def _ways(cls) -> str:
        return "lower and upper, or mean and std"


class Beta(Distribution):
    """``Beta(mean, std)`` or ``(a=, b=)``, between ``lower=0`` and ``upper=1``."""

    _transform = marginals.beta
    _forms = (
        Form(("mean", "std", "lower", "upper"), marginals.beta_from_moments, _UNIT),
        Form(("a", "b", "lower", "upper"), defaults=_UNIT),
    )

    def _rules(self, p: dict[str, Any]) -> list[tuple[Any, ...]]:
        if "std" not in p:
            return super()._rules(p)
        most = abs((p["mean"] - p["lower"]) * (p["upper"] - p["mean"])) ** 0.5
        rule = (p["std"] < most, "std must be below {} for this mean, not {}", most, p["std"])
        return [*super()._rules(p), rule]


class TruncatedNormal(Distribution):
    """A normal distribution cut at ``lower=``, ``upper=`` or both.

    ``mean`` and ``std`` are those of the variable after the cut. ``loc=`` and ``scale=`` are
    those of the normal distribution before it.
    """

    _transform = marginals.truncated_normal
    _open_ended = True
    _forms = (
        Form(
            ("mean", "std", "lower", "upper"), marginals.truncated_normal_from_moments, _UNBOUNDED
        ),
        Form(("loc", "scale", "lower", "upper"), defaults=_UNBOUNDED),
    )

    @default_config()
    def __init__(self, *values: Any, **named: Any) -> None:
        super().__init__(*values, **named)
        if "std" in self._given:
            complaint = (
                "TruncatedNormal: no normal distribution cut at these bounds has mean {} and "
                "std {}. For the parameters before the cut, use loc= and scale="
            )
            median = self.from_normal(0.0)
            require(median == median, complaint, *self._values[:2])


class Triangular(Distribution):
    """``Triangular(lower, mode, upper)``."""

    _transform = marginals.triangular
    _forms = (Form(("lower", "mode", "upper")),)


class Rayleigh(Distribution):
    """``Rayleigh(mean)`` or ``(scale=)``. ``loc=`` moves the lower end from 0."""

    _transform = marginals.rayleigh
    _forms = (
        Form(("mean", "loc"), marginals.rayleigh_from_mean, _FROM_ZERO),
        Form(("scale", "loc"), defaults=_FROM_ZERO),
    )

    def __init__(self, *mean: Any, **named: Any) -> None:
        if len(mean) > 1 or "std" in named:
            raise InputError("Rayleigh takes no std, which follows from its mean and its loc")
        super().__init__(*mean, **named)


class Student(Distribution):
    """Student's t: ``Student(df, mean, std)``, or ``(df, loc=0, scale=1)`` with those by name."""

    _transform = marginals.student
    _forms = (
        Form(("df", "mean", "std"), marginals.student_from_moments),
        Form(("df", "loc", "scale"), defaults=_STANDARD),
    )

    def _rules(self, p: dict[str, Any]) -> list[tuple[Any, ...]]:
        rule = (p["df"] > 2, "it has a std only if df is above 2, not {}: give scale", p["df"])
        return super()._rules(p) + [rule] * ("std" in p)


class GEV(Distribution):
    """The generalised extreme value distribution: ``GEV(xi, mean, std)`` or ``(xi, loc=, scale=)``.

    A positive ξ gives a heavy upper tail, 0 gives `Gumbel`, and a negative one an upper end.
    SciPy's ``genextreme`` has the opposite sign: its c is -ξ.
    """

    _transform = marginals.extreme_value
    _forms = (
        Form(("xi", "mean", "std"), marginals.extreme_value_from_moments),
        Form(("xi", "loc", "scale")),
    )

    def _rules(self, p: dict[str, Any]) -> list[tuple[Any, ...]]:
        rule = (p["xi"] < 0.5, "it has a std only if xi is below 0.5, not {}: give scale", p["xi"])
        return super()._rules(p) + [rule] * ("std" in p)


KINDS: dict[str, type[Variable]] = {
    "normal": Normal,
    "lognormal": LogNormal,
    "gumbel": Gumbel,
    "gumbel-min": GumbelMin,
    "weibull": Weibull,
    "exponential": Exponential,
    "gamma": Gamma,
    "uniform": Uniform,
    "beta": Beta,
    "truncated-normal": TruncatedNormal,
    "triangular": Triangular,
    "rayleigh": Rayleigh,
    "student": Student,
    "gev": GEV,
    "interval": Interval,
}


def by_name(distribution: str, **parameters: Any) -> Variable:
    return KINDS[checks.choose("distribution", distribution, KINDS)](**parameters)
