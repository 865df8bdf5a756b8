"""A model's named formulas and Python functions, joined into functions of its variables."""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Iterable, Mapping

from jaxrel._files.messages import at, join_names, note, quote
from jaxrel._files.models import schema
from jaxrel._files.models.constants import topological_order
from jaxrel._files.models.source import Source
from jaxrel.kernels.checks import InputError
from jaxrel.problems import formula
from jaxrel.problems.black_box import black_box
from jaxrel.problems.formula_evaluation import Formula, Value


# Stored studies know a problem by the names and fields of _Call and Calculation, so those must stay.
@dataclasses.dataclass(frozen=True)
class _Call:
    """A user's function, which is given the values that its parameters name."""

    reference: str
    function: Callable[..., Value]
    names: tuple[str, ...]

    def evaluate(self, values: Mapping[str, Value]) -> Value:
        try:
            return self.function(**{name: values[name] for name in self.names})
        except InputError:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0].rstrip('.')}"
            raise InputError(
                f"{self.reference} raised {cause}. If it does not use jax.numpy, add "
                "black_box = true beside it"
            ) from error


Expression = Formula | _Call


@dataclasses.dataclass(frozen=True)
class Calculation:
    """Named steps in their order, and then the results. Equal calculations share compiled code."""

    steps: tuple[tuple[str, Expression], ...]
    results: tuple[Expression, ...]

    def evaluate_all(self, given: Mapping[str, Value]) -> list[Value]:
        values = dict(given)
        for name, step in self.steps:
            values[name] = step.evaluate(values)
        return [result.evaluate(values) for result in self.results]

    def __call__(self, /, **values: Value) -> Value:
        return self.evaluate_all(values)[0]


def check_names(**groups: Iterable[str]) -> None:
    """Refuse a name that a formula could not use, or that has two meanings."""
    seen: dict[str, str] = {}
    for group, names in groups.items():
        for name in names:
            if not formula.is_name(name):
                raise InputError(
                    f"{group}: {quote(name)} cannot be used in a formula. A name has letters, "
                    "digits and _, and does not start with a digit"
                )
            if seen.setdefault(name, group) != group:
                raise InputError(f"{quote(name)} is in both {seen[name]} and {group}")


def names_read(source: Source, stated: schema.Function) -> list[str]:
    """The names that a formula or a function asks for."""
    if isinstance(stated, str):
        return formula.variable_names(stated)
    return [p.name for p in _parameters(source.python(stated.python)) if p.kind != p.VAR_KEYWORD]


def _parameters(function: Callable[..., Value]) -> list[inspect.Parameter]:
    try:
        return [
            p for p in inspect.signature(function).parameters.values() if p.kind != p.VAR_POSITIONAL
        ]
    except (TypeError, ValueError):
        raise InputError("the function must take its values by name") from None


class Scope:
    """The names that a model's formulas may use."""

    def __init__(
        self, source: Source, given: Collection[str], formulas: Mapping[str, schema.Function]
    ) -> None:
        self._source = source
        self._given = tuple(given)
        self._names = dict.fromkeys([*given, *formulas])
        parts = {name: self.parse(f"formulas.{name}", stated) for name, stated in formulas.items()}
        with at("formulas"):
            order = topological_order({name: part.names for name, part in parts.items()})
        self._steps = {name: parts[name] for name in order}

    def parse(self, key: str, stated: schema.Function) -> Expression:
        with at(key):
            if isinstance(stated, str):
                parsed = formula.parse(stated, self._names)
                for doubt in parsed.doubts:
                    note(f"{key}: {doubt}")
                return parsed
            function = self._source.python(stated.python)
            names: list[str] = []
            for parameter in _parameters(function):
                if parameter.kind == parameter.VAR_KEYWORD:
                    names += self._given
                elif parameter.name in self._names:
                    names.append(parameter.name)
                elif parameter.default is parameter.empty:
                    raise InputError(
                        f"{stated.python} takes {parameter.name!r}, which is not defined. "
                        f"Known: {join_names(self._names)}"
                    )
            return _Call(stated.python, self._boxed(function, stated), tuple(dict.fromkeys(names)))

    def _boxed(
        self, function: Callable[..., Value], stated: schema.PythonFunction
    ) -> Callable[..., Value]:
        if not stated.black_box:
            if stated.store is not None or stated.version is not None or stated.depends_on:
                raise InputError("store, version and depends_on need black_box = true beside them")
            return function
        return black_box(
            function,
            store=stated.store and self._source.beside(stated.store),
            version=stated.version,
            depends_on=[self._source.beside(name) for name in stated.depends_on],
        )

    def quantity(self, key: str, stated: schema.Function, advice: str) -> Calculation:
        """The calculation of a number. A comparison is refused, as it would count as 0 or 1."""
        part = last = self.parse(key, stated)
        while isinstance(last, Formula):
            if last.as_comparison():
                raise InputError(f"{key}: expected a quantity but found a comparison. {advice}")
            if last.is_condition:  # stored files may have one, so it cannot be refused
                note(
                    f"{key}: this is a condition, which counts as 1 if true and 0 if false. {advice}"
                )
            # A formula that is only the name of another one is checked as that one.
            name = last.steps[0].what
            if len(last.steps) > 1 or not isinstance(name, str) or name not in self._steps:
                break
            last = self._steps[name]
        return self.calculation([part])

    def calculation(self, results: list[Expression]) -> Calculation:
        """Only the steps that the results need are kept, as one may be a costly black box."""
        needed = {name for result in results for name in result.names}
        for name, step in reversed(self._steps.items()):
            if name in needed:
                needed.update(step.names)
        steps = tuple((name, step) for name, step in self._steps.items() if name in needed)
        return Calculation(steps, tuple(results))
