"""Failure rates, repair times and common causes in a system's file."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from jaxrel._files.text import at, listed, note
from jaxrel._systems.model import SystemModel
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.problems.systems.diagram import Diagram
from jaxrel.problems.systems.lifetimes import Life, Lifetimes

RATES = ("failure_rate", "fit", "mtbf", "shape", "scale")
LIFE = (*RATES, "time", "mttr", "quantity")


def life(place: str, numbers: Mapping[str, float], mission: float | None) -> Life:
    given: dict[str, Any] = dict(numbers)
    with at(place):
        if "quantity" in given:
            given["quantity"] = checks.whole_number("quantity", given["quantity"])
        if not given.keys() & RATES:
            return Life(**given)
        if "time" not in given and (mission is not None or "mttr" not in given):
            raise InputError("give the mission time as the number time, here or in [constants]")
        time = checks.real_number("time", given.pop("time", 0), 0)
        return Life(**given, duty=time / mission if mission else 1.0)


def mission_of(times: set[float], stated: float | None) -> float | None:
    """The time of the whole mission: the ``stated`` one, or else the longest of the components'."""
    mission = stated or max(times, default=None)
    if times - {mission}:
        note(
            f"over time, a component with its own time runs for that share of the mission of {mission:g}"
        )
    return mission


def lives_of(
    components: Mapping[str, Any], time: float | None
) -> tuple[dict[str, Life], float | None]:
    """The life of each component that has a way to fail, and the time of the whole mission."""
    times = {own.life["time"] for own in components.values() if "time" in own.life}
    mission, found = mission_of(times, time if times else None), {}
    for name, own in components.items():
        if own.life.keys() & RATES:
            found[name] = life(own.place, own.life, mission)
        elif "unreliability" in own.numbers:
            found[name] = life(
                own.place, own.life | {"unreliability": own["unreliability"]}, mission
            )
    return found, mission


def state_of(hazard: float) -> dict[str, float]:
    return {"reliability": math.exp(-hazard), "unreliability": -math.expm1(-hazard)}


def timed_model(
    name: str, diagram: Diagram, lives: Mapping[str, Life], time: float | None, causes: Any = None
) -> SystemModel:
    """The system at the end of its mission. With no ``time``, only its availability is known."""
    lifetimes = Lifetimes(diagram, lives, causes)
    model, ageing = (
        SystemModel(name, lifetimes.diagram),
        any(x.unreliability is None for x in lives.values()),
    )
    if lifetimes.unrepaired and any(own.mttr is not None for own in lives.values()):
        note(f"there is no availability, as there is no mttr for {listed(lifetimes.unrepaired)}")
    if ageing:
        model = dataclasses.replace(model, lifetimes=lifetimes, time=time)
    if ageing and time is None:
        return model
    states = {key: state_of(hazard) for key, hazard in lifetimes.hazards(time or 0).items()}
    works, fails = ({k: state[key] for k, state in states.items()} for key in state_of(0))
    return dataclasses.replace(model, reliability=works, unreliability=fails)
