"""From a diagram's gates to a circuit.

Each module gets a small decision diagram of its own, and a plain series or parallel one becomes a
balanced tree.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np

from jaxrel.kernels.systems.circuit import FAILS, FIRST_COMPONENT, WORKS, Circuit
from jaxrel.problems.systems import orders, wiring
from jaxrel.problems.systems.decisions import (
    BDD,
    FALSE,
    TRUE,
    StepCounter,
    TooLarge,
    deep_recursion,
)
from jaxrel.problems.systems.gates import (
    NEGATION,
    Element,
    Gate,
    count_uses,
    find_modules,
    flatten_gate,
    gate_at,
    independent_groups,
    kind_of,
    plain_gate,
    simplify,
)

# A diagram that takes fewer steps than this as it was written is not worth rearranging.
_QUICK = 20_000
_Solution = TypeVar("_Solution")
# An order of the variables: as the parts were written, the reverse, or a list of indices.
_Order: TypeAlias = Literal["written", "reversed"] | list[int]


class Module(NamedTuple):
    """A function of independent ``inputs``. They and the ``output`` are values of the circuit."""

    output: int
    inputs: tuple[int, ...]
    bdd: BDD | None  # None for a series or parallel pair
    root: int


class Decomposition(NamedTuple):
    """A diagram's circuit, and its modules, each listed after those that it reads."""

    circuit: Circuit
    modules: list[Module]
    work_limit: int


class GateFunction(NamedTuple):
    """A gate as a decision diagram. Variable k stands for the entry ``inputs[k]`` of the gates."""

    bdd: BDD
    root: int
    inputs: list[int]


def _build_in_order(
    gates: Sequence[Element],
    top: Gate,
    is_input: Callable[[int], bool],
    order: _Order,
    work: StepCounter,
) -> GateFunction:
    bdd = BDD(work)
    inputs: list[int] = []
    known: dict[int, int] = {}

    def of_index(index: int) -> int:
        if index not in known and is_input(index):
            known[index] = bdd.node(len(inputs), TRUE, FALSE)
            inputs.append(index)
        elif index not in known:
            known[index] = of_gate(gate_at(gates, index))
        return known[index]

    def of_gate(gate: Gate) -> int:
        if gate.rule == NEGATION:
            return bdd.if_then_else(of_index(gate.parts[0]), FALSE, TRUE)
        if not isinstance(gate.rule, wiring.Wiring):
            in_order = reversed(gate.parts) if order == "reversed" else gate.parts
            parts = [of_index(part) for part in in_order]
            if isinstance(order, list):
                parts.sort(key=lambda part: bdd.nodes[part][0])
            return bdd.at_least(gate.rule, parts)
        edges = wiring.edge_order(gate.rule)
        functions = {index: of_index(gate.parts[index]) for index in edges}
        return wiring.connectivity_function(gate.rule, edges, functions, bdd)

    with deep_recursion(len(gates)):
        if isinstance(order, list):
            for index in order:  # a variable gets its number when it is first met
                of_index(index)
        return GateFunction(bdd, of_gate(top), inputs)


def build_bdd(
    gates: Sequence[Element],
    top: Gate,
    is_module: Sequence[bool],
    work: StepCounter,
    is_input: Callable[[int], bool] | None = None,
) -> GateFunction:
    """The decision diagram of ``top``.

    The variables are the modules, unless ``is_input`` picks others. Several orders are tried in
    turn, with more and more steps, and only the one that succeeds is charged to ``work``.
    """
    build = functools.partial(_build_in_order, gates, top, is_input or is_module.__getitem__)
    if all(is_module[part] for part in top.parts) or work.left <= _QUICK:
        return build("written", work)
    to_try: list[_Order] = ["written"]
    for allowance in (_QUICK, 10 * _QUICK, work.left):
        steps = min(allowance, work.left)
        for order in to_try:
            trial = StepCounter(work.limit, steps)
            with contextlib.suppress(TooLarge):
                built = build(order, trial)
                work.spend(steps - trial.left)
                return built
        if len(to_try) == 1:
            heuristics = orders.candidate_orders(gates, top, is_module.__getitem__)
            to_try = [*heuristics, "written", "reversed"]
        elif steps == work.left:
            break
    raise work.error()


