"""The file of a system."""

import dataclasses
from typing import Annotated

from pydantic import Field

from jaxrel._files import missions
from jaxrel._files.messages import at, join_names, note
from jaxrel._files.models import allocation, schema
from jaxrel._files.models.component_lives import lives_of
from jaxrel._files.models.component_merging import read_components
from jaxrel._files.models.component_records import (
    LIFE_KEYS,
    PROBABILITIES,
    RATES,
    TEST_KEYS,
    Component,
    ComponentRequest,
)
from jaxrel._files.models.diagram_keys import DiagramKeys, build_diagram
from jaxrel._files.models.schema import NUMBER, TABLE, TEXT, Number
from jaxrel._files.models.source import Source
from jaxrel._files.models.uncertain_numbers import Uses
from jaxrel._files.models.uncertain_numbers import take_uncertain as take_uncertain
from jaxrel._files.tables.units import HOURS
from jaxrel._files.text import clean_name
from jaxrel._systems.model import SystemModel
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.problems.systems.common_causes import CommonCause
from jaxrel.problems.systems.diagram import Diagram, series
from jaxrel.problems.systems.lifetimes import Lifetimes

_ComponentEntry = Annotated[
    Annotated[Number, NUMBER] | Annotated[dict[str, Number], TABLE],
    schema.either("a reliability, or a table such as { unreliability = 1e-6 }", NUMBER),
]


class _CommonCause(schema.Keys):
    components: list[str]
    beta: Number | None = None
    mgl: list[Number] | None = None
    alpha: list[Number] | None = None
    phi: list[Number] | None = None
    share: str = "hazard"


class SystemKeys(DiagramKeys):
    components: Annotated[
        Annotated[dict[str, _ComponentEntry], TABLE] | Annotated[str, TEXT],
        schema.either("a table of components, or the path of one"),
    ] = Field(default_factory=dict)
    columns: schema.Columns = Field(default_factory=dict)
    time_unit: str = ""
    common_causes: dict[str, _CommonCause] = Field(default_factory=dict)
    uncertain: None = (
        None  # `take_uncertain` has read it. It stands here to be suggested for a misspelling.
    )
    work_limit: schema.Count | None = None
    redundancy: allocation.RedundancyKeys | None = None
    improvement: allocation.ImprovementKeys | None = None


def _components(source: Source, keys: SystemKeys, diagram: Diagram) -> dict[str, Component]:
    redundancy = keys.redundancy
    allocation_keys = redundancy or keys.improvement
    if allocation_keys is None and keys.formulas:
        raise InputError("formulas have no use without [redundancy] or [improvement]")
    if allocation_keys is None and not (keys.components or keys.constants):
        raise InputError("the key components is missing")
    read = dict.fromkeys(
        [
            *PROBABILITIES,
            *(allocation_keys.numbers_read(source, keys.formulas) if allocation_keys else []),
        ]
    )
    columns = ["name", *read, *LIFE_KEYS, *TEST_KEYS, "unit"]
    if redundancy:
        columns.append("stage")
    request = ComponentRequest(
        names=diagram.components,
        keys=read,
        has_stages=bool(redundancy),
        has_range=bool(redundancy and redundancy.reliability),
        mapped=schema.mapped_columns(keys.columns, columns, keys.components),
        time_unit=keys.time_unit and checks.choose("time_unit", keys.time_unit[:60], HOURS),
    )
    stages = redundancy.stages(diagram) if redundancy else {}
    return read_components(source, keys.components, request, keys.constants, stages)


def _with_mission_reliabilities(
    components: dict[str, Component], time: float | None
) -> dict[str, Component]:
    """The components with the reliabilities that their lives give."""
    lives, mission = lives_of(components, time)
    timed = {
        name: lives[name]
        for name, component in components.items()
        if component.life and name in lives
    }
    for name, component in components.items():
        if component.life and name not in lives:
            raise InputError(f"{component.place}: quantity has no use without a fixed reliability")
        if unused := component.life.keys() & {"test_interval", "first_test"}:
            raise InputError(f"{component.place}: {min(unused)} has no use in an allocation")
        if component.life.keys() & RATES and mission is None:
            raise InputError(f"{component.place}: an allocation needs the mission time")
    hazards = Lifetimes(series(*timed), timed).hazards(mission or 0) if timed else {}
    return components | {
        name: dataclasses.replace(
            components[name], numbers=components[name].numbers | missions.probabilities_at(h)
        )
        for name, h in hazards.items()
    }


def _system_without_allocation(
    name: str, diagram: Diagram, components: dict[str, Component], keys: SystemKeys, uncertain: Uses
) -> SystemModel:
    if not (keys.common_causes or uncertain or any(part.life for part in components.values())):
        works, fails = ({name: c[key] for name, c in components.items()} for key in PROBABILITIES)
        return SystemModel(name, diagram, works, fails)
    lives, mission = lives_of(components, keys.constants.get("time"))
    for key, component in components.items():
        if key not in lives:
            raise InputError(f"{component.place}: no reliability or failure rate is given")
    for key, distributions in uncertain.items():
        if "fit" in distributions and HOURS.get(keys.time_unit or "h") != 1:
            raise InputError(f"components.{key}: an uncertain fit needs the time in hours")
        lives[key] = dataclasses.replace(lives[key], **distributions)  # type: ignore[arg-type]
    causes = {}
    for key, cause in keys.common_causes.items():
        with at(f"common_causes.{key}"):
            factors = cause.model_dump(exclude={"components"})
            causes[key] = CommonCause(list(map(clean_name, cause.components)), **factors)
    model = missions.system_from_lives(name, diagram, lives, mission, causes)
    has_fit = any("fit" in part.life for part in components.values())
    return dataclasses.replace(model, time_unit=keys.time_unit or ("h" if has_fit else ""))


def build(source: Source, keys: SystemKeys, work_limit: int | None, uncertain: Uses) -> SystemModel:
    """``work_limit`` replaces that of the file."""
    if keys.redundancy and keys.improvement:
        raise InputError("give redundancy or improvement, not both")
    diagram = build_diagram(keys)
    allocation_keys = keys.redundancy or keys.improvement
    if allocation_keys and keys.common_causes:
        raise InputError("common_causes cannot be combined with an allocation")
    if allocation_keys and uncertain:
        raise InputError("uncertain numbers cannot be combined with an allocation")
    if work_limit is None:
        work_limit = keys.work_limit
    if work_limit is not None:
        diagram = diagram.with_work_limit(work_limit)
    components = _components(source, keys, diagram)
    name = keys.name or source.path.stem
    several = [key for key, part in components.items() if part.life.get("quantity", 1) > 1]
    if several and isinstance(keys.components, str):
        note(
            f"by their quantity, {join_names(several)} each stand for several parts, which are all needed"
        )
    model = (
        SystemModel(name, diagram)
        if keys.redundancy
        else _system_without_allocation(name, diagram, components, keys, uncertain)
    )
    if allocation_keys is None:
        return model
    if any(component.life for component in components.values()):
        components = _with_mission_reliabilities(components, keys.constants.get("time"))
    return allocation_keys.add_problem(
        model, allocation.AllocationInputs(source, components, keys.formulas, keys.source)
    )
