"""What a system's file may ask to allocate: redundancy, or improvement."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import Field

from jaxrel._files.messages import at, note
from jaxrel._files.models import functions, schema
from jaxrel._files.models.component_records import Component
from jaxrel._files.models.schema import NUMBER, TABLE, Count, Function, Number, Range
from jaxrel._files.models.source import Source
from jaxrel._files.tables.vocabulary import fold_name
from jaxrel._files.text import clean_name
from jaxrel._systems.model import SystemModel
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.problems.formula_evaluation import Value
from jaxrel.problems.systems.costs import FORMS, ParametricCost
from jaxrel.problems.systems.diagram import Diagram
from jaxrel.problems.systems.improvement import Improvement
from jaxrel.problems.systems.redundancy import Redundancy, functions_of

# Below this, 1 - q holds fewer than six digits of q.
_LEAST_EXACT = 1e-10


class AllocationInputs(NamedTuple):
    """What an allocation needs from the rest of the file. ``reference`` is its key "source"."""

    source: Source
    components: dict[str, Component]
    formulas: Mapping[str, Function]
    reference: str

    def column(self, key: str) -> np.ndarray:
        return np.array([component[key] for component in self.components.values()])

    def has(self, key: str) -> bool:
        return any(key in component.numbers for component in self.components.values())

    def amounts(self, arguments: tuple[str, ...], stated: Mapping[str, Function]) -> "_Amounts":
        """The ``stated`` formulas as one function of the arguments, for all components at once."""
        read = _names_read(self.source, arguments, self.formulas, stated.values())
        columns = {key: self.column(key) for key in read if self.has(key)}
        functions.check_names(**{"the names given": arguments, "formulas": self.formulas})
        scope = functions.Scope(self.source, [*arguments, *columns], self.formulas)
        program = scope.calculation([scope.parse(key, rule) for key, rule in stated.items()])
        return _Amounts(program, arguments, columns)


# Stored studies know a problem by the names and fields of _Amounts and _Usage, so those must stay.
@dataclasses.dataclass(frozen=True, eq=False)
class _Amounts:
    """Each result of a calculation, with an entry for every component."""

    program: functions.Calculation
    arguments: tuple[str, ...]
    columns: dict[str, np.ndarray]

    def __call__(self, *arrays: Value) -> list[Array]:
        results = self.program.evaluate_all(
            self.columns | dict(zip(self.arguments, arrays, strict=True))
        )
        return [jnp.broadcast_to(result, jnp.shape(arrays[0])) for result in results]

    def cost(self, r: Value) -> Array:
        return self(r)[0]


@dataclasses.dataclass(frozen=True, eq=False)
class _Usage:
    """What each component uses of each resource, at reliabilities r and numbers of copies n."""

    resources: tuple[str, ...]
    amounts: _Amounts

    def __call__(self, r: Value, n: Value) -> dict[str, Array]:
        return dict(zip(self.resources, self.amounts(r, n), strict=True))


def _names_read(
    source: Source,
    arguments: Iterable[str],
    formulas: Mapping[str, Function],
    rules: Iterable[Function],
) -> list[str]:
    every = [*formulas.values(), *rules]
    names = dict.fromkeys(name for rule in every for name in functions.names_read(source, rule))
    return [name for name in names if name not in (*arguments, *formulas, "pi", "π", "name")]


class _AllocationKeys(schema.Keys):
    target: Number | None = None

    def _with_target(self, model: SystemModel, inputs: AllocationInputs) -> SystemModel:
        if self.target is not None:
            checks.real_number("target", self.target, 0, 1, strict=True)
        for name, component in inputs.components.items():
            if 0 < component.numbers.get("unreliability", 0) < _LEAST_EXACT:
                note(
                    f"allocation works with reliabilities, which round the unreliability of {name}"
                )
                break
        return dataclasses.replace(model, target=self.target)


class RedundancyKeys(_AllocationKeys):
    """The table [redundancy]."""

    copies: Range | None = None
    reliability: Range | None = None
    usage: Annotated[dict[str, Function], Field(min_length=1)]
    limits: dict[str, schema.Real] = Field(default_factory=dict)
    multiplied: list[str] = Field(default_factory=list)
    resource: str | None = None
    alternatives: dict[str, list[str]] = Field(default_factory=dict)
    mixed: bool = True
    totals: dict[str, Range] = Field(default_factory=dict)
    needed: dict[str, Count] = Field(default_factory=dict)
    standby: list[str] = Field(default_factory=list)
    switch: Annotated[
        Annotated[Number, NUMBER] | Annotated[dict[str, Number], TABLE],
        schema.either("a number, or a table of them by component", NUMBER),
    ] = 1.0
    switch_once: bool = False

    def stages(self, diagram: Diagram) -> dict[str, str]:
        """The component that each alternative may fill."""
        stages: dict[str, str] = {}
        with at("redundancy.alternatives"):
            for key, parts in self.alternatives.items():
                stage = (
                    key
                    if key in diagram.components
                    else checks.choose("component", key, diagram.components)
                )
                for part in map(clean_name, parts):
                    if part in stages or part in diagram.components:
                        raise InputError(
                            f"the name {part} is used twice. Each alternative needs its own"
                        )
                    stages[part] = stage
        return stages

    def _copies(
        self, inputs: AllocationInputs, alternatives: Mapping[str, list[str]]
    ) -> dict[str, list[float]]:
        """The least and the most copies of each component, and of each alternative."""
        plain = {name: part for name, part in inputs.components.items() if not part.stage}
        # With alternatives, `copies` is their total, and so has a use even if no other part needs it.
        usual = None if alternatives and _all_have(plain, "copies") else self.copies
        copies = _ranges(plain, "copies", ("n_min", "n_max"), usual)
        with at("redundancy.totals"):
            totals = {
                checks.choose("component with alternatives", k, alternatives): v
                for k, v in self.totals.items()
            }
        for stage, parts in alternatives.items():
            total = totals.get(stage, self.copies)
            if total is None:
                raise InputError(f"give redundancy.copies, or redundancy.totals.{stage}")
            copies[stage] = list(np.broadcast_to(total, 2))
            options = {part: inputs.components[part] for part in parts}
            up_to_total = None if _all_have(options, "copies") else (0, copies[stage][1])
            copies |= _ranges(options, "copies", ("n_min", "n_max"), up_to_total)
        return copies

    def numbers_read(self, source: Source, formulas: Mapping[str, Function]) -> list[str]:
        read = _names_read(source, ("r", "n"), formulas, self.usage.values())
        return ["r_min", "r_max", "copies", "n_min", "n_max", *read]

    def add_problem(self, model: SystemModel, inputs: AllocationInputs) -> SystemModel:
        rules = {f"redundancy.usage.{key}": rule for key, rule in self.usage.items()}
        usage = _Usage(tuple(self.usage), inputs.amounts(("r", "n"), rules))
        r = _ranges(inputs.components, "reliability", ("r_min", "r_max"), self.reliability)
        alternatives: dict[str, list[str]] = {}
        for name, part in inputs.components.items():
            if part.stage:
                alternatives.setdefault(part.stage, []).append(name)
        n = self._copies(inputs, alternatives)
        with at("redundancy"):
            limits = dict.fromkeys(self.usage, math.inf)
            limits |= {self._resource(key): limit for key, limit in self.limits.items()}
            if not self.limits and self.target is None:
                raise InputError("give limits, such as limits.cost = 175, or a target")
            problem = Redundancy(
                model.diagram,
                r,
                n,
                usage,
                limits,
                multiplied=[self._resource(key) for key in self.multiplied],
                name=model.name,
                source=inputs.reference,
                standby=self.standby,
                switch=self.switch,
                switch_once=self.switch_once,
                needed=self.needed,
                alternatives=alternatives,
                mixed=self.mixed,
            )
            stages = functions_of(problem).stages
            for part, stage in zip(inputs.components.values(), stages.owners, strict=True):
                if stages.standby[stage] and part.life.get("shape", 1) != 1:
                    raise InputError(
                        f"{part.place}: standby needs a constant failure rate, not a shape"
                    )
            resource = self.resource and self._resource(self.resource)
            model = dataclasses.replace(model, problem=problem, resource=resource)
            return self._with_target(model, inputs)

    def _resource(self, key: str) -> str:
        return key if key in self.usage else checks.choose("resource", key[:60], self.usage)


def _all_have(components: Mapping[str, Component], key: str) -> bool:
    return all(key in component.numbers for component in components.values())


def _ranges(
    components: Mapping[str, Component],
    key: str,
    ends: tuple[str, str],
    usual: float | Sequence[float] | None,
) -> dict[str, list[float]]:
    """Each component's range: its fixed value ``key``, its own ``ends``, or else the ``usual``."""
    if usual is not None and _all_have(components, key):
        raise InputError(f"redundancy.{key} has no effect, as every component has its own {key}")
    ranges = {}
    for name, component in components.items():
        own = component.numbers
        common = np.broadcast_to(math.nan if usual is None else usual, 2)
        if key in own and own.keys() & ends:
            raise InputError(f"{component.place}: give {key}, or {' and '.join(ends)}, not both")
        ranges[name] = [own.get(key, own.get(e, c)) for e, c in zip(ends, common, strict=True)]
        if np.isnan(ranges[name]).any():
            raise InputError(
                f"{component.place}: give {key}, or {' and '.join(ends)}, or else "
                f"redundancy.{key} = [least, most] for all"
            )
    return ranges


