"""Pieces on accelerators: those that are too small to fill one go together, in bundles."""

import collections
import contextlib
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxrel._optimize.interleaved import Interleaved, Member
from jaxrel._optimize.workload import requests_of
from jaxrel._runtime.layout import is_out_of_memory, room_on, rounded_up
from jaxrel._runtime.workers import Workers
from jaxrel._study.cells import as_piece, explained
from jaxrel._study.schedule import Schedule

# A bundle is lost whole if the study is killed, and all its problems are one program.
_MOST_PIECES = 256
# Populations with this many coordinates in all keep a card busy.
_FULL = 2**26
# A batch that has ended is still evaluated, so a bundle's members take about as many rounds.
_SPREAD_OF_ROUNDS = 2

Bundle = dict[int, Member]  # by the index of its task


def _width(member: Member) -> int:
    return rounded_up(len(member.numbers))


def bundles(members: Bundle, devices: int) -> Iterator[Bundle]:
    """Sort the members into bundles, at least one for each device if there are enough."""
    kinds: dict[Any, list[list[int]]] = collections.defaultdict(list)
    rounds = {index: requests_of(member.setup) for index, member in members.items()}
    for index in sorted(members, key=rounds.__getitem__):
        classes = kinds[_width(members[index]), members[index].setup.problem.dim]
        if not classes or rounds[index] > _SPREAD_OF_ROUNDS * rounds[classes[-1][0]]:
            classes.append([])
        classes[-1].append(index)
    for alike in (sorted(indices) for classes in kinds.values() for indices in classes):
        size = sum(_width(members[i]) * members[i].setup.plan.given.size for i in alike)
        for part in np.array_split(alike, min(max(-(-size // _FULL), devices), len(alike))):
            yield {index: members[index] for index in part.tolist()}


def _compute(schedule: Schedule, workers: Workers, device: Any, bundle: Bundle) -> list[int]:
    """Settle the bundle's pieces, in halves if it fails whole. Return those that must go alone."""
    indices, members = list(bundle), list(bundle.values())
    if len(members) < 2:
        return indices
    found, seed = None, schedule.tasks[indices[0]][0].seed
    try:
        job = Interleaved(members, seed, _width(members[0]), device)
        if job.memory() <= room_on([device]):
            shares = [np.zeros(len(member.numbers)) for member in members]
            for index, own in zip(indices, shares, strict=True):
                schedule.watcher(index)(own)
            found = job.compute(Workers(within=workers), shares)
    except Exception as error:  # if one cell is at fault, it will say why when it is alone
        if not (workers.halt.is_set() or is_out_of_memory(error)):
            warnings.warn(
                f"{len(members)} cells could not be run together, so they go in halves, which is "
                f"slower: {explained(error)}",
                RuntimeWarning,
                stacklevel=1,
            )
    workers.pause()
    if found is None:
        halves = indices[: len(indices) // 2], indices[len(indices) // 2 :]
        return [
            i
            for half in halves
            for i in _compute(schedule, workers, device, {i: bundle[i] for i in half})
        ]
    for index, member, columns in zip(indices, members, found, strict=True):
        schedule.settle(index, as_piece(member.setup, member.numbers, columns, device))
    return []


def members_of(schedule: Schedule, indices: Sequence[int]) -> Bundle:
    """Those of these pieces that may be bundled."""
    members = {}
    for index in indices:
        cell, numbers = schedule.tasks[index]
        with contextlib.suppress(Exception):  # the cell will fail again alone, and say why
            if (member := Member(cell.setup(), numbers, id(cell.problem))).can_be_interleaved():
                members[index] = member
    return members


def work_through(schedule: Schedule, workers: Workers, devices: Sequence[Any]) -> list[int]:
    """Compute what can be bundled, and return the indices of the other tasks."""
    alone: list[int] = []

    def work(device: Any, bundle: Bundle) -> None:
        alone.extend(_compute(schedule, workers, device, bundle))

    for first in range(0, len(schedule.tasks), _MOST_PIECES):
        indices = range(first, min(first + _MOST_PIECES, len(schedule.tasks)))
        members = members_of(schedule, indices)
        alone.extend(index for index in indices if index not in members)
        workers.spread(work, list(bundles(members, len(devices))), devices)
    return sorted(alone)
