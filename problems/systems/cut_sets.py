"""Minimal cut and path sets, as zero-suppressed decision diagrams (Rauzy 1993)."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.systems.circuit import FAILS, FIRST_COMPONENT
from jaxrel.problems.systems.decisions import NO, YES, Decisions, Work, deep_recursion
from jaxrel.problems.systems.decomposition import Decomposition, Module, function_of

MOST_SETS = 100_000


class _Families(Decisions):
    """Families of sets. A node's high branch holds the sets with its variable, less that variable.

    `NO` is the family of no set, and `YES` that of the empty set alone.
    """

    def node(self, variable: int, high: int, low: int) -> int:
        return low if high == NO else self.stored((variable, high, low))

    def minimal(self, decisions: Decisions, root: int, cuts: bool) -> int:
        """The minimal path sets of a monotone function, or its minimal cut sets."""

        @functools.cache
        def without(kept: int, dropped: int) -> int:
            if NO in (kept, dropped) or kept == dropped:
                return NO if kept == dropped else kept
            self.work.spend()
            (a, a1, a0), (b, b1, b0) = self.nodes[kept], self.nodes[dropped]
            if a > b:
                return without(kept, b0)
            if a < b:
                return self.node(a, a1, without(a0, dropped))
            return self.node(a, without(a1, b1), without(a0, b0))

        families = {NO: YES, YES: NO} if cuts else {NO: NO, YES: YES}
        for number in decisions.below(root):
            variable, high, low = decisions.nodes[number]
            needed, spared = (families[branch] for branch in ((low, high) if cuts else (high, low)))
            families[number] = self.node(variable, without(needed, spared), spared)
        return families[root]


def minimal_sets(gates: Sequence[Any], cuts: bool, order: int | None) -> list[frozenset[str]]:
    largest = len(gates) if order is None else checks.whole_number("order", order)
    decisions, root, places = function_of(
        gates, gates[-1], lambda p: isinstance(gates[p], str), Work()
    )
    families = _Families(Work())
    with deep_recursion(len(gates)):
        root = families.minimal(decisions, root, cuts)
    least = {NO: len(gates) + largest + 1, YES: 0}
    for number in families.below(root):
        _, high, low = families.nodes[number]
        least[number] = min(1 + least[high], least[low])

    def members() -> Iterator[list[int]]:
        stack: list[tuple[int, int, Any]] = [(root, 0, None)]
        while stack:
            number, size, chain = stack.pop()
            if size + least[number] > largest:
                continue
            if number == YES:
                yield chain
            else:
                variable, high, low = families.nodes[number]
                stack += [(low, size, chain), (high, size + 1, (places[variable], chain))]

    found = []
    for chain in members():
        found.append(chain)
        if len(found) > MOST_SETS:
            raise InputError(
                f"there are over {MOST_SETS:,} minimal {'cut' if cuts else 'path'} sets: "
                f"ask for the small ones, with an order of {least[root]} or a little more"
            )
    ordered = sorted((sorted(_unchained(chain)) for chain in found), key=lambda s: (len(s), s))
    return [frozenset(gates[place] for place in places) for places in ordered]


def _unchained(chain: Any) -> Iterator[int]:
    while chain is not None:
        place, chain = chain
        yield place


def _others_failed(module: Module, fails: list[float], work: Work) -> list[float]:
    """For each input, the chance that all the rest of some minimal cut set with it has failed."""
    assert module.decisions is not None
    families, unions = _Families(work), Decisions(work)
    cuts = families.minimal(module.decisions, module.root, cuts=True)
    members, chances = families.below(cuts), [0.0, 1.0]
    work.spend(len(members) * len(fails) // 8)

    def union(variable: int, high: int, low: int) -> int:
        return unions.node(variable, unions.choose(high, YES, low), low)

    whole = {NO: NO, YES: YES}
    for number in members:
        variable, high, low = families.nodes[number]
        whole[number] = union(variable, whole[high], whole[low])
    roots = []
    for wanted in range(len(fails)):
        holding: dict[int, int] = {}
        for number in members:
            variable, high, low = families.nodes[number]
            if variable == wanted:
                holding[number] = whole[high]
            elif variable < wanted:
                holding[number] = union(variable, holding.get(high, NO), holding.get(low, NO))
        roots.append(holding.get(cuts, NO))
    for variable, high, low in unions.nodes[2:]:
        chances.append(fails[variable] * chances[high] + (1 - fails[variable]) * chances[low])
    return [chances[root] for root in roots]


def cut_set_unions(system: Decomposition, works: np.ndarray, fails: np.ndarray) -> np.ndarray:
    """For each component, the chance that some minimal cut set with it has failed.

    Modules are independent, so that chance is a product over the modules that hold the component.
    """
    circuit, work = system.circuit, Work(2 * Work().left)
    p, q = [0.0, 1.0, *works], [1.0, 0.0, *fails]
    for part, high, low in circuit.nodes.tolist():
        p.append(p[part] * p[high] + q[part] * p[low])
        q.append(p[part] * q[high] + q[part] * q[low])
    first, shares = FIRST_COMPONENT + circuit.components, np.zeros(len(q))
    shares[circuit.root] = 1
    for module in reversed(system.modules):
        inputs = [q[value] for value in module.inputs]
        if module.decisions is None:
            others = (
                [1.0, 1.0] if circuit.nodes[module.output - first, 2] == FAILS else inputs[::-1]
            )
        else:
            with deep_recursion(len(inputs)):
                others = _others_failed(module, inputs, work)
        shares[list(module.inputs)] = shares[module.output] * np.array(others)
    return shares[FIRST_COMPONENT:first] * fails
