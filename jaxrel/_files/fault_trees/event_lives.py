"""The life of a basic event whose probability depends on time."""

import math
from typing import NamedTuple

import numpy as np

from jaxrel._files.fault_trees import expressions
from jaxrel._files.fault_trees.expressions import Term
from jaxrel._files.messages import join_names, note
from jaxrel.problems.systems.life import Curve, Life
from jaxrel.problems.systems.part_states import Schedule
from jaxrel.problems.systems.quadrature import LOG_TIMES

_ROUNDING = 1e-14
_REPAIRED = ("GLM", "periodic-test")


def _is_plain(term: Term) -> bool:
    """Whether it is a built-in whose numbers are fixed, and whose time simply runs."""
    *numbers, time = term.operands or (term,)
    return time.operation == "time" and not any(own.is_timed for own in numbers)


class _TimeFormula:
    """A term as a function of the time. A parameter that it reads twice is worked out once."""

    def __init__(self, whole: Term, mission: float) -> None:
        self._terms = expressions.in_order([whole], lambda term: term.is_timed)
        self._mission = mission
        repaired = [term for term in self._terms if term.is_timed and term.operation in _REPAIRED]
        self.is_repaired = bool(repaired)
        self.has_known_tests = all(map(_is_plain, repaired))
        readers = (
            term for term in self._terms if any(own.operation == "time" for own in term.operands)
        )
        self.ages = whole.operation == "time" or any(
            term.operation not in _REPAIRED for term in readers
        )
        self.schedules: tuple[Schedule, ...] = ()
        self.time_scales: tuple[float, ...] = (mission / 16,) if mission else ()
        self.settling_time = 0.0
        for term in repaired:
            self._add_repairs(term.operation, [own.value for own in term.operands[:-1]])

    def _add_repairs(self, operation: str, numbers: list[float]) -> None:
        rate, repair, wait = numbers[1], numbers[2], 0.0
        if operation == "periodic-test":
            rate, repair, test = expressions.proof_test(numbers)  # type: ignore[assignment]
            interval, first, duration = map(float, test[:3])
            self.schedules += (Schedule(interval, first), Schedule(interval, first + duration))
            wait = interval / float(test.coverage) if test.coverage else math.inf
        wait += 1 / repair if repair else math.inf
        self.time_scales += tuple(1 / own for own in (rate, repair) if 0 < own < math.inf)
        self.ages |= math.isinf(wait)
        self.settling_time = max(self.settling_time, 0 if math.isinf(wait) else wait)

    def unclipped(self, time: np.ndarray, repair: bool) -> np.ndarray:
        return expressions.at_times(self._terms, time, self._mission, repair)

    def __call__(self, time: np.ndarray, repair: bool) -> np.ndarray:
        chance = self.unclipped(time, repair)
        if not np.isfinite(chance).all():  # it may divide by the time, and have a limit at 0
            chance = self.unclipped(np.maximum(time, 1e-290), repair)
        # A probability that rounding keeps just below 1 would make the mean life infinite.
        return np.where(chance > 1 - _ROUNDING, 1.0, np.maximum(chance, 0))


def _plain_life(chance: Term, mission: float) -> Life | None:
    """The `Life` that says the same as a built-in, if there is one."""
    *numbers, _ = (term.value for term in chance.operands)
    duty = chance.operands[-1].duty(mission)
    if chance.operation == "exponential":
        return Life(failure_rate=numbers[0], duty=duty)
    if chance.operation == "Weibull" and not numbers[2]:
        return Life(scale=numbers[0], shape=numbers[1], duty=duty)
    if chance.operation == "GLM" and not 0 < numbers[2] < 1e-300:
        at_start, rate, repair = numbers
        return Life(
            failure_rate=rate, mttr=1 / repair if repair else None, on_demand=at_start or None
        )
    if chance.operation == "periodic-test" and len(numbers) < 10:
        rate, *repair_rate, interval, first = numbers
        if not repair_rate or repair_rate[0] > 1e-300:
            mttr = 1 / repair_rate[0] if repair_rate else None
            return Life(
                failure_rate=rate, mttr=mttr, test_interval=interval, first_test=first or None
            )
    return None


class _EventLife(NamedTuple):
    life: Life | None  # None if, with no repair, the probability does not always grow with time
    is_clipped: bool = False  # whether its formula leaves the range from 0 to 1 at some time


def _life_of(chance: Term, mission: float) -> _EventLife:
    if not chance.is_timed:
        return _EventLife(Life(unreliability=chance.value))
    if chance.operands and _is_plain(chance) and (life := _plain_life(chance, mission)):
        return _EventLife(life)
    formula = _TimeFormula(chance, mission)
    with np.errstate(over="ignore", invalid="ignore"):
        times = np.union1d(
            np.exp(LOG_TIMES), np.minimum(mission * np.geomspace(1e-6, 1e6, 200), 1e300)
        )
        if not (formula.has_known_tests and (np.diff(formula(times, False)) > -_ROUNDING).all()):
            return _EventLife(None)
    is_clipped = (abs(formula.unclipped(times, False) - 0.5) > 0.5 + _ROUNDING).any()
    return _EventLife(Curve(chance=formula), bool(is_clipped))


def states_repair(events: dict[str, Term]) -> bool:
    """Whether some event is repaired or tested within the mission."""
    terms = expressions.in_order(events.values(), lambda term: term.is_timed)
    return any(term.operation in _REPAIRED for term in terms)


def event_lives(events: dict[str, Term], mission: float) -> dict[str, Life]:
    """The life of every event, or none at all if one of them has none."""
    by_term = {term: _life_of(term, mission) for term in dict.fromkeys(events.values())}
    found = {name: by_term[term] for name, term in events.items()}
    if falling := [name for name, event in found.items() if event.life is None]:
        note(
            f"there is no curve and no mean time to failure, as the probability of {join_names(falling)} "
            "does not always grow with time"
        )
        return {}
    if clipped := [name for name, event in found.items() if event.is_clipped]:
        note(
            f"at other times than {mission:g}, the formula of {join_names(clipped)} leaves the range from 0 "
            "to 1. The curve and the mean time to failure take the nearer end"
        )
    return {name: life for name, (life, _) in found.items() if life is not None}
