"""A system whose components fail in time, at the end of its mission."""

import dataclasses
import functools
import math
from collections.abc import Mapping

from jaxrel._files.messages import join_names, note
from jaxrel._systems.model import SystemModel
from jaxrel.problems.systems.common_causes import StatedCauses
from jaxrel.problems.systems.diagram import Diagram
from jaxrel.problems.systems.life import Life, is_uncertain
from jaxrel.problems.systems.lifetimes import Lifetimes, event_chances, has_repair


def mission_time(times: set[float], stated: float | None) -> float | None:
    """The time of the whole mission: the ``stated`` one, or else the longest of the components'."""
    mission = stated or max(times, default=None)
    if times - {mission}:
        note(
            f"over time, a component with its own time runs for that share of the mission of {mission:g}"
        )
    return mission


def probabilities_at(hazard: float) -> dict[str, float]:
    """The reliability and the unreliability at a cumulative hazard, each with full precision."""
    return {"reliability": math.exp(-hazard), "unreliability": -math.expm1(-hazard)}


def system_from_lives(
    name: str,
    diagram: Diagram,
    lives: Mapping[str, Life],
    time: float | None,
    common_causes: StatedCauses | None = None,
) -> SystemModel:
    """The system at the end of its mission. With no ``time``, only its availability is known."""
    lifetimes = Lifetimes(diagram, lives, common_causes)
    if lifetimes.unrepaired and has_repair(lifetimes):
        note(
            f"there is no long-run availability, as there is no mttr for {join_names(lifetimes.unrepaired)}"
        )
    model = SystemModel(name, lifetimes.diagram)
    if any(life.unreliability is None for life in lives.values()):
        model = dataclasses.replace(model, lifetimes=lifetimes, time=time)
        if time is None:
            return model
    if any(is_uncertain(life) for life in lives.values()):
        model = dataclasses.replace(
            model, _chances=functools.partial(event_chances, lifetimes, time or 0)
        )
    states = {key: probabilities_at(hazard) for key, hazard in lifetimes.hazards(time or 0).items()}
    return dataclasses.replace(
        model,
        reliability={key: state["reliability"] for key, state in states.items()},
        unreliability={key: state["unreliability"] for key, state in states.items()},
    )
