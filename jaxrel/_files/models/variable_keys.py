"""The keys that state a random variable, and the variable that they give."""

import math
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxrel._files.models import schema
from jaxrel._files.models.schema import Real
from jaxrel._files.tables.vocabulary import distribution_name
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.problems.structural import distributions
from jaxrel.problems.structural.composed import Maximum, Truncated, Vector
from jaxrel.problems.structural.fractiles import as_fractile
from jaxrel.problems.structural.variable import Distribution, Variable, cov_rules, require


class VariableKeys(schema.Keys):
    distribution: str
    mean: Real | None = None
    std: Real | None = None
    cov: Real | None = None
    lower: Real | None = None
    upper: Real | None = None
    mu: Real | None = None
    sigma: Real | None = None
    loc: Real | None = None
    scale: Real | None = None
    shape: Real | None = None
    rate: Real | None = None
    a: Real | None = None
    b: Real | None = None
    value: Real | None = None
    mode: Real | None = None
    xi: Real | None = None
    df: Real | None = None
    truncate_lower: Real | None = None
    truncate_upper: Real | None = None
    periods: Real | None = None
    size: Real | None = None
    fractile: Real | None = None


MOST_VARIABLES = 10**6
MOST_CORRELATED = 10_000  # their matrix takes 800 MB
PARAMETERS = tuple(k for k in VariableKeys.model_fields if k not in ("distribution", "fractile"))


_Numbers = TypeVar("_Numbers", float, np.ndarray)


class StatedVariable(NamedTuple):
    """A variable or a constant, with the parameters by which the file gave it."""

    variable: Variable | float
    parameters: dict[str, float]
    fractile: float | None = None


def with_fractile(stated: StatedVariable, fractile: float | None) -> StatedVariable:
    """With the probability below its characteristic value, if one is given."""
    if fractile is None:
        return stated
    if not isinstance(stated.variable, Distribution | Vector):
        raise InputError("only a random variable has a fractile")
    return stated._replace(fractile=as_fractile("fractile", fractile))


def std_from_cov(cov: _Numbers, mean: _Numbers) -> _Numbers:
    for rule in cov_rules(cov, mean):
        require(rule.holds, rule.complaint, *rule.values)
    return cov * abs(mean)


def build_variable(distribution: str, **given: float) -> Variable | float:
    spelt = distribution_name(distribution)
    kind = checks.choose("distribution", spelt[:60], [*distributions.KINDS, "constant"])
    if kind == "constant":
        values = {key: value for key, value in given.items() if value or key not in ("std", "cov")}
        if list(values) not in (["value"], ["mean"]):
            raise InputError(f"a constant takes a value, not {' and '.join(values) or 'nothing'}")
        return checks.real_number("value", *values.values())
    if kind == "normal" and given.keys() >= {"mu", "sigma"} and not given.keys() & {"mean", "std"}:
        given |= {"mean": given.pop("mu"), "std": given.pop("sigma")}
    if "cov" in given:
        if "mean" not in given:
            raise InputError("a cov needs a mean")
        std = std_from_cov(given.pop("cov"), given["mean"])
        # Tables often list both, the cov rounded.
        if "std" not in given:
            given["std"] = std
        elif not math.isclose(given["std"], std, rel_tol=0.05):
            raise InputError(f"std is {given['std']:g}, but cov makes it {std:g}: give only one")
    if kind == "exponential" and given.keys() == {"mean", "std"} and given["mean"] == given["std"]:
        del given["std"]
    ends = {
        end: given.pop(f"truncate_{end}")
        for end in ("lower", "upper")
        if f"truncate_{end}" in given
    }
    periods, size = given.pop("periods", None), given.pop("size", None)
    # It may be an interval, which each of these wrappers refuses with its own message.
    variable: Any = distributions.by_name(kind, **given)
    if ends:
        variable = Truncated(variable, **ends)
    if periods is not None:
        variable = Maximum(variable, periods)
    if size is not None:
        variable = Vector(variable, checks.whole_number("size", size, 1, MOST_VARIABLES))
    return variable
