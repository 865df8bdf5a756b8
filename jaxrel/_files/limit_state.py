"""The file of a limit state, and its table of variables."""

import math
import re
from typing import Annotated, Any

from pydantic import Field

from jaxrel._files import functions, schema
from jaxrel._files.schema import LIST, NUMBER, TABLE, TEXT, Function, Number
from jaxrel._files.source import Source
from jaxrel._files.table import loose, read_table
from jaxrel._files.text import at
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.problems.structural import distributions
from jaxrel.problems.structural.limit_state import LimitState

_ALIASES = {
    **dict.fromkeys(("standard deviation", "std dev", "stdev", "sd"), "std"),
    **dict.fromkeys(("coefficient of variation", "cv"), "cov"),
    **{"variable": "name", "dist": "distribution", "min": "lower", "max": "upper"},
    **{"minimum": "lower", "maximum": "upper", "lower bound": "lower", "upper bound": "upper"},
}


class _Variable(schema.Keys):
    distribution: str
    mean: float | None = None
    std: float | None = None
    cov: float | None = None
    lower: float | None = None
    upper: float | None = None
    mu: float | None = None
    sigma: float | None = None
    loc: float | None = None
    scale: float | None = None
    shape: float | None = None
    rate: float | None = None
    a: float | None = None
    b: float | None = None
    value: float | None = None


PARAMETERS = tuple(_Variable.model_fields)[1:]
_Entry = Annotated[
    Annotated[_Variable, TABLE] | Annotated[Number, NUMBER],
    schema.either('a number or { distribution = "normal", mean = 1, std = 0.1 }'),
]


class LimitStateKeys(schema.ModelKeys):
    g: Function
    variables: Annotated[
        Annotated[dict[str, _Entry], TABLE] | Annotated[str, TEXT],
        schema.either("a table of variables, or the path of one"),
    ]
    intervals: dict[str, Annotated[list[Number], Field(min_length=2, max_length=2)]] = Field(
        default_factory=dict
    )
    correlation: (
        Annotated[
            Annotated[dict[str, dict[str, Number]], TABLE] | Annotated[list[list[Number]], LIST],
            schema.either("a matrix, or pairs such as correlation.R.S = 0.3"),
        ]
        | None
    ) = None
    step: Number = 1e-6
    caveat: str = ""


def build(source: Source, keys: LimitStateKeys) -> LimitState:
    stated = (
        _from_table(source, keys.variables)
        if isinstance(keys.variables, str)
        else {name: (f"variables.{name}", _given(entry)) for name, entry in keys.variables.items()}
    )
    functions.check_names(
        variables=stated, intervals=keys.intervals, constants=keys.constants, formulas=keys.formulas
    )
    for name, (lower, upper) in keys.intervals.items():
        bounds = {"distribution": "interval", "lower": lower, "upper": upper}
        stated[name] = f"intervals.{name}", bounds
    variables, covs = {}, {}
    for name, (place, given) in stated.items():
        with at(place):
            variables[name] = _variable(**given)
        if "cov" in given and "std" not in given:
            covs[name] = given["cov"]
    if not any(isinstance(value, distributions.Distribution) for value in variables.values()):
        raise InputError("variables: at least one must be random")
    variables |= keys.constants
    scope = functions.Scope(source, variables, keys.formulas)
    g = scope.quantity("g", keys.g, "Failure is g <= 0, so write capacity - demand")
    correlation: Any = keys.correlation
    if isinstance(correlation, dict):
        correlation = {(a, b): value for a, row in correlation.items() for b, value in row.items()}
    labels = {"name": keys.name or source.path.stem, "source": keys.source, "caveat": keys.caveat}
    state = LimitState(g, variables, correlation, step=keys.step, **labels)
    vars(state)["_covs"] = covs
    return state


def stated_cov(state: LimitState, name: str) -> float | None:
    """The cov that a file gave for a variable. A sweep of its mean keeps that, and not the std."""
    return vars(state).get("_covs", {}).get(name)


def _given(entry: _Variable | float) -> dict[str, Any]:
    if isinstance(entry, _Variable):
        return entry.model_dump(exclude_none=True)
    return {"distribution": "constant", "value": entry}


def _from_table(source: Source, name: str) -> dict[str, tuple[str, dict[str, Any]]]:
    path, texts, stated = source.beside(name), ("name", "distribution"), {}
    with at(path):
        words = re.findall(r"\w+", source.content)
        table = read_table(path, [*texts, *PARAMETERS], texts, _ALIASES, words)
        for name, row in table.named_rows("variable"):
            with at(f"row {row.line}"):
                functions.check_names(name=[name])
                given = {"distribution": table.text(row, "distribution")}
                if not given["distribution"]:
                    raise InputError("no distribution is given. Delete a row of units or totals")
                stated[name] = f"{path}: row {row.line}", given | table.numbers(row, *texts)
    return stated


def std_from(cov: Any, mean: Any) -> Any:
    # A larger one is nearly always a percentage without its sign.
    complaint = "cov must be above 0 and below 2, not {}. Write 10% as 0.1, or give std"
    distributions.require((cov > 0) & (cov < 2), complaint, cov)
    distributions.require(mean != 0, "a cov needs a mean other than 0: give std")
    return cov * abs(mean)


def _variable(distribution: str, **given: float) -> Any:
    spelt = {"deterministic": "constant"}.get(loose(distribution), distribution.replace(" ", "-"))
    kind = checks.choose("distribution", spelt[:60], [*distributions.KINDS, "constant"])
    if kind == "constant":
        values = {key: value for key, value in given.items() if value or key not in ("std", "cov")}
        if list(values) not in (["value"], ["mean"]):
            raise InputError(f"a constant takes a value, not {' and '.join(values) or 'nothing'}")
        return checks.real_number("value", *values.values())
    if "cov" in given:
        if "mean" not in given:
            raise InputError("a cov needs a mean")
        std = std_from(given.pop("cov"), given["mean"])
        # Tables often list both, the cov rounded.
        if not math.isclose(given.setdefault("std", std), std, rel_tol=0.05):
            raise InputError(f"std is {given['std']:g}, but cov makes it {std:g}: give only one")
    if kind == "exponential" and given.keys() == {"mean", "std"} and given["mean"] == given["std"]:
        del given["std"]
    return distributions.by_name(kind, **given)
