"""The file of an optimisation problem."""

import dataclasses
import math
from typing import Annotated, Any

import jax.numpy as jnp
import pydantic
from pydantic import Field

from jaxrel._files.models import functions, schema
from jaxrel._files.models.schema import LIST, TABLE, Function, Number
from jaxrel._files.models.source import Source
from jaxrel._files.text import at
from jaxrel.kernels.checks import InputError
from jaxrel.problems.formula import Formula
from jaxrel.problems.problem import Problem
from jaxrel.problems.returned import real_values


class _Bounds(schema.Keys):
    lower: Number
    upper: Number
    integer: bool = False
    choices: Annotated[list[Number], Field(min_length=1)] | None = None

    @pydantic.model_validator(mode="before")
    @classmethod
    def _spanning_the_choices(cls, given: Any, info: pydantic.ValidationInfo) -> Any:
        values = given.get("choices") if isinstance(given, dict) else None
        if values is None:
            return given
        values = (
            [schema.worked_out(v, info) for v in values] if isinstance(values, list) else values
        )
        # Choices that are not numbers are refused by their own field.
        numbers = (
            [v for v in values if type(v) in (int, float) and abs(v) < math.inf]
            if isinstance(values, list)
            else []
        )
        return {"lower": min(numbers, default=0), "upper": max(numbers, default=0)} | given


class ProblemKeys(schema.ModelKeys):
    objective: Function
    maximize: bool = False
    variables: Annotated[dict[str, _Bounds], Field(min_length=1)]
    constraints: Annotated[
        Annotated[list[Function], LIST] | Annotated[dict[str, Function], TABLE],
        schema.either("a list or a table of comparisons"),
    ] = Field(default_factory=list)
    equality_tolerance: Number = 1e-4
    best_known: Number | None = None
    constraints_first: bool = False


@dataclasses.dataclass(frozen=True)
class _OfPoint:
    """A program as a function of one point. It gives one number, or one for each sign."""

    program: functions.Calculation
    names: tuple[str, ...]
    constants: tuple[tuple[str, float], ...]
    signs: tuple[int, ...] = ()

    def __call__(self, x: Any) -> Any:
        point = dict(zip(self.names, jnp.unstack(1.0 * jnp.asarray(x)), strict=True))
        results = self.program.all(point | dict(self.constants))
        if not self.signs:
            return results[0]
        if any(real_values("a constraint", r, margin=True).size != 1 for r in results):
            raise InputError(
                "a constraint's function must return one number, at most 0 if it holds"
            )
        return jnp.stack([s * jnp.reshape(r, ()) for s, r in zip(self.signs, results, strict=True)])


def build(source: Source, keys: ProblemKeys) -> Problem:
    variables = keys.variables
    functions.check_names(variables=variables, constants=keys.constants, formulas=keys.formulas)
    for name, variable in variables.items():
        with at(f"variables.{name}"):
            _check_bounds(variable)
    scope = functions.Scope(source, [*variables, *keys.constants], keys.formulas)
    fixed = tuple(variables), tuple(keys.constants.items())
    objective = scope.quantity("objective", keys.objective, "It belongs in constraints")
    limits, equalities = _constraints(scope, keys.constraints)

    def joined(rows: list[tuple[str, functions.Part, int]]) -> _OfPoint | None:
        program = scope.program([part for _, part, _ in rows])
        return _OfPoint(program, *fixed, tuple(sign for *_, sign in rows)) if rows else None

    return Problem(
        _OfPoint(objective, *fixed),
        [variable.lower for variable in variables.values()],
        [variable.upper for variable in variables.values()],
        joined(limits),
        [variable.integer for variable in variables.values()],
        keys.maximize,
        equalities=joined(equalities),
        equality_tolerance=keys.equality_tolerance,
        name=keys.name or source.path.stem,
        variable_names=list(variables),
        constraint_names=[name for name, *_ in limits + equalities] or None,
        best_known=keys.best_known,
        constraints_first=keys.constraints_first,
        source=keys.source,
        choices={name: v.choices for name, v in variables.items() if v.choices},
    )


def constants_of(problem: Problem) -> dict[str, float]:
    if not isinstance(problem.objective, _OfPoint):
        raise InputError(
            "--sweep needs a TOML file with an objective, and cannot go with --shift. For a "
            "system, `jaxrel system` takes several budgets"
        )
    return dict(problem.objective.constants)


def with_constants(problem: Problem, changes: dict[str, Any], lower: Any, upper: Any) -> Problem:
    """The problem with other constants and bounds, which may be traced."""
    constants = tuple((constants_of(problem) | changes).items())
    changed: dict[str, Any] = {
        role: dataclasses.replace(function, constants=constants)
        for role in ("objective", "constraints", "equalities")
        if isinstance(function := getattr(problem, role), _OfPoint)
    }
    return dataclasses.replace(problem, **changed, lower=lower, upper=upper, best_known=None)


def _check_bounds(variable: _Bounds) -> None:
    lower, upper = variable.lower, variable.upper
    if lower > upper:
        raise InputError(f"lower must be at most upper, not {lower:g} and {upper:g}")
    if variable.integer and math.ceil(lower) > upper:
        raise InputError(f"there is no integer between {lower:g} and {upper:g}")


def _constraints(scope: functions.Scope, stated: Any) -> tuple[list[Any], list[Any]]:
    """The inequalities and the equalities, each as its name, its excess and that one's sign."""
    if isinstance(stated, dict):
        entries = [(f"constraints.{name}", name, rule) for name, rule in stated.items()]
    else:
        entries = [
            (
                f"constraints, entry {place}",
                " ".join(getattr(rule, "python", rule).split())[:60],
                rule,
            )
            for place, rule in enumerate(stated, 1)
        ]
    limits, equalities = [], []
    for key, name, rule in entries:
        part, kind = scope.part(key, rule), "le"
        if isinstance(part, Formula):
            kind, part = part.sides() or ("", part)
        if kind not in ("le", "ge", "eq"):
            found = {"lt": "<", "gt": ">", "ne": "!="}.get(kind, "no comparison")
            raise InputError(f"{key}: expected <=, >= or == but found {found}")
        if kind == "eq":
            equalities.append((name, part, 1))
        else:
            limits.append((name, part, 1 if kind == "le" else -1))
    return limits, equalities
