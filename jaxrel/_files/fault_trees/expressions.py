"""The expressions of a fault tree, and the lives that they give when the time runs."""

import dataclasses
import functools
import graphlib
from collections.abc import Callable, Sequence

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


def _worked_out(operation: str, operands: Sequence[ArrayLike]) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(functools.reduce(_OPERATIONS[operation], operands))


def applied(operation: str, terms: Sequence[Term]) -> Term:
    value = float(_worked_out(operation, [term.value for term in terms]))
    if all(term.is_constant for term in terms):
        return Term(value)
    return Term(value, operation, tuple(terms))


def _share(time: Term, mission: float) -> float:
    return time.value / mission if mission else 1.0


class _Formula:
    """A term as a function of the time. A parameter that it reads twice is worked out once."""

    def __init__(self, whole: Term, mission: float) -> None:
        reads, waiting = dict[Term, tuple[Term, ...]](), [whole]
        while waiting:
            if (term := waiting.pop()) not in reads:
                reads[term] = term.operands
                waiting += term.operands
        self._terms = list(graphlib.TopologicalSorter(reads).static_order())
        self._mission = mission

    def uncut(self, time: np.ndarray) -> np.ndarray:
        values: dict[Term, ArrayLike] = {}
        for term in self._terms:
            if term.operands:
                values[term] = _worked_out(term.operation, [values[own] for own in term.operands])
            elif term.is_constant:
                values[term] = term.value
            else:
                values[term] = _share(term, self._mission) * time
        return np.asarray(values[self._terms[-1]])

    def __call__(self, time: np.ndarray) -> np.ndarray:
        chance = self.uncut(time)
        if not np.isfinite(chance).all():  # it may divide by the time, and have a limit at 0
            chance = self.uncut(np.maximum(time, 1e-290))
        # Shares that add up to 1 but for rounding must not leave a chance of lasting for ever.
        return np.where(chance > 1 - _ROUNDING, 1.0, np.maximum(chance, 0))


def life_of(chance: Term, mission: float) -> tuple[Life | None, bool]:
    """The life, if the probability grows with time, and whether it has to be held within 0 and 1."""
    if chance.is_constant:
        return Life(unreliability=chance.value), False
    if chance.operation == "exponential":
        rate, time = chance.operands
        if rate.is_constant and time.operation == "time":
            return Life(failure_rate=rate.value, duty=_share(time, mission)), False
    formula = _Formula(chance, mission)
    times = np.union1d(np.exp(LOG_TIMES), mission * np.geomspace(1e-6, 1e6, 200))
    if not (np.diff(formula(times)) > -_ROUNDING).all():
        return None, False
    return Curve(chance=formula), bool((abs(formula.uncut(times) - 0.5) > 0.5 + _ROUNDING).any())
