"""Whether a network's source reaches its sink, as a decision diagram over its edges.

Edges are decided in an order that keeps few nodes *open*, with some edges decided and some not.
All that matters of the past is which open nodes reach which, so pasts that agree on that merge.
"""

import collections
import itertools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from jaxrel.kernels.checks import InputError
from jaxrel.problems.systems.decisions import NO, YES, Decisions

_SOURCE, _SINK = 0, 1
_CANDIDATES = 64

# For each slot, a bit mask of the slots that it reaches. Slots 0 and 1 are the source and the sink.
State = tuple[int, ...]


class Wiring(NamedTuple):
    """The two nodes of each edge, by number."""

    ends: tuple[tuple[int, int], ...]
    directed: bool


def _neighbours(ends: Sequence[tuple[int, int]], directed: bool) -> dict[int, list[int]]:
    neighbours = collections.defaultdict(list)
    for start, end in ends:
        neighbours[start].append(end)
        neighbours[end] += [] if directed else [start]
    return neighbours


def _breadth_first(neighbours: dict[int, list[int]]) -> list[int]:
    order, seen = [_SOURCE], {_SOURCE}
    for node in order:
        fresh = [other for other in dict.fromkeys(neighbours[node]) if other not in seen]
        seen.update(fresh)
        order += fresh
    return order


def wire(
    ends: Sequence[tuple[Hashable, Hashable]], source: Hashable, sink: Hashable, directed: bool
) -> Wiring:
    """Number the nodes, and refuse a network that can never work."""
    nodes = list(dict.fromkeys(itertools.chain(*ends)))
    for role, node in (("source", source), ("sink", sink)):
        if node not in nodes:
            listed = ", ".join(map(repr, nodes[:20])) + ", ..." * (len(nodes) > 20)
            raise InputError(f"the {role} {node!r} is on no edge. The nodes are {listed}")
    if source == sink:
        raise InputError(f"the source and the sink are both {source!r}: they must differ")
    numbers = {node: number for number, node in enumerate(dict.fromkeys([source, sink, *nodes]))}
    numbered = tuple((numbers[start], numbers[end]) for start, end in ends)
    if _SINK not in _breadth_first(_neighbours(numbered, directed)):
        raise InputError(
            f"no path leads from {source!r} to {sink!r} even when every edge works: check the "
            f"nodes' names{' and the directions' * directed}"
        )
    return Wiring(numbered, directed)


def _greedy(neighbours: dict[int, list[int]], nearest: list[int]) -> list[int]:
    """Take next the node that leaves the fewest open, the nearest to the source among equals."""
    rank = {node: place for place, node in enumerate(nearest)}
    waiting = {node: set(neighbours[node]) - {_SOURCE, _SINK, node} for node in nearest}
    order, border = [], set[int]()
    unplaced = dict.fromkeys(nearest)

    def growth(node: int) -> tuple[int, int]:
        closed = sum(waiting[other] == {node} for other in set(neighbours[node]) if other in opened)
        return bool(waiting[node]) - closed, rank[node]

    opened: set[int] = set()
    while unplaced:
        options = sorted(border, key=rank.__getitem__)[:_CANDIDATES] or [next(iter(unplaced))]
        node = min(options, key=growth)
        order.append(node)
        del unplaced[node]
        opened.add(node)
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

    def effort(order: list[int]) -> int:
        last = {node: index for index in order for node in wiring.ends[index]}
        total, opened = 0, set[int]()
        for index in order:
            opened |= set(wiring.ends[index]) - {_SOURCE, _SINK}
            total += 3 ** min(len(opened), 200)
            opened -= {node for node in wiring.ends[index] if last[node] == index}
        return total

    return min(edges(nearest), edges(_greedy(neighbours, nearest)), key=effort)


def _joined(state: State, start: int, end: int) -> State:
    bit, onward = 1 << start, state[end] | 1 << end
    return tuple(
        (mask | onward) & ~(1 << slot) if mask & bit or slot == start else mask
        for slot, mask in enumerate(state)
    )


def _settled(state: State, closed: int, dead: int) -> State | int:
    """Forget the ``closed`` slots, and all that cannot matter. ``dead`` marks spent terminals."""
    reached, sink = state[_SOURCE], 1 << _SINK
    if reached & sink:
        return YES
    # What the source reaches is as good as the source, and what reaches the sink as the sink.
    arrived = sum(1 << slot for slot, mask in enumerate(state) if mask & sink)
    if (dead & 1 and not reached & ~closed) or (dead & sink and not arrived & ~closed):
        return NO
    gone = closed | reached | 1 | sink
    rest = (
        0 if gone >> slot & 1 else sink if mask & sink else mask & ~gone
        for slot, mask in enumerate(state[1:], 1)
    )
    return (reached & ~closed & ~1, *rest)


def connected(wiring: Wiring, order: list[int], parts: dict[int, int], decisions: Decisions) -> int:
    """The function "the source reaches the sink", where ``parts`` are those of the edges."""
    last = {node: index for index in order for node in wiring.ends[index]}
    slots, spare, dead = {_SOURCE: _SOURCE, _SINK: _SINK}, list[int](), 0
    states: dict[State, int] = {(0, 0): 2}
    levels, width = [], 2
    for index in order:
        ends = wiring.ends[index]
        for node in ends:
            if node not in slots:
                slots[node], width = (spare.pop(), width) if spare else (width, width + 1)
        start, end = (slots[node] for node in ends)
        spent = [slots[node] for node in ends if last[node] == index]
        closed = sum(1 << slot for slot in spent if slot > _SINK)
        dead |= sum(1 << slot for slot in spent if slot <= _SINK)
        spare += [slot for slot in spent if slot > _SINK]
        decisions.work.spend(len(states) * (1 + width // 4))
        following: dict[State, int] = {}
        level = []
        for state in states:
            state += (0,) * (width - len(state))
            crossed = _joined(state, start, end)
            crossed = crossed if wiring.directed else _joined(crossed, end, start)
            outcomes = (_settled(after, closed, dead) for after in (crossed, state))
            level.append(
                [
                    o if isinstance(o, int) else following.setdefault(o, 2 + len(following))
                    for o in outcomes
                ]
            )
        levels.append(level)
        states = following
    functions = [NO, YES] + [NO] * len(states)
    for index, level in zip(reversed(order), reversed(levels), strict=True):
        choose, part = decisions.choose, parts[index]
        functions = [
            NO,
            YES,
            *(choose(part, functions[high], functions[low]) for high, low in level),
        ]
    return functions[2]
