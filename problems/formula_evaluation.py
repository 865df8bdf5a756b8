"""A parsed formula, and the stack machine that evaluates it. `formula.py` is the parser.

A formula is a list of steps in postfix order, so a long sum needs no recursion. The like terms of
a long sum are evaluated together as arrays, since compiling takes time for every operation.
"""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxrel.kernels.types import AnyArray, ArrayModule

Value: TypeAlias = float | AnyArray
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")


# The names _Step, _Sum and Formula enter the fingerprints of stored studies, so they must stay.
class _Step(NamedTuple):
    """One instruction of the stack machine.

    If ``takes`` is 0, it pushes ``what``: a number, a `_Sum`, or the variable of that name.
    Otherwise ``what`` names an operation, which replaces that many values on top of the stack.
    """

    what: "str | Value | _Sum"
    takes: int = 0


class _Sum(NamedTuple):
    """Groups of terms, where those of a group differ only in their numbers and variables."""

    groups: tuple[tuple[tuple[_Step, ...], ...], ...]


Step = _Step  # for the parser


def grouped_sum(terms: Iterable[tuple[Step, ...]]) -> Step:
    """One step that pushes the sum of these terms."""
    groups: dict[tuple[Step | bool, ...], list[tuple[Step, ...]]] = {}
    for term in terms:
        # Terms with different exponents are kept apart, so that whole powers stay products.
        pattern = tuple(
            step if step.takes or after.what == "power" else isinstance(step.what, float)
            for step, after in itertools.pairwise((*term, Step("")))
        )
        groups.setdefault(pattern, []).append(term)
    return Step(_Sum(tuple(map(tuple, groups.values()))))


def _operand(what: str | Value | _Sum, values: Mapping[str, Value]) -> Value:
    if isinstance(what, _Sum):
        return functools.reduce(jnp.add, [_sum_group(terms, values) for terms in what.groups])
    return values[what] if isinstance(what, str) else what


def _stack_operands(steps: Sequence[Step], values: Mapping[str, Value]) -> Value:
    """The operands that these steps push, one from each term, along a last axis."""
    operands = [step.what for step in steps]
    places = {what: place for place, what in enumerate(dict.fromkeys(operands))}
    if isinstance(operands[0], float):
        return operands[0] if len(places) == 1 else np.array(operands)
    distinct = jnp.stack(jnp.broadcast_arrays(*(_operand(what, values) for what in places)), -1)
    if len(places) in (1, len(operands)):
        return distinct
    return distinct[..., np.array([places[what] for what in operands])]


def _sum_group(terms: tuple[tuple[Step, ...], ...], values: Mapping[str, Value]) -> Value:
    if len(terms) == 1:
        return _run(terms[0], values)
    merged = [
        steps[0] if steps[0].takes else Step(_stack_operands(steps, values))
        for steps in zip(*terms, strict=True)
    ]
    each = _run(merged, values)
    return jnp.broadcast_to(each, (*jnp.shape(each)[:-1], len(terms))).sum(-1)


def _run(steps: Iterable[Step], values: Mapping[str, Value]) -> Value:
    stack: list[Value] = []
    for what, takes in steps:
        if takes:
            assert isinstance(what, str)
            stack[-takes:] = [apply(jnp, what, stack[-takes:])]
        else:
            stack.append(_operand(what, values))
    return stack[0]


def variables_in(steps: Iterable[Step]) -> set[str]:
    found = set()
    for what, takes in steps:
        if isinstance(what, _Sum):
            found |= variables_in(step for terms in what.groups for term in terms for step in term)
        elif isinstance(what, str) and not takes:
            found.add(what)
    return found


def apply(xp: ArrayModule, operation: str, arguments: Sequence[Value]) -> Value:
    """Apply one operation. Most are the NumPy function of that name, and true is 1.0."""
    if operation in _COMPARISONS:
        return xp.where(getattr(operator, operation)(*arguments), 1.0, 0.0)
    if operation == "logarithm":
        return xp.log(arguments[0]) / xp.log(arguments[1])
    if operation == "where":
        return xp.where(arguments[0] != 0, *arguments[1:])
    if operation == "power" and xp is jnp and isinstance(exponent := arguments[1], float):
        # A whole power is a few products, which are quick and allow a negative base.
        is_whole = exponent.is_integer() and abs(exponent) <= 64
        return jnp.asarray(arguments[0], float) ** (int(exponent) if is_whole else exponent)
    if len(arguments) == 1:
        return getattr(xp, operation)(arguments[0])
    return functools.reduce(getattr(xp, operation), arguments)


@dataclasses.dataclass(frozen=True)
class Formula:
    """A function of variables by name. Equal formulas share compiled code.

    ``doubts`` warns of the functions in it that a spreadsheet would read differently.
    """

    text: str
    steps: tuple[Step, ...] = dataclasses.field(repr=False)
    doubts: tuple[str, ...] = dataclasses.field(default=(), repr=False, compare=False)

    @property
    def names(self) -> set[str]:
        """The variables that it reads."""
        return variables_in(self.steps)

    def __call__(self, /, **values: Value) -> Value:
        return self.evaluate(values)

    def evaluate(self, values: Mapping[str, Value]) -> Value:
        return _run(self.steps, values)

    @property
    def is_condition(self) -> bool:
        """Whether it is true or false: a comparison, or several that are joined by AND, OR or NOT."""
        stack: list[bool] = []
        for what, takes in self.steps:
            if takes:
                joins_conditions = what in ("minimum", "maximum") and all(stack[-takes:])
                stack[-takes:] = [joins_conditions or what in _COMPARISONS]
            else:
                stack.append(False)
        return stack[0]

    def as_comparison(self) -> "tuple[str, Formula] | None":
        """For a comparison such as a <= b, its kind and the formula a - b."""
        what, takes = self.steps[-1]
        if not takes or what not in _COMPARISONS:
            return None
        return str(what), Formula(self.text, (*self.steps[:-1], Step("subtract", 2)))
