"""Whether a network's source reaches its sink, as a decision diagram over its edges.

Edges are decided in an order that keeps few nodes *open*, with some edges decided and some not.
The rest of the network sees only which open nodes reach which: the *frontier*. Partial assignments
with the same frontier share one node of the diagram.
"""

import collections
import itertools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from jaxrel.kernels.checks import InputError
from jaxrel.problems.systems.decisions import BDD, FALSE, TRUE

_SOURCE, _SINK = 0, 1
_CANDIDATES = 64

# Each open node has a slot, with a bit mask of the slots that it reaches. 0 is the source, 1 the sink.
Frontier = tuple[int, ...]


class Wiring(NamedTuple):
    """The two nodes of each edge, by number."""

    ends: tuple[tuple[int, int], ...]
    directed: bool


def _neighbours(ends: Sequence[tuple[int, int]], directed: bool) -> dict[int, list[int]]:
    neighbours = collections.defaultdict(list)
    for start, end in ends:
        neighbours[start].append(end)
        neighbours[end] += [] if directed else [start]  # either way, the end gets an entry
    return neighbours


def _breadth_first(neighbours: dict[int, list[int]]) -> list[int]:
    order, seen = [_SOURCE], {_SOURCE}
    for node in order:
        fresh = [other for other in dict.fromkeys(neighbours[node]) if other not in seen]
        seen.update(fresh)
        order += fresh
    return order


def number_nodes(
    ends: Sequence[tuple[Hashable, Hashable]], source: Hashable, sink: Hashable, directed: bool
) -> Wiring:
    """Number the nodes, and refuse a network that can never work."""
    nodes = list(dict.fromkeys(itertools.chain(*ends)))
    for role, node in (("source", source), ("sink", sink)):
        if node not in nodes:
            listed = ", ".join(map(repr, nodes[:20])) + (", ..." if len(nodes) > 20 else "")
            raise InputError(f"the {role} {node!r} is on no edge. The nodes are {listed}")
    if source == sink:
        raise InputError(f"the source and the sink are both {source!r}: they must differ")
    numbers = {node: number for number, node in enumerate(dict.fromkeys([source, sink, *nodes]))}
    numbered = tuple((numbers[start], numbers[end]) for start, end in ends)
    if _SINK not in _breadth_first(_neighbours(numbered, directed)):
        raise InputError(
            f"no path leads from {source!r} to {sink!r} even when every edge works: check the "
            f"nodes' names{' and the directions' if directed else ''}"
        )
    return Wiring(numbered, directed)


def _greedy_order(neighbours: dict[int, list[int]], nearest: list[int]) -> list[int]:
    """Take next the node that leaves the fewest open, the nearest to the source among equals."""
    rank = {node: place for place, node in enumerate(nearest)}
    waiting = {node: set(neighbours[node]) - {_SOURCE, _SINK, node} for node in nearest}
    order = []
    border: set[int] = set()
    placed: set[int] = set()
    unplaced = dict.fromkeys(nearest)

    def growth(node: int) -> tuple[int, int]:
        closed = sum(waiting[other] == {node} for other in set(neighbours[node]) if other in placed)
        return bool(waiting[node]) - closed, rank[node]

    while unplaced:
        options = sorted(border, key=rank.__getitem__)[:_CANDIDATES] or [next(iter(unplaced))]
        node = min(options, key=growth)
        order.append(node)
        del unplaced[node]
        placed.add(node)
        border = (border | waiting[node]) - {node}
        for other in neighbours[node]:
            waiting.get(other, set()).discard(node)
    return order


