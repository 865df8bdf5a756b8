"""The file of an optimisation problem."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, NamedTuple, TypedDict, Unpack

import jax.numpy as jnp
import pydantic
from jax import Array
from pydantic import Field

from jaxrel._files.messages import at, quote
from jaxrel._files.models import functions, schema
from jaxrel._files.models.schema import LIST, TABLE, Function, Number
from jaxrel._files.models.source import Source
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.problems.formula_evaluation import Formula, Value
from jaxrel.problems.problem import Problem
from jaxrel.problems.returned import real_values


class VariableBounds(schema.Keys):
    lower: Number
    upper: Number
    integer: bool = False
    choices: Annotated[list[Number], Field(min_length=1)] | None = None

    @pydantic.model_validator(mode="before")
    @classmethod
    def _default_to_range_of_choices(cls, given: object, info: pydantic.ValidationInfo) -> object:
        if not isinstance(given, dict) or given.get("choices") is None:
            return given
        # Choices that are not a list of numbers are refused later, by their own field.
        choices = given["choices"] if isinstance(given["choices"], list) else []
        values = [schema.fold_formula(choice, info) for choice in choices]
        numbers = [
            value
            for value in values
            if isinstance(value, int | float)
            and not isinstance(value, bool)
            and abs(value) < math.inf
        ]
        return {"lower": min(numbers, default=0), "upper": max(numbers, default=0)} | given


Constraints = Annotated[
    Annotated[list[Function], LIST] | Annotated[dict[str, Function], TABLE],
    schema.either("a list or a table of comparisons"),
]


class ProblemKeys(schema.ModelKeys):
    objective: Function | None = None
    objectives: Annotated[dict[str, Function], Field(min_length=2)] | None = None
    maximize: bool | list[str] = False
    reference_point: dict[str, Number] | None = None
    variables: Annotated[dict[str, VariableBounds], Field(min_length=1)]
    constraints: Constraints = Field(default_factory=list)
    equality_tolerance: Number = 1e-4
    best_known: Number | None = None
    constraints_first: bool = False

    @pydantic.model_validator(mode="before")
    @classmethod
    def _check_objectives(cls, given: object) -> object:
        """These come before other faults, as a missing key or a wrong type of one branch would."""
        keys = (
            {cls.known_key(key): value for key, value in given.items()}
            if isinstance(given, dict)
            else {}
        )
        if "objective" in keys and "objectives" in keys:
            raise InputError("give objective or a table of objectives, not both")
        if "objectives" not in keys:
            if "objective" not in keys:
                raise InputError("the key objective is missing")
            if isinstance(keys["objective"], list):
                raise InputError(
                    "objective: for several, write a table [objectives] that names each"
                )
            if "reference_point" in keys:
                raise InputError("reference_point is for a table of several objectives")
        sense, names = keys.get("maximize", False), keys.get("objectives")
        is_named = isinstance(sense, list) and all(isinstance(name, str) for name in sense)
        if not (isinstance(sense, bool) or (names is not None and is_named)):
            wanted = "true or false" if names is None else "true, false or a list of objectives"
            raise InputError(f"maximize: expected {wanted} but found {quote(sense)}")
        return given


class _Constraint(NamedTuple):
    """It holds where ``sign`` · ``expression`` is at most 0, or for an equality is 0."""

    name: str
    expression: functions.Expression
    sign: int


# Stored studies know a problem by the name and the fields of this class, so those must stay.
@dataclasses.dataclass(frozen=True)
class _OfPoint:
    """A calculation as a function of a point x: an objective, or several functions if it has ``signs``."""

    program: functions.Calculation
    names: tuple[str, ...]
    constants: tuple[tuple[str, Value], ...]
    signs: tuple[int, ...] = ()

    def __call__(self, x: Array) -> Value:
        point = dict(zip(self.names, jnp.unstack(1.0 * jnp.asarray(x)), strict=True))
        results = self.program.evaluate_all(point | dict(self.constants))
        if not self.signs:
            return results[0]
        if any(real_values("a constraint", r, margin=True).size != 1 for r in results):
            raise InputError(
                "a function must return one number. A constraint's is at most 0 if it holds"
            )
        return jnp.stack([s * jnp.reshape(r, ()) for s, r in zip(self.signs, results, strict=True)])


def build(source: Source, keys: ProblemKeys) -> Problem:
    variables = keys.variables
    functions.check_names(variables=variables, constants=keys.constants, formulas=keys.formulas)
    for name, variable in variables.items():
        with at(f"variables.{name}"):
            check_bounds(variable)
    scope = functions.Scope(source, [*variables, *keys.constants], keys.formulas)
    options = _Options(maximize=keys.maximize is True)
    stated = {"objective": keys.objective} if keys.objective is not None else {}
    if keys.objectives is not None:
        stated = {f"objectives.{name}": function for name, function in keys.objectives.items()}
        options = _options_of_several(list(keys.objectives), keys)
    options["equality_tolerance"], options["best_known"] = keys.equality_tolerance, keys.best_known
    options["constraints_first"] = keys.constraints_first
    return from_scope(
        scope,
        stated,
        variables,
        keys.constraints,
        keys,
        source.path.stem,
        **options,
    )


class _Options(TypedDict, total=False):
    maximize: bool | list[bool]
    equality_tolerance: float
    best_known: float | None
    constraints_first: bool
    objective_names: list[str]
    reference_point: list[float]


def _options_of_several(names: list[str], keys: ProblemKeys) -> _Options:
    options = _Options(objective_names=names, maximize=keys.maximize is True)
    if isinstance(keys.maximize, list):
        with at("maximize"):
            higher = [checks.choose("objective", name[:60], names) for name in keys.maximize]
        options["maximize"] = [name in higher for name in names]
    if (point := keys.reference_point) is not None:
        if set(point) != set(names):
            raise InputError(f"reference_point must give a number for each of {', '.join(names)}")
        options["reference_point"] = [point[name] for name in names]
    return options


def from_scope(
    scope: functions.Scope,
    objectives: Mapping[str, Function],
    variables: Mapping[str, VariableBounds],
    stated_constraints: list[Function] | dict[str, Function],
    keys: schema.ModelKeys,
    stem: str,
    **options: Unpack[_Options],
) -> Problem:
    """``objectives`` has each function by the key that a message would name."""
    names = tuple(variables)
    constants = tuple(keys.constants.items())
    quantities = (scope.quantity(*pair, "It belongs in constraints") for pair in objectives.items())
    objective = scope.calculation([quantity.results[0] for quantity in quantities])
    count = len(objectives)
    inequalities, equalities = _constraints(scope, stated_constraints)

    def as_function(constraints: list[_Constraint]) -> _OfPoint | None:
        if not constraints:
            return None
        calculation = scope.calculation([constraint.expression for constraint in constraints])
        signs = tuple(constraint.sign for constraint in constraints)
        return _OfPoint(calculation, names, constants, signs)

    return Problem(
        _OfPoint(objective, names, constants, (1,) * count if count > 1 else ()),
        [variable.lower for variable in variables.values()],
        [variable.upper for variable in variables.values()],
        as_function(inequalities),
        [variable.integer for variable in variables.values()],
        equalities=as_function(equalities),
        name=keys.name or stem,
        variable_names=list(variables),
        constraint_names=[constraint.name for constraint in inequalities + equalities] or None,
        source=keys.source,
        choices={name: v.choices for name, v in variables.items() if v.choices},
        objectives=count,
        **options,
    )


def names_read(function: object) -> set[str]:
    """The variables and the constants that one of a problem's functions reads."""
    if not isinstance(function, _OfPoint):
        return set()
    steps = dict(function.program.steps)
    parts = (*steps.values(), *function.program.results)
    return {name for part in parts for name in part.names} - steps.keys()


