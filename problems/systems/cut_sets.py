"""Minimal cut and path sets, as zero-suppressed decision diagrams (Rauzy 1993)."""

import functools
import heapq
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.problems.systems.decisions import BDD, FALSE, TRUE, StepCounter, deep_recursion
from jaxrel.problems.systems.decomposition import GateFunction, build_bdd, solve_within_limit
from jaxrel.problems.systems.gates import Element, find_modules, gate_at

MOST_SETS = 100_000
# A set as a linked list of (member, rest), so that sets with a common start share it.
_LinkedSet: TypeAlias = "tuple[int, _LinkedSet] | None"
# The probability of the members so far, the node of the rest, and those members.
_Branch: TypeAlias = "tuple[float, int, _LinkedSet]"


class ZDD(BDD):
    """Families of sets. A node's high branch holds the sets with its variable, less that variable.

    `FALSE` is the family of no set, and `TRUE` that of the empty set alone.
    """

    def node(self, variable: int, high: int, low: int) -> int:
        return low if high == FALSE else self.intern_node((variable, high, low))

    def minimal(self, bdd: BDD, root: int, cuts: bool) -> int:
        """The minimal path sets of a monotone function, or its minimal cut sets."""

        @functools.cache
        def without(kept: int, dropped: int) -> int:
            """The sets of the family ``kept`` that are not in the family ``dropped``."""
            if kept == dropped:
                return FALSE
            if FALSE in (kept, dropped):
                return kept
            self.work.spend()
            a, a1, a0 = self.nodes[kept]
            b, b1, b0 = self.nodes[dropped]
            if a > b:
                return without(kept, b0)
            if a < b:
                return self.node(a, a1, without(a0, dropped))
            return self.node(a, without(a1, b1), without(a0, b0))

        families = {FALSE: TRUE, TRUE: FALSE} if cuts else {FALSE: FALSE, TRUE: TRUE}
        for number in bdd.reachable(root):
            variable, high, low = bdd.nodes[number]
            # A cut set holds failed components, so for cuts the two branches change roles.
            holding, lacking = (low, high) if cuts else (high, low)
            minimal = without(families[holding], families[lacking])
            families[number] = self.node(variable, minimal, families[lacking])
        return families[root]


def _family(
    gates: Sequence[Element], cuts: bool, limit: int
) -> tuple[ZDD, int, list[int], Sequence[Element]]:
    """The minimal sets as a diagram and its root. Variable k is the entry ``indices[k]`` of the gates."""

    def solve(
        gates: Sequence[Element], work: StepCounter
    ) -> tuple[Sequence[Element], GateFunction]:
        def is_name(index: int) -> bool:
            return isinstance(gates[index], str)

        return gates, build_bdd(gates, gate_at(gates, -1), find_modules(gates), work, is_name)

    gates, (bdd, root, indices) = solve_within_limit(gates, limit, solve)
    zdd = ZDD(StepCounter(limit))
    with deep_recursion(len(gates)):
        return zdd, zdd.minimal(bdd, root, cuts), indices, gates


def likeliest(
    gates: Sequence[Element], fails: Mapping[str, float], most: int, limit: int
) -> tuple[list[tuple[tuple[str, ...], float]], int]:
    """The likeliest minimal cut sets with their probabilities, by best-first search, and the count of all."""
    zdd, root, indices, gates = _family(gates, True, limit)
    chances = [fails[str(gates[index])] for index in indices]
    best, counts = {FALSE: 0.0, TRUE: 1.0}, {FALSE: 0, TRUE: 1}
    for number in zdd.reachable(root):
        variable, high, low = zdd.nodes[number]
        best[number] = max(chances[variable] * best[high], best[low])
        counts[number] = counts[high] + counts[low]
    found: list[tuple[tuple[str, ...], float]] = []
    # An entry stands for the sets that begin with its members, and is ranked by the likeliest of them.
    waiting: list[tuple[float, int, float, int, _LinkedSet]] = [(-best[root], 0, 1.0, root, None)]
    entries = 0
    while waiting and len(found) < most:
        *_, chance, number, chain = heapq.heappop(waiting)
        while number != TRUE:
            variable, high, low = zdd.nodes[number]
            taken: _Branch = chance * chances[variable], high, (indices[variable], chain)
            left: _Branch = chance, low, chain
            if low != FALSE:
                if best[low] > chances[variable] * best[high]:
                    taken, left = left, taken
                entries += 1
                heapq.heappush(waiting, (-left[0] * best[left[1]], entries, *left))
            chance, number, chain = taken
        names = tuple(str(gates[index]) for index in sorted(_iterate_links(chain)))
        found.append((names, math.prod(sorted(fails[name] for name in names))))
    return sorted(found, key=lambda own: (-own[1], len(own[0]), own[0])), counts[root]


def minimal_sets(
    gates: Sequence[Element], cuts: bool, order: int | None, limit: int
) -> list[frozenset[str]]:
    """The minimal cut sets, or else path sets, of at most ``order`` components, smallest first."""
    largest = len(gates) if order is None else checks.whole_number("order", order)
    zdd, root, indices, gates = _family(gates, cuts, limit)
    # The size of the smallest set of each family, by which the walk below skips whole branches.
    smallest = {FALSE: len(gates) + largest + 1, TRUE: 0}
    for number in zdd.reachable(root):
        _, high, low = zdd.nodes[number]
        smallest[number] = min(1 + smallest[high], smallest[low])

    def members() -> Iterator[_LinkedSet]:
        stack: list[tuple[int, int, _LinkedSet]] = [(root, 0, None)]
        while stack:
            number, size, chain = stack.pop()
            if size + smallest[number] > largest:
                continue
            if number == TRUE:
                yield chain
            else:
                variable, high, low = zdd.nodes[number]
                stack += [(low, size, chain), (high, size + 1, (indices[variable], chain))]

    found = []
    for chain in members():
        found.append(chain)
        if len(found) > MOST_SETS:
            raise InputError(
                f"there are over {MOST_SETS:,} minimal {'cut' if cuts else 'path'} sets: "
                f"ask for the small ones, with an order of {smallest[root]} or a little more"
            )
    ordered = sorted((sorted(_iterate_links(chain)) for chain in found), key=lambda s: (len(s), s))
    return [frozenset(str(gates[index]) for index in indices) for indices in ordered]


def _iterate_links(chain: _LinkedSet) -> Iterator[int]:
    while chain is not None:
        index, chain = chain
        yield index
