"""The life of each component, from its failure rate, its repair time and its running time."""

from collections.abc import Mapping
from typing import Any

from jaxrel._files.messages import at
from jaxrel._files.missions import mission_time
from jaxrel._files.models.component_records import RATES, Component
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.problems.systems.life import Life


def _build_life(numbers: Mapping[str, float], mission: float | None) -> Life:
    given: dict[str, Any] = dict(numbers)
    if "quantity" in given:
        given["quantity"] = checks.whole_number("quantity", given["quantity"])
    if not given.keys() & RATES:
        return Life(**given)
    if "time" not in given and (
        mission is not None or not given.keys() & {"mttr", "test_interval"}
    ):
        raise InputError("give the mission time as the number time, here or in [constants]")
    time = checks.real_number("time", given.pop("time", 0), 0)
    return Life(**given, duty=time / mission if mission else 1.0)


def lives_of(
    components: Mapping[str, Component], time: float | None
) -> tuple[dict[str, Life], float | None]:
    """The life of each component that has a way to fail, and the time of the whole mission."""
    times = {part.life["time"] for part in components.values() if "time" in part.life}
    mission = mission_time(times, time if times else None)
    lives = {}
    for name, part in components.items():
        with at(part.place):
            if part.life.keys() & RATES:
                lives[name] = _build_life(part.life, mission)
            elif "unreliability" in part.numbers:
                fixed = {"unreliability": part["unreliability"]}
                lives[name] = _build_life(part.life | fixed, mission)
    return lives, mission