def constants_of(problem: Problem) -> dict[str, Value]:
    if not isinstance(problem.objective, _OfPoint):
        raise InputError(
            "--sweep needs a TOML file with an objective, and cannot go with --shift. For a "
            "system, `jaxrel system` takes several budgets"
        )
    return dict(problem.objective.constants)


def with_constants(
    problem: Problem, changes: dict[str, Value], lower: Sequence[Value], upper: Sequence[Value]
) -> Problem:
    """The problem with other constants and bounds, which may be traced."""
    constants = tuple((constants_of(problem) | changes).items())
    fields: dict[str, Any] = {"lower": lower, "upper": upper, "best_known": None}
    for role in ("objective", "constraints", "equalities"):
        function = getattr(problem, role)
        if isinstance(function, _OfPoint):
            fields[role] = dataclasses.replace(function, constants=constants)
    return dataclasses.replace(problem, **fields)


def check_bounds(variable: VariableBounds) -> None:
    lower, upper = variable.lower, variable.upper
    if lower > upper:
        raise InputError(f"lower must be at most upper, not {lower:g} and {upper:g}")
    if variable.integer and math.ceil(lower) > upper:
        raise InputError(f"there is no integer between {lower:g} and {upper:g}")


def _constraints(
    scope: functions.Scope, stated: list[Function] | dict[str, Function]
) -> tuple[list[_Constraint], list[_Constraint]]:
    """The inequalities and the equalities. One in a list is named by its own text."""
    if isinstance(stated, dict):
        entries = [(f"constraints.{name}", name, rule) for name, rule in stated.items()]
    else:
        entries = []
        for place, rule in enumerate(stated, 1):
            text = rule if isinstance(rule, str) else rule.python
            entries.append((f"constraints, entry {place}", " ".join(text.split())[:60], rule))
    inequalities, equalities = [], []
    for key, name, rule in entries:
        expression = scope.parse(key, rule)
        kind = "le"  # a Python function returns a number that must be at most 0
        if isinstance(expression, Formula):
            kind, expression = expression.as_comparison() or ("", expression)
        if kind not in ("le", "ge", "eq"):
            found = {"lt": "<", "gt": ">", "ne": "!="}.get(kind, "no comparison")
            raise InputError(f"{key}: expected <=, >= or == but found {found}")
        if kind == "eq":
            equalities.append(_Constraint(name, expression, 1))
        else:
            inequalities.append(_Constraint(name, expression, 1 if kind == "le" else -1))
    return inequalities, equalities
