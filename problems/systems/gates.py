"""A diagram as a list of names and gates, each after its parts.

A *module* is a gate whose parts are used nowhere outside it, so that it acts as one independent
component (Dutuit and Rauzy 1996).
"""

import collections
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from jaxrel.problems.systems import wiring

# The rule of a gate that works while its one part is failed.
NEGATION = 0


class Gate(NamedTuple):
    """``rule`` is how many parts must work, `NEGATION` or a `Wiring`. ``parts`` are indices into the list."""

    rule: int | wiring.Wiring
    parts: tuple[int, ...]


# An entry of the list: a gate, or the name of a component.
Element: TypeAlias = Gate | str


def parts_of(gate: Element) -> tuple[int, ...]:
    return () if isinstance(gate, str) else gate.parts


def gate_at(gates: Sequence[Element], index: int) -> Gate:
    """The entry at an index that is known not to hold a name."""
    gate = gates[index]
    assert isinstance(gate, Gate)
    return gate


def plain_gate(kind: str | None, parts: Sequence[int]) -> Gate:
    return Gate(len(parts) if kind == "series" else 1, tuple(parts))


def count_uses(gates: Sequence[Element]) -> collections.Counter[int]:
    return collections.Counter(part for gate in gates for part in parts_of(gate))


def kind_of(gate: Element) -> str | None:
    """Either "series" or "parallel", or None for any other gate and for a name."""
    if isinstance(gate, str) or isinstance(gate.rule, wiring.Wiring):
        return None
    if gate.rule == len(gate.parts):
        return "series"
    return "parallel" if gate.rule == 1 else None


def find_modules(gates: Sequence[Element]) -> list[bool]:
    """Whether each entry is a module.

    In a depth-first walk, all visits to a module's descendants fall between its entry and its exit.
    """
    entry_time, last_visit, exit_time = ([0] * len(gates) for _ in range(3))
    stack = [(len(gates) - 1, False)]
    clock = 0
    while stack:
        index, leaving = stack.pop()
        clock += 1
        last_visit[index] = clock
        if leaving:
            exit_time[index] = clock
        elif not entry_time[index]:
            entry_time[index] = clock
            stack.append((index, True))
            stack += [(part, False) for part in parts_of(gates[index])]
    spans: list[tuple[float, float]] = []
    modules = []
    for index, gate in enumerate(gates):
        inner = [spans[part] for part in parts_of(gate)] or [(math.inf, 0)]
        earliest, latest = min(span[0] for span in inner), max(span[1] for span in inner)
        modules.append(earliest > entry_time[index] and latest < exit_time[index])
        spans.append((min(earliest, entry_time[index]), max(latest, last_visit[index])))
    return modules


def flatten_gate(gates: Sequence[Element], gate: Gate, uses: collections.Counter[int]) -> list[int]:
    """The distinct parts of a series or parallel gate, with those of like gates that only it uses."""
    kind = kind_of(gate)
    parts = []
    waiting = list(gate.parts[::-1])
    while waiting:
        part = waiting.pop()
        if kind_of(gates[part]) == kind and uses[part] == 1:
            waiting += parts_of(gates[part])[::-1]
        else:
            parts.append(part)
    return list(dict.fromkeys(parts))


def independent_groups(gates: Sequence[Element], parts: Sequence[int]) -> list[list[int]]:
    """Split the parts into groups that share no component."""
    found_by: dict[int, int] = {}  # the first of the parts that reached each entry
    parents = list(range(len(parts)))  # a union-find forest

    def find_root(member: int) -> int:
        while parents[member] != member:
            parents[member] = parents[parents[member]]
            member = parents[member]
        return member

    for member, part in enumerate(parts):
        stack = [part]
        while stack:
            index = stack.pop()
            if index in found_by:
                parents[find_root(found_by[index])] = member
            else:
                found_by[index] = member
                stack += parts_of(gates[index])
    groups = collections.defaultdict(list)
    for index, part in enumerate(parts):
        groups[find_root(index)].append(part)
    return list(groups.values())


def simplify(gates: Sequence[Element]) -> list[Element]:
    """The same function, with more modules. The names keep their order.

    Like gates are merged. Then modules that always stand side by side become one module.
    """
    uses, is_module = count_uses(gates), find_modules(gates)
    parts: dict[int, list[int]] = {len(gates) - 1: []}
    readers = collections.defaultdict(list)
    for index in reversed(range(len(gates))):
        if index in parts and not isinstance(gate := gates[index], str):
            parts[index] = flatten_gate(gates, gate, uses) if kind_of(gate) else list(gate.parts)
            for part in parts[index]:
                parts.setdefault(part, [])
                readers[part].append(index)

    names = [index for index, gate in enumerate(gates) if isinstance(gate, str)]
    new_gates = {gates[index]: number for number, index in enumerate(names)}
    new_index = {index: number for number, index in enumerate(names)}

    def add_gate(gate: Gate) -> int:
        return new_gates.setdefault(gate, len(new_gates))

    for index in sorted(parts.keys() - new_index.keys()):
        kind = kind_of(gates[index])
        if kind is None:
            renumbered = tuple(new_index[part] for part in parts[index])
            new_index[index] = add_gate(Gate(gate_at(gates, index).rule, renumbered))
            continue
        siblings = collections.defaultdict(list)
        for part in parts[index]:
            alike = is_module[part] and all(kind_of(gates[r]) == kind for r in readers[part])
            siblings[tuple(readers[part]) if alike else part].append(new_index[part])
        grouped = [
            add_gate(plain_gate(kind, sorted(group))) if len(group) > 1 else group[0]
            for group in siblings.values()
        ]
        new_index[index] = add_gate(plain_gate(kind, grouped))
    return list(new_gates)
