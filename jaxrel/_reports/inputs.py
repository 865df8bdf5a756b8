"""What a reliability report says of the model: g, the variables, and their dependence."""

import ast
import contextlib
import functools
import inspect
import itertools
import textwrap
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd

from jaxrel._reports.page import Listing, PageItem
from jaxrel._reports.tables import ReportTable
from jaxrel.problems.black_box import BlackBox, unwrapped
from jaxrel.problems.formula_evaluation import Formula
from jaxrel.problems.structural.composed import Vector
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.model import OneMode
from jaxrel.problems.structural.variable import Distribution, Interval

_MOST_FUNCTIONS, _MOST_PAIRS = 12, 300
_CORRELATIONS = {
    "pearson": "They are those of the variables themselves (Pearson)",
    "spearman": "They are those of the variables' ranks (Spearman)",
    "normal": "They are those of the variables' normal scores",
}


def _source(function: Callable[..., object]) -> str:
    """Python gives the whole lines of a lambda, so it is cut out of them if it is the only one there."""
    if inspect.isfunction(function) and function.__name__ == "<lambda>":
        text = "".join(inspect.findsource(function)[0])
        with contextlib.suppress(SyntaxError):
            found = [
                node
                for node in ast.walk(ast.parse(text))
                if isinstance(node, ast.Lambda) and node.lineno == function.__code__.co_firstlineno
            ]
            if len(found) == 1:
                return ast.unparse(found[0])
    return textwrap.dedent(inspect.getsource(function)).rstrip()


def _python_lines(function: Callable[..., object], seen: list[object]) -> Iterator[str]:
    """The source of a function and of those of its own file that it calls, and the numbers they read."""
    function = unwrapped(function)
    if isinstance(function, functools.partial):
        bound = [*map(repr, function.args), *(f"{k}={v!r}" for k, v in function.keywords.items())]
        yield from _python_lines(function.func, seen)
        yield f"# called with {textwrap.shorten(', '.join(bound), 400)}"
        return
    if function in seen or len(seen) >= _MOST_FUNCTIONS:
        return
    seen.append(function)
    try:
        yield _source(function)
    except (OSError, TypeError):
        name = getattr(function, "__name__", type(function).__name__)
        yield f"# {name}: a Python function whose source is not available"
    with contextlib.suppress(TypeError, ValueError):
        read = inspect.getclosurevars(function)
        for name, value in sorted({**read.globals, **read.nonlocals}.items()):
            inner = unwrapped(value) if callable(value) else None
            if inspect.isfunction(inner) and inner.__module__ == function.__module__:
                yield from _python_lines(inner, seen)
            elif isinstance(value, int | float | np.ndarray | np.number) and np.size(value) <= 50:
                yield f"# {name} = {np.asarray(value).tolist()}"


def function_text(function: Callable[..., object], name: str) -> str:
    """A model file's formulas as they were written, or the source of a Python function."""
    if isinstance(function, OneMode):
        return f"{function_text(function.g, name)}\n# only the mode {function.name}"
    if isinstance(function, Formula):
        return f"{name} = {function.text}"
    from jaxrel._files.models.written import written_parts

    if (parts := written_parts(function, name)) is None:
        return "\n".join(_python_lines(function, []))
    lines = [f"{key} = {text}" for key, text, _ in parts]
    seen: list[object] = []
    for *_, python in parts:
        lines += [] if python is None else ["", *_python_lines(python, seen)]
    return "\n".join(lines)


def _variable_row(name: str, variable: object, unit: str) -> dict[str, object]:
    row: dict[str, object] = {"variable": name, "unit": unit, "stated as": repr(variable)}
    if isinstance(variable, Distribution):
        mean, std = float(variable.mean), float(variable.std)
        return row | {
            "mean": mean,
            "std": std,
            "cov": std / abs(mean) if abs(mean) > 1e-9 * std else np.nan,
        }
    if isinstance(variable, Vector | Interval):
        return row
    return row | {"stated as": f"the constant {float(np.asarray(variable)):.12g}"}


def _dependence(state: LimitState) -> list[PageItem]:
    items: list[PageItem] = []
    if state.correlation is not None:
        names, matrix = state.random_names, np.asarray(state.correlation)
        places = np.argwhere(np.triu(matrix, 1))
        pairs = [(f"{names[i]} and {names[j]}", matrix[i, j]) for i, j in places[:_MOST_PAIRS]]
        note = f"{_CORRELATIONS[state.correlation_kind]}, and are joined by the Nataf model."
        if len(places) > _MOST_PAIRS:
            note += f" These are the first {_MOST_PAIRS} of {len(places):,} pairs."
        if pairs:
            frame = pd.DataFrame(pairs, columns=["variables", "correlation"])
            items.append(ReportTable("correlations", "Correlations", note, frame))
    for name, variable in state.variables.items():
        if isinstance(variable, Vector) and variable.correlation is not None:
            others = np.asarray(variable.correlation)[~np.eye(variable.size, dtype=bool)]
            items.append(
                f"The entries of {name} have correlations from {others.min(initial=1):z.3g} to "
                f"{others.max(initial=-1):z.3g}. {_CORRELATIONS[state.correlation_kind]}."
            )
    items += [
        f"{', '.join(group)} are joined by {copula}." for group, copula in state.copula.items()
    ]
    return [
        *items,
        "All other variables are independent." if items else "The variables are independent.",
    ]


def model_section(state: LimitState, units: Mapping[str, str]) -> list[PageItem]:
    kind = (
        "It is a black box, so its derivatives come from differences. "
        if isinstance(state.g, BlackBox)
        else ""
    )
    items: list[PageItem] = [
        f"Failure is g ≤ 0. {kind}".strip(),
        Listing(function_text(state.g, "g")),
    ]
    if state.structure is not None:
        items.append(f"The structure holds as this diagram of its modes does: {state.structure}.")
    rows = itertools.starmap(
        lambda k, v: _variable_row(k, v, units.get(k, "")), state.variables.items()
    )
    frame = pd.DataFrame(rows)
    note = "Units are shown as they were given, and were not converted." if units else ""
    table = ReportTable(
        "variables", "Variables", note, frame if units else frame.drop(columns="unit")
    )
    return [*items, table, *_dependence(state)]