class _CircuitBuilder:
    def __init__(self, gates: Sequence[Element], components: int, work: StepCounter) -> None:
        self.gates = gates
        self.work = work
        self.first_node = FIRST_COMPONENT + components
        self.is_module = find_modules(gates)
        self.uses = count_uses(gates)
        names = [index for index, gate in enumerate(gates) if isinstance(gate, str)]
        self.values = {index: FIRST_COMPONENT + number for number, index in enumerate(names)}
        self.nodes: list[tuple[int, int, int]] = []
        self.modules: list[Module] = []

    def add_node(self, part: int, high: int, low: int) -> int:
        if (high, low) == (WORKS, FAILS):
            return part
        self.nodes.append((part, high, low))
        return self.first_node + len(self.nodes) - 1

    def value_of(self, index: int) -> int:
        """The circuit's value for an entry of the gates, which is built when it is first needed."""
        if index not in self.values:
            gate = gate_at(self.gates, index)
            self.values[index] = self.add_plain_gate(gate) if kind_of(gate) else self.add_bdd(gate)
        return self.values[index]

    def add_plain_gate(self, gate: Gate) -> int:
        """A series or parallel module. Only its parts that share something need decisions."""
        kind = kind_of(gate)
        parts = flatten_gate(self.gates, gate, self.uses)
        alone = {part: self.is_module[part] and self.uses[part] == 1 for part in parts}
        values = [self.value_of(part) for part in alone if alone[part]]
        for group in independent_groups(self.gates, [part for part in alone if not alone[part]]):
            values.append(self.add_bdd(plain_gate(kind, group)))
        while len(values) > 1:
            pairs = zip(values[::2], values[1::2], strict=False)
            values = [self.add_pair(kind, *two) for two in pairs] + values[len(values) // 2 * 2 :]
        return values[0]

    def add_pair(self, kind: str | None, one: int, other: int) -> int:
        output = (
            self.add_node(one, other, FAILS)
            if kind == "series"
            else self.add_node(one, WORKS, other)
        )
        self.modules.append(Module(output, (one, other), None, FALSE))
        return output

    def add_bdd(self, gate: Gate) -> int:
        bdd, root, indices = build_bdd(self.gates, gate, self.is_module, self.work)
        inputs = [self.value_of(index) for index in indices]
        values = {FALSE: FAILS, TRUE: WORKS}
        for number in bdd.reachable(root):
            variable, high, low = bdd.nodes[number]
            values[number] = self.add_node(inputs[variable], values[high], values[low])
        if values[root] not in inputs:
            self.modules.append(Module(values[root], tuple(inputs), bdd, root))
        return values[root]


def solve_within_limit(
    gates: Sequence[Element],
    limit: int,
    solve: Callable[[Sequence[Element], StepCounter], _Solution],
) -> _Solution:
    """Call ``solve`` on the gates as they were written, or on simplified ones if that is not quick."""
    with contextlib.suppress(TooLarge):
        return solve(gates, StepCounter(limit, min(limit, _QUICK)))
    return solve(simplify(gates), StepCounter(limit))


def decompose(gates: Sequence[Element], components: int, limit: int) -> Decomposition:
    def solve(gates: Sequence[Element], work: StepCounter) -> Decomposition:
        builder = _CircuitBuilder(gates, components, work)
        with deep_recursion(len(gates)):
            root = builder.value_of(len(gates) - 1)
        nodes = np.array(builder.nodes, np.int32).reshape(-1, 3)
        return Decomposition(Circuit(components, nodes, root), builder.modules, limit)

    return solve_within_limit(gates, limit, solve)
