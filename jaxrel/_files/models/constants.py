"""A model's constants, and the formulas that stand where it takes a number."""

import graphlib
from collections.abc import Iterable, Mapping
from typing import Any

from jaxrel._files.text import at, listed, note
from jaxrel.kernels.checks import InputError
from jaxrel.problems import formula


def in_order(reads: Mapping[str, Iterable[str]]) -> list[str]:
    """The names, each after those that it reads."""
    graph = {name: sorted(set(others) & reads.keys()) for name, others in reads.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        raise InputError(f"these are defined by one another: {listed(error.args[1])}") from None


class Constants:
    """``spent`` holds those that have gone into other numbers, which would not follow a change."""

    def __init__(self) -> None:
        self.values: dict[str, float] = {}
        self.spent: set[str] = set()

    def define(self, stated: Mapping[str, Any]) -> dict[str, Any]:
        """The constants with their formulas worked out. What is no number is left to the schema."""
        self.values |= {
            k: float(v) for k, v in stated.items() if type(v) in (int, float) and abs(v) < 1e308
        }
        texts = {name: text for name, text in stated.items() if isinstance(text, str)}
        with at("constants"):
            order = in_order({name: formula.words(text) for name, text in texts.items()})
        for name in order:
            with at(f"constants.{name}"):
                self.values[name] = self.value(texts[name])
        return {name: self.values.get(name, given) for name, given in stated.items()}

    def value(self, text: str) -> float:
        number, names, doubts = formula.worked_out(text, self.values)
        self.spent |= names
        for doubt in doubts:
            note(doubt)
        return number
