"""A model's constants, and the formulas that stand where it takes a number."""

import graphlib
from collections.abc import Iterable, Mapping

from jaxrel._files.messages import at, join_names, note
from jaxrel.kernels.checks import InputError
from jaxrel.problems import formula


def topological_order(reads: Mapping[str, Iterable[str]]) -> list[str]:
    """The names, each after those that it reads."""
    graph = {name: sorted(set(others) & reads.keys()) for name, others in reads.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        raise InputError(f"these are defined by one another: {join_names(error.args[1])}") from None


class Constants:
    """A model's constants.

    ``spent`` names those from which another number was computed while the file was read. They
    cannot be swept, as that number would not change with them.
    """

    def __init__(self) -> None:
        self.values: dict[str, float] = {}
        self.spent: set[str] = set()

    def define(self, stated: Mapping[str, object]) -> dict[str, object]:
        """The constants with their formulas worked out. What is no number is left to the schema."""
        for name, given in stated.items():
            if (
                isinstance(given, int | float)
                and not isinstance(given, bool)
                and abs(given) < 1e308
            ):
                self.values[name] = float(given)
        texts = {name: text for name, text in stated.items() if isinstance(text, str)}
        with at("constants"):
            order = topological_order(
                {name: formula.variable_names(text) for name, text in texts.items()}
            )
        for name in order:
            with at(f"constants.{name}"):
                self.values[name] = self.value(texts[name])
        return {name: self.values.get(name, given) for name, given in stated.items()}

    def value(self, text: str) -> float:
        """Evaluate a formula of the constants."""
        number, names, doubts = formula.fold(text, self.values)
        self.spent |= names
        for doubt in doubts:
            note(doubt)
        return number
