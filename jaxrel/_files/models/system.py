"""The file of a system."""

import dataclasses
from typing import Annotated

from pydantic import Field

from jaxrel._files.models import allocation, lives, schema
from jaxrel._files.models.components import read_components
from jaxrel._files.models.diagram import DiagramKeys, diagram_in
from jaxrel._files.models.parts import STATE, Component, Wanted
from jaxrel._files.models.schema import NUMBER, TABLE, TEXT, Number
from jaxrel._files.models.source import Source
from jaxrel._files.tables.units import HOURS
from jaxrel._files.text import listed, note, tidy
from jaxrel._systems.model import SystemModel
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.problems.systems.diagram import Diagram, series
from jaxrel.problems.systems.lifetimes import Lifetimes

_Component = Annotated[
    Annotated[Number, NUMBER] | Annotated[dict[str, Number], TABLE],
    schema.either("a reliability, or a table such as { unreliability = 1e-6 }", NUMBER),
]


class _CommonCause(schema.Keys):
    beta: Number
    components: list[str]


class SystemKeys(DiagramKeys):
    components: Annotated[
        Annotated[dict[str, _Component], TABLE] | Annotated[str, TEXT],
        schema.either("a table of components, or the path of one"),
    ] = Field(default_factory=dict)
    columns: schema.Columns = Field(default_factory=dict)
    time_unit: str = ""
    common_causes: dict[str, _CommonCause] = Field(default_factory=dict)
    work_limit: schema.Count | None = None
    redundancy: allocation.RedundancyKeys | None = None
    improvement: allocation.ImprovementKeys | None = None


def _components(source: Source, keys: SystemKeys, diagram: Diagram) -> dict[str, Component]:
    goal, spares = keys.redundancy or keys.improvement, keys.redundancy
    if goal is None and keys.formulas:
        raise InputError("formulas have no use without [redundancy] or [improvement]")
    if goal is None and not (keys.components or keys.constants):
        raise InputError("the key components is missing")
    read = dict.fromkeys([*STATE, *(goal.numbers_read(source, keys.formulas) if goal else [])])
    columns = ["name", *read, *lives.LIFE, "unit", *["stage"] * bool(spares)]
    wanted = Wanted(
        diagram.components,
        read,
        bool(spares),
        bool(spares and spares.reliability),
        schema.mapped(keys.columns, columns, keys.components),
        keys.time_unit and checks.choose("time_unit", keys.time_unit[:60], HOURS),
    )
    stages = spares.stages(diagram) if spares else {}
    return read_components(source, keys.components, wanted, keys.constants, stages)


def _at_the_end(components: dict[str, Component], time: float | None) -> dict[str, Component]:
    """The components with the reliabilities that their lives give."""
    own, mission = lives.lives_of(components, time)
    timed = {
        name: own[name] for name, component in components.items() if component.life and name in own
    }
    for name, component in components.items():
        if component.life and name not in own:
            raise InputError(f"{component.place}: quantity has no use without a fixed reliability")
        if component.life.keys() & lives.RATES and mission is None:
            raise InputError(f"{component.place}: an allocation needs the mission time")
    hazards = Lifetimes(series(*timed), timed).hazards(mission or 0) if timed else {}
    return components | {
        name: dataclasses.replace(
            components[name], numbers=components[name].numbers | lives.state_of(h)
        )
        for name, h in hazards.items()
    }


def _as_it_stands(
    name: str, diagram: Diagram, components: dict[str, Component], keys: SystemKeys
) -> SystemModel:
    if not keys.common_causes and not any(component.life for component in components.values()):
        works, fails = ({name: c[key] for name, c in components.items()} for key in STATE)
        return SystemModel(name, diagram, works, fails)
    own, mission = lives.lives_of(components, keys.constants.get("time"))
    for missing in (components[key] for key in components if key not in own):
        raise InputError(f"{missing.place}: no reliability or failure rate is given")
    causes = {key: (c.beta, list(map(tidy, c.components))) for key, c in keys.common_causes.items()}
    return lives.timed_model(name, diagram, own, mission, causes)


def build(source: Source, keys: SystemKeys, work_limit: int | None = None) -> SystemModel:
    """``work_limit`` replaces that of the file."""
    if keys.redundancy and keys.improvement:
        raise InputError("give redundancy or improvement, not both")
    diagram, goal = diagram_in(keys), keys.redundancy or keys.improvement
    if goal and keys.common_causes:
        raise InputError("common_causes cannot be combined with an allocation")
    if (work_limit := keys.work_limit if work_limit is None else work_limit) is not None:
        diagram = diagram.with_work_limit(work_limit)
    components, name = _components(source, keys, diagram), keys.name or source.path.stem
    several = [key for key, own in components.items() if own.life.get("quantity", 1) > 1]
    if several and isinstance(keys.components, str):
        note(
            f"by their quantity, {listed(several)} each stand for several parts, which are all needed"
        )
    model = (
        SystemModel(name, diagram)
        if keys.redundancy
        else _as_it_stands(name, diagram, components, keys)
    )
    if goal is None:
        return model
    if any(component.life for component in components.values()):
        components = _at_the_end(components, keys.constants.get("time"))
    return goal.added_to(model, allocation.Data(source, components, keys.formulas, keys.source))