class ImprovementKeys(_AllocationKeys):
    """The table [improvement]."""

    cost: Function
    budget: Number | None = None
    fraction: Number | None = None

    @property
    def _form(self) -> type[ParametricCost] | None:
        """The standard cost function that ``cost`` names, if it is not a formula."""
        return FORMS.get(fold_name(self.cost)) if isinstance(self.cost, str) else None

    def numbers_read(self, source: Source, formulas: Mapping[str, Function]) -> list[str]:
        if self._form:
            return ["r_max", *(field.name for field in dataclasses.fields(self._form))]
        if isinstance(self.cost, str) and self.cost.isalpha() and self.cost not in ("r", *formulas):
            with at("improvement.cost"):
                checks.choose("form of cost", self.cost[:60], FORMS)
        return ["r_max", *_names_read(source, ("r",), formulas, [self.cost])]

    def add_problem(self, model: SystemModel, inputs: AllocationInputs) -> SystemModel:
        r_max = [component.numbers.get("r_max", 1.0) for component in inputs.components.values()]
        if self._form is None:
            cost = inputs.amounts(("r",), {"improvement.cost": self.cost}).cost
        else:
            numbers: dict[str, Any] = {
                field.name: r_max if field.name == "r_max" else inputs.column(field.name)
                for field in dataclasses.fields(self._form)
                if inputs.has(field.name) or field.default is dataclasses.MISSING
            }
        with at("improvement"):
            if (self.budget is None) == (self.fraction is None):
                raise InputError("give either budget, or fraction for a share of the present cost")
            assert model.reliability is not None
            problem = Improvement(
                model.diagram,
                model.reliability,
                self._form(**numbers) if self._form else cost,
                self.budget,
                fraction=self.fraction,
                r_max=r_max,
                name=model.name,
                source=inputs.reference,
            )
            return self._with_target(dataclasses.replace(model, problem=problem), inputs)
