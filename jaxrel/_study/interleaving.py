"""On accelerators, pieces that are too small to fill one are run together, as `Interleaved` jobs."""

import collections
import contextlib
import math
import warnings
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from jaxrel._optimize.interleaved import Interleaved, Member
from jaxrel._optimize.workload import requests_of
from jaxrel._runtime.layout import is_out_of_memory, room_on, rounded_up
from jaxrel._runtime.workers import Workers
from jaxrel._study.cells import as_piece, error_message
from jaxrel._study.schedule import StudySchedule

# A job is lost whole if the study is killed, and all its problems are compiled into one program.
_MOST_PIECES = 256
# Populations with this many coordinates in all keep an accelerator busy.
_FULL_SIZE = 2**26
# A member that has ended is evaluated until the last one ends, so the members of a job may differ
# in their number of evaluation rounds by at most this factor.
_SPREAD_OF_ROUNDS = 2

JobMembers = dict[int, Member]  # by the piece's index in the schedule


def compute_together(
    schedule: StudySchedule, workers: Workers, devices: Sequence[jax.Device]
) -> list[int]:
    """Compute the pieces that can share a job, and return the indices of those that go alone."""
    alone: list[int] = []

    def compute_job(device: jax.Device, members: JobMembers) -> None:
        alone.extend(_compute_or_halve(schedule, workers, device, members))

    for first in range(0, len(schedule.pending), _MOST_PIECES):
        indices = range(first, min(first + _MOST_PIECES, len(schedule.pending)))
        members = _interleavable_members(schedule, indices)
        alone.extend(index for index in indices if index not in members)
        workers.spread(compute_job, list(split_into_jobs(members, len(devices))), devices)
    return sorted(alone)


def _interleavable_members(schedule: StudySchedule, indices: Sequence[int]) -> JobMembers:
    members = {}
    for index in indices:
        cell, numbers = schedule.pending[index]
        # A cell that fails here will fail again when it goes alone, and then reports the error.
        with contextlib.suppress(Exception):
            member = Member(cell.setup(), numbers, id(cell.problem))
            if member.can_be_interleaved():
                members[index] = member
    return members


def _width(member: Member) -> int:
    return rounded_up(len(member.numbers))


def split_into_jobs(members: JobMembers, devices: int) -> Iterator[JobMembers]:
    """Put members of one shape and similar length together, in at least a job for each device."""
    by_shape: dict[tuple[int, int], list[list[int]]] = collections.defaultdict(list)
    rounds = {index: requests_of(member.setup) for index, member in members.items()}
    for index in sorted(members, key=rounds.__getitem__):
        bins = by_shape[_width(members[index]), members[index].setup.problem.dim]
        if not bins or rounds[index] > _SPREAD_OF_ROUNDS * rounds[bins[-1][0]]:
            bins.append([])
        bins[-1].append(index)
    for alike in (sorted(indices) for bins in by_shape.values() for indices in bins):
        size = sum(_width(members[i]) * members[i].setup.plan.given.size for i in alike)
        jobs = min(max(math.ceil(size / _FULL_SIZE), devices), len(alike))
        for part in np.array_split(alike, jobs):
            yield {index: members[index] for index in part.tolist()}


def _compute_or_halve(
    schedule: StudySchedule, workers: Workers, device: jax.Device, by_index: JobMembers
) -> list[int]:
    """Compute a job, or its halves if it fails. Return the indices of the pieces that go alone."""
    indices, members = list(by_index), list(by_index.values())
    if len(members) < 2:
        return indices
    seed = schedule.pending[indices[0]].cell.seed
    results = None
    try:
        job = Interleaved(members, seed, _width(members[0]), device)
        if job.memory() <= room_on([device]):
            progress = [np.zeros(len(member.numbers)) for member in members]
            for index, shares in zip(indices, progress, strict=True):
                schedule.track_progress(index, shares)
            results = job.compute(Workers(within=workers), progress)
    except Exception as error:  # If one cell is at fault, it reports the error once it is alone.
        if not (workers.halt.is_set() or is_out_of_memory(error)):
            warnings.warn(
                f"{len(members)} cells could not be run together, so they go in halves, which is "
                f"slower: {error_message(error)}",
                RuntimeWarning,
                stacklevel=1,
            )
    workers.pause()
    if results is None:
        middle = len(indices) // 2
        alone = []
        for half in (indices[:middle], indices[middle:]):
            alone += _compute_or_halve(schedule, workers, device, {i: by_index[i] for i in half})
        return alone
    for index, member, columns in zip(indices, members, results, strict=True):
        schedule.finish(index, as_piece(member.setup, member.numbers, columns, device))
    return []