def edge_order(wiring: Wiring) -> list[int]:
    """The edges that can matter, in the better of two orders."""
    neighbours = _neighbours(wiring.ends, directed=False)
    nearest = _breadth_first(neighbours)[1:]
    nearest.remove(_SINK)

    def edges(nodes: list[int]) -> list[int]:
        rank = {node: place for place, node in enumerate([_SOURCE, _SINK, *nodes])}
        places = {
            index: sorted((rank[start], rank[end]), reverse=True)
            for index, (start, end) in enumerate(wiring.ends)
            if start != end and start in rank
        }
        return sorted(places, key=places.__getitem__)

    def estimated_size(order: list[int]) -> int:
        last = {node: index for index in order for node in wiring.ends[index]}
        total = 0
        open_nodes: set[int] = set()
        for index in order:
            open_nodes |= set(wiring.ends[index]) - {_SOURCE, _SINK}
            total += 3 ** min(len(open_nodes), 200)
            open_nodes -= {node for node in wiring.ends[index] if last[node] == index}
        return total

    return min(edges(nearest), edges(_greedy_order(neighbours, nearest)), key=estimated_size)


def _add_edge(state: Frontier, start: int, end: int) -> Frontier:
    """The frontier with a working edge: all that reaches ``start`` now reaches what ``end`` does."""
    bit = 1 << start
    onward = state[end] | 1 << end
    return tuple(
        (mask | onward) & ~(1 << slot) if mask & bit or slot == start else mask
        for slot, mask in enumerate(state)
    )


def _reduce_frontier(state: Frontier, closed: int, finished_terminals: int) -> Frontier | int:
    """Forget all that cannot matter any more, or return TRUE or FALSE if the outcome is certain.

    ``closed`` and ``finished_terminals`` are bit masks of the slots that have no undecided edge left.
    """
    reached = state[_SOURCE]
    sink = 1 << _SINK
    if reached & sink:
        return TRUE
    # What the source reaches is as good as the source, and what reaches the sink as the sink.
    arrived = sum(1 << slot for slot, mask in enumerate(state) if mask & sink)
    if (finished_terminals & 1 and not reached & ~closed) or (
        finished_terminals & sink and not arrived & ~closed
    ):
        return FALSE
    gone = closed | reached | 1 | sink
    rest = (
        0 if gone >> slot & 1 else sink if mask & sink else mask & ~gone
        for slot, mask in enumerate(state[1:], 1)
    )
    return (reached & ~closed & ~1, *rest)


def connectivity_function(wiring: Wiring, order: list[int], parts: dict[int, int], bdd: BDD) -> int:
    """The function "the source reaches the sink", where ``parts`` are those of the edges."""
    last = {node: index for index in order for node in wiring.ends[index]}
    slots = {_SOURCE: _SOURCE, _SINK: _SINK}
    free_slots: list[int] = []
    finished_terminals = 0
    width = 2
    # The frontiers before each edge are numbered from 2, after FALSE and TRUE. A level holds, for
    # each of them, the numbers that follow if the edge works and if it fails.
    states: dict[Frontier, int] = {(0, 0): 2}
    levels = []
    for index in order:
        ends = wiring.ends[index]
        for node in ends:
            if node in slots:
                continue
            if free_slots:
                slots[node] = free_slots.pop()
            else:
                slots[node] = width
                width += 1
        start, end = (slots[node] for node in ends)
        finished = [slots[node] for node in ends if last[node] == index]
        closed = sum(1 << slot for slot in finished if slot > _SINK)
        finished_terminals |= sum(1 << slot for slot in finished if slot <= _SINK)
        free_slots += [slot for slot in finished if slot > _SINK]
        bdd.work.spend(len(states) * (1 + width // 4))
        following: dict[Frontier, int] = {}
        level = []
        for state in states:
            state += (0,) * (width - len(state))
            crossed = _add_edge(state, start, end)
            if not wiring.directed:
                crossed = _add_edge(crossed, end, start)
            outcomes = (
                _reduce_frontier(after, closed, finished_terminals) for after in (crossed, state)
            )
            level.append(
                [
                    o if isinstance(o, int) else following.setdefault(o, 2 + len(following))
                    for o in outcomes
                ]
            )
        levels.append(level)
        states = following
    functions = [FALSE, TRUE] + [FALSE] * len(states)
    for index, level in zip(reversed(order), reversed(levels), strict=True):
        built = [
            bdd.if_then_else(parts[index], functions[high], functions[low]) for high, low in level
        ]
        functions = [FALSE, TRUE, *built]
    return functions[2]
