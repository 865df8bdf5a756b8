"""The named families of distributions.

To add a family:

1. In kernels/structural/marginals.py, write its transform ``family(z, *native)``. If it can be
   stated by its moments, write ``family_from_moments(mean, std, ...)``, which returns the native
   parameters.
2. Here, subclass `Distribution`, whose docstring explains the two attributes to set. `Gumbel` is
   the plainest example, `Weibull` has a default, and `Student` has a rule of its own.
3. Enter it in `KINDS`, which gives it a name in model files, and export it in jaxrel/__init__.pyi.
4. If SciPy has the family, map SciPy's parameters to it in ``_EQUIVALENTS`` in frozen.py, and add a
   case to ``FROZEN`` in tests/problems/test_distributions.py, which checks both tails.
5. List it in docs/api.md, and in the table of variables in docs/variables.md. Other spellings of its
   name that a table may use go in jaxrel/_files/tables/vocabulary.json.
"""

import math
from collections.abc import Mapping

from numpy.typing import ArrayLike

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import default_config
from jaxrel.kernels.structural import marginals
from jaxrel.kernels.types import AnyArray
from jaxrel.problems.structural.variable import (
    Distribution,
    Interval,
    Parameterisation,
    Rule,
    Variable,
    numbers,
    require,
)

# The defaults that several families share.
_FROM_ZERO = (("loc", 0.0),)
_UNIT = (("lower", 0.0), ("upper", 1.0))
_UNBOUNDED = (("lower", -math.inf), ("upper", math.inf))
_STANDARD = (("loc", 0.0), ("scale", 1.0))


class Normal(Distribution):
    """``Normal(mean, std)``."""

    _transform = marginals.normal
    _parameterisations = (Parameterisation(("mean", "std")), Parameterisation(("loc", "scale")))


class LogNormal(Distribution):
    """``LogNormal(mean, std)`` of the variable itself, or ``(mu=, sigma=)`` of its logarithm.

    ``loc=`` moves the lower end from 0, here and in `Weibull`, `Exponential` and `Gamma`.
    """

    _transform = marginals.lognormal
    _parameterisations = (
        Parameterisation(("mean", "std", "loc"), marginals.lognormal_from_moments, _FROM_ZERO),
        Parameterisation(("mu", "sigma", "loc"), defaults=_FROM_ZERO),
    )


class Gumbel(Distribution):
    """``Gumbel(mean, std)`` or ``(loc=, scale=)``: the type I distribution of largest values."""

    _transform = marginals.gumbel
    _parameterisations = (
        Parameterisation(("mean", "std"), marginals.gumbel_from_moments),
        Parameterisation(("loc", "scale")),
    )


class GumbelMin(Distribution):
    """``GumbelMin(mean, std)`` or ``(loc=, scale=)``: the same for smallest values."""

    _transform = marginals.gumbel_min
    _parameterisations = (
        Parameterisation(("mean", "std"), marginals.gumbel_min_from_moments),
        Parameterisation(("loc", "scale")),
    )


class Weibull(Distribution):
    """``Weibull(mean, std)`` or ``(shape=, scale=)``, of smallest values."""

    _transform = marginals.weibull
    _parameterisations = (
        Parameterisation(("mean", "std", "loc"), marginals.weibull_from_moments, _FROM_ZERO),
        Parameterisation(("shape", "scale", "loc"), defaults=_FROM_ZERO),
    )


class Exponential(Distribution):
    """``Exponential(mean)``, ``(rate=)`` or ``(scale=)``."""

    _transform = marginals.exponential
    _parameterisations = (
        Parameterisation(("mean", "loc"), marginals.exponential_from_mean, _FROM_ZERO),
        Parameterisation(("rate", "loc"), marginals.exponential_from_rate, _FROM_ZERO),
        Parameterisation(("scale", "loc"), defaults=_FROM_ZERO),
    )

    def __init__(self, *mean: ArrayLike, **named: ArrayLike) -> None:
        if "cov" in named and named.keys() <= {"mean", "cov"}:
            cov = numbers("Exponential's cov", named.pop("cov"))
            checks.refuse_traced("Exponential's cov", cov)
            require(cov == 1, "Exponential: its cov is always 1, not {}", cov)
        if len(mean) > 1 or "std" in named:
            raise InputError("Exponential takes no std, which equals its mean less its loc")
        super().__init__(*mean, **named)


class Gamma(Distribution):
    """``Gamma(mean, std)`` or ``(shape=, scale=)``."""

    _transform = marginals.gamma
    _parameterisations = (
        Parameterisation(("mean", "std", "loc"), marginals.gamma_from_moments, _FROM_ZERO),
        Parameterisation(("shape", "scale", "loc"), defaults=_FROM_ZERO),
    )


