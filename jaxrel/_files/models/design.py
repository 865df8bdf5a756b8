"""The file of a design: that of a limit state, with design variables, a cost and a target."""

import dataclasses
from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import Field

from jaxrel._files.messages import at
from jaxrel._files.models import functions, limit_state, problem, schema
from jaxrel._files.models.limit_state import LimitStateKeys
from jaxrel._files.models.schema import LIST, NUMBER, TABLE, Function, Number
from jaxrel._files.models.source import Source
from jaxrel._files.models.variable_keys import VariableKeys, build_variable
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.types import AnyArray
from jaxrel.problems import formula
from jaxrel.problems.formula_evaluation import Formula
from jaxrel.problems.structural.design import DesignProblem, checked_target
from jaxrel.problems.structural.limit_state import LimitState

_Targets = Annotated[
    Annotated[Number, NUMBER] | Annotated[list[Number], Field(min_length=1), LIST],
    schema.either("a number or a list of numbers", NUMBER),
]


class _DesignVariable(problem.VariableBounds):
    start: Number | None = None


class _OwnKeys(schema.Keys):
    design: Annotated[dict[str, _DesignVariable], Field(min_length=1)]
    cost: Function | None = None
    beta: (
        Annotated[
            Annotated[_Targets, NUMBER]
            | Annotated[_Targets, LIST]
            | Annotated[dict[str, _Targets], TABLE],
            schema.either(
                "a number, a list of numbers, or a table with either for each mode", NUMBER
            ),
        ]
        | None
    ) = None
    constraints: problem.Constraints = Field(default_factory=list)


class DesignKeys(LimitStateKeys, _OwnKeys):
    """All the keys. They are read in two steps, as a variable's numbers may depend on the design."""


@dataclasses.dataclass(frozen=True)
class _MovingVariable:
    """A variable or a constant with some ``formulas`` of the design among its parameters."""

    distribution: str
    numbers: Mapping[str, float]
    formulas: Mapping[str, Formula]

    def at(self, values: Mapping[str, float | AnyArray]) -> object:
        moved = {key: rule.evaluate(values) for key, rule in self.formulas.items()}
        if self.distribution == "constant":
            return next(iter(moved.values()))
        return build_variable(self.distribution, **self.numbers, **moved)  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True, eq=False)
class _Model:
    """The limit state as a function of the design, whose variables are among its constants."""

    at_start: LimitState
    names: tuple[str, ...]
    constants: Mapping[str, float]
    moving: Mapping[str, _MovingVariable]

    def __call__(self, d: AnyArray) -> LimitState:
        design = {name: d[k] for k, name in enumerate(self.names)}
        moved = {}
        for name, variable in self.moving.items():
            with at(f"variables.{name}"):
                moved[name] = variable.at({**self.constants, **design})
        return self.at_start.replace(**design, **moved)


def build(source: Source, keys: dict[str, object]) -> DesignProblem:
    constants = source.record.constants
    own_keys = {key: keys.pop(key) for key in list(keys) if key.lower() in _OwnKeys.model_fields}
    own = _OwnKeys.of(own_keys, constants)
    starts = {name: _start(name, variable) for name, variable in own.design.items()}
    functions.check_names(design=starts, constants=constants.values)
    rules = _fold_at_start(keys, starts, constants.values)
    for key in keys:
        DesignKeys.known_key(key)
    stated = LimitStateKeys.of(keys, constants)
    state = limit_state.build(
        source, stated.model_copy(update={"constants": stated.constants | starts})
    )
    moving = {name: _moving_variable(stated, name, formulas) for name, formulas in rules.items()}
    model = _Model(state, tuple(starts), dict(stated.constants), moving)

    scope = functions.Scope(source, state.variables, stated.formulas)
    ordinary = problem.from_scope(
        scope,
        {"cost": own.cost or next(iter(starts))},
        own.design,
        own.constraints,
        stated,
        source.path.stem,
    )
    for function in (ordinary.objective, ordinary.constraints, ordinary.equalities):
        if uncertain := problem.names_read(function) - {*starts, *stated.constants}:
            raise InputError(
                f"the cost and the constraints may read only the design and the constants, not "
                f"{', '.join(sorted(uncertain))}. A condition on a random variable is a mode of g"
            )
    if own.cost is None and (len(starts) > 1 or own.constraints):
        raise InputError("the key cost is missing. Only one design variable alone can do without")
    for targets in own.beta.values() if isinstance(own.beta, dict) else [own.beta]:
        if targets is not None:
            checked_target("beta", targets)
    return DesignProblem(
        ordinary, model, own.beta, np.array(list(starts.values())), own.cost is not None
    )


def _start(name: str, variable: _DesignVariable) -> float:
    with at(f"design.{name}"):
        problem.check_bounds(variable)
        start = (variable.lower + variable.upper) / 2 if variable.start is None else variable.start
        if not variable.lower <= start <= variable.upper:
            raise InputError(f"start must lie from lower to upper, not at {start:g}")
        return start


def _fold_at_start(
    keys: dict[str, object], starts: Mapping[str, float], constants: Mapping[str, float]
) -> dict[str, dict[str, Formula]]:
    """Put a number for each formula of the design under [variables], and return those formulas."""
    variables = next((value for key, value in keys.items() if key.lower() == "variables"), None)
    rules: dict[str, dict[str, Formula]] = {}
    for name, entry in variables.items() if isinstance(variables, dict) else ():
        if isinstance(entry, str):
            entry = variables[name] = {"distribution": "constant", "value": entry}  # type: ignore[index]
        for key, text in entry.items() if isinstance(entry, dict) else ():
            with at(f"variables.{name}.{key}"):
                is_formula = isinstance(text, str) and key.lower() != "distribution"
                if is_formula and starts.keys() & set(formula.variable_names(text)):
                    if key.lower() in ("size", "fractile"):
                        raise InputError("this cannot depend on the design")
                    rules.setdefault(name, {})[VariableKeys.known_key(key)] = formula.parse(
                        text, [*starts, *constants]
                    )
                    entry[key] = formula.fold(text, {**constants, **starts})[0]
    return rules


def _moving_variable(
    stated: LimitStateKeys, name: str, formulas: dict[str, Formula]
) -> _MovingVariable:
    assert isinstance(stated.variables, dict)
    entry = stated.variables[name]
    assert isinstance(entry, VariableKeys)
    numbers = entry.model_dump(exclude_none=True, exclude={"distribution", "fractile", *formulas})
    if {"std", "cov"} <= {*numbers, *formulas}:
        raise InputError(
            f"variables.{name}: it moves with the design, so give std or cov, not both"
        )
    return _MovingVariable(entry.distribution, numbers, formulas)
