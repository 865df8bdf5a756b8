"""A model file's functions as their author wrote them, for a report."""

from collections.abc import Callable
from typing import NamedTuple

from jaxrel._files.models.functions import Calculation, Expression
from jaxrel._files.models.limit_state import _FailureModes
from jaxrel._files.models.problem import _OfPoint
from jaxrel.problems.formula_evaluation import Formula


class WrittenPart(NamedTuple):
    """``text`` is a formula, or the "file.py:name" of the ``python`` function."""

    name: str
    text: str
    python: Callable[..., object] | None


def _written(name: str, expression: Expression) -> WrittenPart:
    if isinstance(expression, Formula):
        return WrittenPart(name, expression.text, None)
    return WrittenPart(name, expression.reference, expression.function)


def written_parts(function: object, name: str) -> list[WrittenPart] | None:
    """The results, and then the steps that they read. None if the function is not from a file."""
    names = [name]
    if isinstance(function, _FailureModes):
        names, function = [f"{name}.{mode}" for mode in function.names], function.calculation
    elif isinstance(function, _OfPoint):
        names, function = [name] * len(function.program.results), function.program
    if not isinstance(function, Calculation):
        return None
    return [
        _written(*part) for part in (*zip(names, function.results, strict=True), *function.steps)
    ]
