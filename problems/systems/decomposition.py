"""From a diagram's gates to a circuit.

A *module* is a gate whose parts are used nowhere outside it, so that it acts as one independent
component (Dutuit and Rauzy 1996). Each module gets a small decision diagram of its own, and a plain
series or parallel one becomes a balanced tree.
"""

import collections
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel.kernels.systems.circuit import FAILS, FIRST_COMPONENT, WORKS, Circuit
from jaxrel.problems.systems import wiring
from jaxrel.problems.systems.decisions import NO, YES, Decisions, TooLarge, Work, deep_recursion


class Gate(NamedTuple):
    """``rule`` is how many parts must work, or a `Wiring`. ``parts`` are places among the gates."""

    rule: Any
    parts: tuple[int, ...]


class Module(NamedTuple):
    """A function of independent ``inputs``. They and the ``output`` are values of the circuit."""

    output: int
    inputs: tuple[int, ...]
    decisions: Decisions | None  # None for a series or parallel pair
    root: int


class Decomposition(NamedTuple):
    """The modules come after those that they read."""

    circuit: Circuit
    modules: list[Module]


def function_of(
    gates: Sequence[Any], top: Gate, is_input: Callable[[int], bool], work: Work
) -> tuple[Decisions, int, list[int]]:
    """The decision diagram of ``top``, its root, and the gate that each of its variables is.

    Its size depends on the order of the variables. If the order as written passes the limit,
    the reverse one is tried.
    """

    def build(work: Work, direction: int) -> tuple[Decisions, int, list[int]]:
        decisions, inputs, known = Decisions(work), list[int](), dict[int, int]()

        def of_place(place: int) -> int:
            if place not in known and is_input(place):
                known[place] = decisions.node(len(inputs), YES, NO)
                inputs.append(place)
            elif place not in known:
                known[place] = of_gate(gates[place])
            return known[place]

        def of_gate(gate: Gate) -> int:
            if not isinstance(gate.rule, wiring.Wiring):
                return decisions.at_least(gate.rule, [of_place(p) for p in gate.parts[::direction]])
            order = wiring.edge_order(gate.rule)
            parts = {index: of_place(gate.parts[index]) for index in order}
            return wiring.connected(gate.rule, order, parts, decisions)

        with deep_recursion(len(gates)):
            return decisions, of_gate(top), inputs

    if all(map(is_input, top.parts)):
        return build(work, 1)
    trial = Work(work.left)
    try:
        built = build(trial, 1)
    except TooLarge:
        return build(work, -1)
    work.left = trial.left
    return built


def _kind(gate: Any) -> str | None:
    if isinstance(gate, str) or isinstance(gate.rule, wiring.Wiring):
        return None
    return "series" if gate.rule == len(gate.parts) else "parallel" if gate.rule == 1 else None


def _modules(gates: Sequence[Any]) -> list[bool]:
    """In a walk from the top, all that a module reads is visited between its entry and its exit."""
    first, last, left = ([0] * len(gates) for _ in range(3))
    stack, clock = [(len(gates) - 1, False)], 0
    while stack:
        (place, leaving), clock = stack.pop(), clock + 1
        last[place] = clock
        if leaving:
            left[place] = clock
        elif not first[place]:
            first[place] = clock
            stack += [
                (place, True),
                *((part, False) for part in getattr(gates[place], "parts", ())),
            ]
    spans: list[tuple[float, float]] = []
    modules = []
    for place, gate in enumerate(gates):
        inner = [spans[part] for part in getattr(gate, "parts", ())] or [(math.inf, 0)]
        earliest, latest = min(span[0] for span in inner), max(span[1] for span in inner)
        modules.append(earliest > first[place] and latest < left[place])
        spans.append((min(earliest, first[place]), max(latest, last[place])))
    return modules


class _Builder:
    def __init__(self, gates: Sequence[Any], components: int) -> None:
        self.gates, self.first, self.work = gates, FIRST_COMPONENT + components, Work()
        self.is_module = _modules(gates)
        self.uses = collections.Counter(p for gate in gates for p in getattr(gate, "parts", ()))
        names = [place for place, gate in enumerate(gates) if isinstance(gate, str)]
        self.values = {place: FIRST_COMPONENT + number for number, place in enumerate(names)}
        self.nodes: list[tuple[int, int, int]] = []
        self.modules: list[Module] = []

    def add(self, part: int, high: int, low: int) -> int:
        if (high, low) == (WORKS, FAILS):
            return part
        self.nodes.append((part, high, low))
        return self.first + len(self.nodes) - 1

    def value(self, place: int) -> int:
        if place not in self.values:
            gate = self.gates[place]
            self.values[place] = self.plain(gate) if _kind(gate) else self.decided(gate)
        return self.values[place]

    def plain(self, gate: Gate) -> int:
        """A series or parallel module. Only its parts that share something need decisions."""
        kind, parts, waiting = _kind(gate), [], list(gate.parts[::-1])
        while waiting:
            part = waiting.pop()
            if _kind(self.gates[part]) == kind and self.uses[part] == 1:
                waiting += self.gates[part].parts[::-1]
            else:
                parts.append(part)
        alone = {part: self.is_module[part] and self.uses[part] == 1 for part in parts}
        values = [self.value(part) for part in alone if alone[part]]
        if tangled := tuple(part for part in alone if not alone[part]):
            values.append(self.decided(Gate(len(tangled) if kind == "series" else 1, tangled)))
        while len(values) > 1:
            pairs = zip(values[::2], values[1::2], strict=False)
            values = [self.pair(kind, *two) for two in pairs] + values[len(values) // 2 * 2 :]
        return values[0]

    def pair(self, kind: str | None, one: int, other: int) -> int:
        output = self.add(one, other, FAILS) if kind == "series" else self.add(one, WORKS, other)
        self.modules.append(Module(output, (one, other), None, NO))
        return output

    def decided(self, gate: Gate) -> int:
        decisions, root, places = function_of(
            self.gates, gate, self.is_module.__getitem__, self.work
        )
        inputs, values = [self.value(place) for place in places], {NO: FAILS, YES: WORKS}
        for number in decisions.below(root):
            variable, high, low = decisions.nodes[number]
            values[number] = self.add(inputs[variable], values[high], values[low])
        if values[root] not in inputs:
            self.modules.append(Module(values[root], tuple(inputs), decisions, root))
        return values[root]


def decompose(gates: Sequence[Any], components: int) -> Decomposition:
    builder = _Builder(gates, components)
    with deep_recursion(len(gates)):
        root = builder.value(len(gates) - 1)
    nodes = np.array(builder.nodes, np.int32).reshape(-1, 3)
    return Decomposition(Circuit(components, nodes, root), builder.modules)
