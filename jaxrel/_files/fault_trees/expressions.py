"""The expressions of a fault tree, and the lives that they give when the time runs."""

import dataclasses
import functools
import graphlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxrel.problems.systems.lifetimes import LOG_TIMES, Curve, Life

ARITHMETIC = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide}
_OPERATIONS: dict[str, Callable[..., np.ndarray]] = {
    **ARITHMETIC,
    "exponential": lambda rate, time: -np.expm1(-np.multiply(rate, time)),
}
_ROUNDING = 1e-14


@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    """An expression, with its ``value`` at the end of the mission. A constant has no ``operation``."""

    value: float
    operation: str = ""
    operands: tuple["Term", ...] = ()

    @property
    def is_constant(self) -> bool:
        return not self.operation


def running_time(value: float) -> Term:
    """A time that grows from 0 to ``value`` over the mission."""
    return Term(value, "time")


def _evaluate(operation: str, operands: Sequence[ArrayLike]) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(functools.reduce(_OPERATIONS[operation], operands))


def combine(operation: str, terms: Sequence[Term]) -> Term:
    value = float(_evaluate(operation, [term.value for term in terms]))
    if all(term.is_constant for term in terms):
        return Term(value)
    return Term(value, operation, tuple(terms))


def _duty(time: Term, mission: float) -> float:
    """The share of the mission that this time is."""
    return time.value / mission if mission else 1.0


class _TimeFunction:
    """A term as a function of the time. A parameter that it reads twice is worked out once."""

    def __init__(self, whole: Term, mission: float) -> None:
        reads: dict[Term, tuple[Term, ...]] = {}
        waiting = [whole]
        while waiting:
            if (term := waiting.pop()) not in reads:
                reads[term] = term.operands
                waiting += term.operands
        self._terms = list(graphlib.TopologicalSorter(reads).static_order())
        self._mission = mission

    def unclipped(self, time: np.ndarray) -> np.ndarray:
        values: dict[Term, ArrayLike] = {}
        for term in self._terms:
            if term.operands:
                values[term] = _evaluate(term.operation, [values[own] for own in term.operands])
            elif term.is_constant:
                values[term] = term.value
            else:
                values[term] = _duty(term, self._mission) * time
        return np.asarray(values[self._terms[-1]])

    def __call__(self, time: np.ndarray) -> np.ndarray:
        chance = self.unclipped(time)
        if not np.isfinite(chance).all():  # it may divide by the time, and have a limit at 0
            chance = self.unclipped(np.maximum(time, 1e-290))
        # A probability that rounding keeps just below 1 would make the mean life infinite.
        return np.where(chance > 1 - _ROUNDING, 1.0, np.maximum(chance, 0))


class EventLife(NamedTuple):
    life: Life | None  # None if the probability does not always grow with time
    is_clipped: bool = False  # whether its formula leaves the range from 0 to 1 at some time


def life_of(chance: Term, mission: float) -> EventLife:
    if chance.is_constant:
        return EventLife(Life(unreliability=chance.value))
    if chance.operation == "exponential":
        rate, time = chance.operands
        if rate.is_constant and time.operation == "time":
            return EventLife(Life(failure_rate=rate.value, duty=_duty(time, mission)))
    function = _TimeFunction(chance, mission)
    times = np.union1d(np.exp(LOG_TIMES), mission * np.geomspace(1e-6, 1e6, 200))
    if not (np.diff(function(times)) > -_ROUNDING).all():
        return EventLife(None)
    is_clipped = (abs(function.unclipped(times) - 0.5) > 0.5 + _ROUNDING).any()
    return EventLife(Curve(chance=function), bool(is_clipped))
