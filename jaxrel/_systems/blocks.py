"""The undominated options of each independent block of a series.

They are built from the parts up, a module at a time. An option is dropped if it cannot fit, or if
another is as reliable and uses no more of anything. That loses nothing, as no part that works better
makes a system worse. Stages that the usage couples are listed together from the start.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrel._systems.design_space import DesignSpace, hazard
from jaxrel.kernels.systems import refine
from jaxrel.kernels.systems.circuit import FAILS, FIRST_COMPONENT, WORKS, Circuit
from jaxrel.problems.systems.diagram import decomposition_of

_MOST_ROWS = 2**21
_MOST_NUMBERS = 2**25
_MOST_COMPARISONS = 2**31
_CHUNK = 256


class _TooManyOptions(Exception):
    """Listing the options would take too much memory or time."""


class BlockOptions(NamedTuple):
    """A row for each way to fill some ``parts``. ``states`` holds R and Q by value of the circuit."""

    parts: list[int]
    n: np.ndarray
    r: np.ndarray
    use: np.ndarray
    states: dict[int, np.ndarray]

    def take(self, rows: np.ndarray) -> "BlockOptions":
        states = {value: state[rows] for value, state in self.states.items()}
        return BlockOptions(self.parts, self.n[rows], self.r[rows], self.use[rows], states)

    @property
    def metrics(self) -> np.ndarray:
        """-ln R of its states in series, and then its use."""
        with np.errstate(divide="ignore"):
            hazards = [
                np.where((fails < 0.5) | (works == 0), hazard(fails), -np.log(works))
                for works, fails in (state.T for state in self.states.values())
            ]
        return np.column_stack([sum(hazards, np.zeros(len(self.n))), self.use])


def _combine(
    one: BlockOptions, other: BlockOptions, slack: np.ndarray | None = None
) -> BlockOptions:
    """Each option of one with each of the other, if together they use no more than the ``slack``."""
    if len(one.n) * len(other.n) > (_MOST_ROWS if slack is None else _MOST_NUMBERS):
        raise _TooManyOptions
    fits = np.ones((len(one.n), len(other.n)), bool)
    if slack is not None:
        for resource, left in enumerate(slack):
            fits &= other.use[:, resource] <= left - one.use[:, resource, None]
    count = np.count_nonzero(fits)
    if count > _MOST_ROWS or count * len(one.parts + other.parts) > _MOST_NUMBERS:
        raise _TooManyOptions
    a, b = (own.take(rows) for own, rows in zip((one, other), np.nonzero(fits), strict=True))
    n, r = np.hstack([a.n, b.n]), np.hstack([a.r, b.r])
    return BlockOptions(a.parts + b.parts, n, r, a.use + b.use, a.states | b.states)


def _undominated(metrics: np.ndarray) -> np.ndarray:
    """The rows on the Pareto front, where less of every column is better."""
    order = np.lexsort(metrics.T[::-1])
    kept = np.zeros(0, int)
    work = 0
    metrics = metrics[:, 1:]  # in this order, no row beats an earlier one in the first column

    def dominates(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        tables = (column[rows, None] <= column[others] for column in metrics.T)
        return functools.reduce(np.logical_and, tables, np.ones((len(rows), len(others)), bool))

    while len(order):
        size = int(np.clip(2**24 // len(order), 8, _CHUNK))
        first, order = order[:size], order[size:]
        first = first[~np.triu(dominates(first, first), 1).any(axis=0)]
        work += len(first) * len(order)
        if work > _MOST_COMPARISONS:
            raise _TooManyOptions
        kept = np.append(kept, first)
        order = order[~dominates(first, order).any(axis=0)]
    return kept


def _prune(options: BlockOptions, relevant: np.ndarray) -> BlockOptions:
    losses = [refine.loss_of(np, *state.T) for state in options.states.values()]
    columns = [*(losses or [np.zeros(len(options.n))]), options.use[:, relevant]]
    return options.take(_undominated(np.column_stack(columns)))


def _stage_options(
    space: DesignSpace, stage: int, reliability_levels: Sequence[np.ndarray]
) -> BlockOptions:
    """All the ways to fill one stage that its rules allow."""
    stages = space.stages
    fewest, most = stages.totals[stage]
    filled = None
    for part in stages.parts[stage]:
        copies = np.arange(space.fewest[part], space.most[part] + 1, dtype=np.int16)
        n, r = (axis.reshape(-1, 1) for axis in np.meshgrid(copies, reliability_levels[part]))
        own = BlockOptions([part], n, r, np.zeros((len(n), 0)), {})
        filled = own if filled is None else _combine(filled, own)
        allowed = filled.n.sum(axis=1) <= most
        if not stages.mixed[stage]:
            allowed &= np.count_nonzero(filled.n, axis=1) <= 1
        filled = filled.take(allowed)
    assert filled is not None
    return filled.take(filled.n.sum(axis=1) >= fewest)


def _coupled_groups(space: DesignSpace) -> tuple[np.ndarray, np.ndarray]:
    """Group the stages that the usage couples.

    Returns the group of each stage, and the group that is charged each amount, by resource and part.
    """
    assert space.dependence is not None
    masks = space.dependence.masks
    owners = space.stages.owners
    labels = np.arange(len(space.stages.sizes))
    firsts = {}  # the first part that each mask reads
    for mask in set(masks.ravel()) - {0}:
        firsts[mask] = (mask & -mask).bit_length() - 1
        if mask & (mask - 1):  # it reads more than one part
            read = [part for part in range(mask.bit_length()) if mask >> part & 1]
            labels[np.isin(labels, labels[owners[read]])] = labels[owners[read[0]]]
    charged_to = [[firsts.get(mask, part) for part, mask in enumerate(row)] for row in masks]
    return labels, labels[owners[charged_to]]


def _group_options(
    space: DesignSpace, reliability_levels: Sequence[np.ndarray]
) -> list[BlockOptions]:
    """The options of each group of coupled stages. One pass evaluates them all, side by side."""
    labels, charged_to = _coupled_groups(space)
    groups = {label: np.flatnonzero(labels == label).tolist() for label in np.unique(labels)}
    options_by_group = [
        functools.reduce(_combine, (_stage_options(space, s, reliability_levels) for s in own))
        for own in groups.values()
    ]
    rows = np.arange(max(len(own.n) for own in options_by_group))
    if len(rows) * charged_to.size > _MOST_NUMBERS or not all(
        len(own.n) for own in options_by_group
    ):
        raise _TooManyOptions
    r, n = np.zeros((2, len(rows), space.size))
    for own in options_by_group:
        r[:, own.parts], n[:, own.parts] = own.r[rows % len(own.n)], own.n[rows % len(own.n)]
    amounts, fails = space.by_part(r, n)
    with np.errstate(all="ignore"):
        amounts = np.where(np.array(space.resources.multiplied)[:, None], np.log(amounts), amounts)
    if space.dependence and space.dependence.needs_finite and not np.isfinite(amounts).all():
        raise _TooManyOptions
    listed = []
    for (label, stages), own in zip(groups.items(), options_by_group, strict=True):
        mine = slice(len(own.n))
        use = np.column_stack(
            [amounts[mine, k, charged].sum(axis=1) for k, charged in enumerate(charged_to == label)]
        )
        states = {
            FIRST_COMPONENT + s: np.column_stack([1 - fails[mine, s], fails[mine, s]])
            for s in stages
        }
        listed.append(own._replace(use=use, states=states).take(np.isfinite(use).all(axis=1)))
    return listed


def _module_state(circuit: Circuit, output: int, known: dict[int, np.ndarray]) -> np.ndarray:
    """R and Q of one value of the circuit for each option, from those of the ``known`` values."""
    first = FIRST_COMPONENT + circuit.components
    stack = [output]
    nodes = {}
    values = known | {FAILS: np.array([[0.0, 1]]), WORKS: np.array([[1.0, 0]])}
    while stack:
        if (value := stack.pop()) not in values and value not in nodes:
            nodes[value] = circuit.nodes[value - first].tolist()
            stack += nodes[value]
    if len(nodes) * len(next(iter(known.values()))) > _MOST_NUMBERS:
        raise _TooManyOptions
    for value, (part, high, low) in sorted(nodes.items()):
        values[value] = values[part][:, :1] * values[high] + values[part][:, 1:] * values[low]
    return values[output]


def _combine_modules(
    space: DesignSpace, tables: list[BlockOptions], slack: np.ndarray, relevant: np.ndarray
) -> list[BlockOptions]:
    """Combine the groups module by module, up to the blocks that stand in series at the top."""
    circuit = space.circuit
    modules = decomposition_of(space.diagram).modules
    first = FIRST_COMPONENT + circuit.components
    factors = {circuit.root}  # the values whose reliabilities multiply to give the system's
    inner = []
    for module in reversed(modules):
        in_series = module.bdd is None and circuit.nodes[module.output - first, 2] == FAILS
        if in_series and module.output in factors:
            factors.remove(module.output)
            factors.update(module.inputs)
        else:
            inner.append(module)
    holders = {value: table for table in tables for value in table.states}
    for module in reversed(inner):
        held = {id(table): table for table in map(holders.pop, module.inputs)}
        table = functools.reduce(functools.partial(_combine, slack=slack), held.values())
        states = {
            value: state for value, state in table.states.items() if value not in module.inputs
        }
        states[module.output] = _module_state(circuit, module.output, table.states)
        holders |= dict.fromkeys(states, _prune(table._replace(states=states), relevant))
    return [
        table._replace(
            states={value: state for value, state in table.states.items() if value in factors}
        )
        for table in {id(table): table for table in holders.values()}.values()
    ]


class Blocks(NamedTuple):
    """The options of each block. Their use is counted from ``floor``, the least of any design."""

    options: list[BlockOptions]
    floor: np.ndarray


def list_blocks(
    space: DesignSpace,
    reliability_levels: Sequence[np.ndarray],
    capacity: np.ndarray,
    relevant: np.ndarray,
) -> Blocks | None:
    """Each block's undominated options, or None if there are too many to list.

    Each part has one of its ``reliability_levels`` of reliability. ``capacity`` is the most that may be used of each
    resource, and only the ``relevant`` ones can make an option worth keeping.
    """
    try:
        tables = _group_options(space, reliability_levels)
        if not all(len(table.n) for table in tables):
            return None
        floors = [table.use.min(axis=0) for table in tables]
        tables = [t._replace(use=t.use - floor) for t, floor in zip(tables, floors, strict=True)]
        floor = np.sum(floors, axis=0)
        slack = capacity - floor
        tables = [
            _prune(table.take((table.use <= slack).all(axis=1)), relevant) for table in tables
        ]
        return Blocks(_combine_modules(space, tables, slack, relevant), floor)
    except _TooManyOptions:
        return None
