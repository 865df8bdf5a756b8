"""Orders for the variables of a decision diagram, whose size may differ a thousandfold between them.

No rule is best for all structures, so several are offered.
"""

import collections
from collections.abc import Callable, Iterator, Sequence

from jaxrel.problems.systems.gates import Element, Gate, parts_of

_TOP = -1
_SWEEPS = 60
_MOST_WEIGHING = 10**7  # the largest inputs × links for which the order by weight is tried

# The parts of each gate above the inputs, by its index. A gate comes after its parts.
Children = dict[int, tuple[int, ...]]


def _children_above_inputs(
    gates: Sequence[Element], top: Gate, is_input: Callable[[int], bool]
) -> Children:
    children: Children = {}
    stack = list(top.parts)
    while stack:
        if (index := stack.pop()) not in children and not is_input(index):
            children[index] = parts_of(gates[index])
            stack += children[index]
    return dict(sorted(children.items())) | {_TOP: top.parts}


def _depth_first(children: Children, key: Callable[[int], float]) -> list[int]:
    seen: dict[int, None] = {}  # an ordered set
    stack = [_TOP]
    while stack:
        if (index := stack.pop()) not in seen:
            seen[index] = None
            stack += sorted(children.get(index, ()), key=key)[::-1]
    return [index for index in seen if index not in children]


def _force_order(children: Children, start: list[int]) -> list[int]:
    """FORCE: move each entry to the mean centre of the gates that it belongs to (Aloul et al. 2003)."""
    positions: dict[int, float] = {index: rank for rank, index in enumerate(start)}
    for index, parts in children.items():
        positions[index] = sum(map(positions.__getitem__, parts)) / len(parts)
    for _ in range(_SWEEPS):
        pulls = collections.defaultdict(list)
        for index, parts in children.items():
            centre = sum(map(positions.__getitem__, (index, *parts))) / (1 + len(parts))
            for member in (index, *parts):
                pulls[member].append(centre)
        means = {index: sum(own) / len(own) for index, own in pulls.items()}
        positions = {index: rank for rank, index in enumerate(sorted(means, key=means.__getitem__))}
    return sorted(start, key=positions.__getitem__)


def _weight_order(children: Children, inputs: list[int]) -> list[int]:
    """Share a weight out from the top, take the heaviest input away, and repeat (Minato et al. 1990)."""
    left = dict.fromkeys(inputs)
    order = []
    while left:
        alive: Children = {}
        for index, parts in children.items():
            if own := tuple(part for part in parts if part in left or part in alive):
                alive[index] = own
        weights = collections.defaultdict(float, {_TOP: 1.0})
        for index, parts in reversed(alive.items()):
            for part in parts:
                weights[part] += weights[index] / len(parts)
        order.append(max(left, key=weights.__getitem__))
        del left[order[-1]]
    return order


def candidate_orders(
    gates: Sequence[Element], top: Gate, is_input: Callable[[int], bool]
) -> Iterator[list[int]]:
    """Orders of the inputs below ``top``, the likeliest to be good first."""
    children = _children_above_inputs(gates, top, is_input)
    sizes: dict[int, int] = collections.defaultdict(lambda: 1)
    for index, parts in children.items():
        sizes[index] = sum(sizes[part] for part in parts)
    written = _depth_first(children, lambda index: 0)
    if len(written) * sum(map(len, children.values())) <= _MOST_WEIGHING:
        yield _weight_order(children, written)
    yield _force_order(children, written)
    yield _depth_first(children, lambda index: sizes[index])
    yield _depth_first(children, lambda index: -sizes[index])