class Uniform(Distribution):
    """``Uniform(lower, upper)`` or ``(mean=, std=)``."""

    _transform = marginals.uniform
    _parameterisations = (
        Parameterisation(("lower", "upper")),
        Parameterisation(("mean", "std"), marginals.uniform_from_moments),
        Parameterisation(
            ("lower", "upper")
        ),  # again, as the last entry names the native parameters
    )


class Beta(Distribution):
    """``Beta(mean, std)`` or ``(a=, b=)``, between ``lower=0`` and ``upper=1``."""

    _transform = marginals.beta
    _parameterisations = (
        Parameterisation(("mean", "std", "lower", "upper"), marginals.beta_from_moments, _UNIT),
        Parameterisation(("a", "b", "lower", "upper"), defaults=_UNIT),
    )

    def _rules(self, p: Mapping[str, AnyArray]) -> list[Rule]:
        rules = super()._rules(p)
        if "std" in p:
            most = abs((p["mean"] - p["lower"]) * (p["upper"] - p["mean"])) ** 0.5
            complaint = "std must be below {} for this mean, not {}"
            rules.append(Rule(p["std"] < most, complaint, (most, p["std"])))
        return rules


class TruncatedNormal(Distribution):
    """A normal distribution cut at ``lower=``, ``upper=`` or both.

    ``mean`` and ``std`` are those of the variable after the cut. ``loc=`` and ``scale=`` are
    those of the normal distribution before it.
    """

    _transform = marginals.truncated_normal
    _open_ended = True
    _parameterisations = (
        Parameterisation(
            ("mean", "std", "lower", "upper"), marginals.truncated_normal_from_moments, _UNBOUNDED
        ),
        Parameterisation(("loc", "scale", "lower", "upper"), defaults=_UNBOUNDED),
    )

    @default_config()
    def __init__(self, *values: ArrayLike, **named: ArrayLike) -> None:
        super().__init__(*values, **named)
        if "std" in self._given_moments:
            complaint = (
                "TruncatedNormal: no normal distribution cut at these bounds has mean {} and "
                "std {}. For the parameters before the cut, use loc= and scale="
            )
            median = self.from_normal(0.0)  # NaN if the moments cannot be fitted
            require(median == median, complaint, self.mean, self.std)


class Triangular(Distribution):
    """``Triangular(lower, mode, upper)``."""

    _transform = marginals.triangular
    _parameterisations = (Parameterisation(("lower", "mode", "upper")),)


class Rayleigh(Distribution):
    """``Rayleigh(mean)`` or ``(scale=)``. ``loc=`` moves the lower end from 0."""

    _transform = marginals.rayleigh
    _parameterisations = (
        Parameterisation(("mean", "loc"), marginals.rayleigh_from_mean, _FROM_ZERO),
        Parameterisation(("scale", "loc"), defaults=_FROM_ZERO),
    )

    def __init__(self, *mean: ArrayLike, **named: ArrayLike) -> None:
        if len(mean) > 1 or named.keys() & {"std", "cov"}:
            raise InputError("Rayleigh takes no std or cov, which follow from its mean and its loc")
        super().__init__(*mean, **named)


class Student(Distribution):
    """Student's t: ``Student(df, mean, std)``, or ``(df, loc=0, scale=1)`` with those by name."""

    _transform = marginals.student
    _parameterisations = (
        Parameterisation(("df", "mean", "std"), marginals.student_from_moments),
        Parameterisation(("df", "loc", "scale"), defaults=_STANDARD),
    )

    def _rules(self, p: Mapping[str, AnyArray]) -> list[Rule]:
        rules = super()._rules(p)
        if "std" in p:
            complaint = "it has a std only if df is above 2, not {}: give scale"
            rules.append(Rule(p["df"] > 2, complaint, (p["df"],)))
        return rules


class GEV(Distribution):
    """The generalised extreme value distribution: ``GEV(xi, mean, std)`` or ``(xi, loc=, scale=)``.

    A positive ξ gives a heavy upper tail, 0 gives `Gumbel`, and a negative one an upper end.
    SciPy's ``genextreme`` has the opposite sign: its c is -ξ.
    """

    _transform = marginals.extreme_value
    _parameterisations = (
        Parameterisation(("xi", "mean", "std"), marginals.extreme_value_from_moments),
        Parameterisation(("xi", "loc", "scale")),
    )

    def _rules(self, p: Mapping[str, AnyArray]) -> list[Rule]:
        rules = super()._rules(p)
        if "std" in p:
            complaint = "it has a std only if xi is below 0.5, not {}: give scale"
            rules.append(Rule(p["xi"] < 0.5, complaint, (p["xi"],)))
        return rules


# Each kind of variable, by the name that model files and the catalogue use for it.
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


def by_name(distribution: str, **parameters: ArrayLike) -> Variable:
    return KINDS[checks.choose("distribution", distribution, KINDS)](**parameters)
