"""Pieces on this machine: a worker for each core or device, while the next cells compile."""

import collections
import contextlib
from collections.abc import Callable, Iterable
from typing import Any

from jaxrel._optimize.batch import Batch
from jaxrel._optimize.pipeline import fuse_if_long
from jaxrel._runtime.layout import lay_out, rounded_up
from jaxrel._runtime.prefetch import Prefetcher
from jaxrel._runtime.workers import Workers
from jaxrel._study import bundles
from jaxrel._study.cells import Cell, compute, explained
from jaxrel._study.schedule import Schedule
from jaxrel.kernels.compiler import machine

# A fused program of many problems takes long to compile, and nothing of it runs until it is whole.
_MOST_PROBLEMS_FUSED = 32


def _blocks(cells: Iterable[Cell]) -> dict[str, list[Cell]]:
    """For each cell, all the cells that it may be fused with."""
    by_dim: dict[int, dict[int, list[Cell]]] = collections.defaultdict(dict)
    for cell in cells:
        by_dim[cell.problem.record["dim"]].setdefault(id(cell.problem), []).append(cell)
    blocks: dict[str, list[Cell]] = {}
    for rows in (list(problems.values()) for problems in by_dim.values()):
        for first in range(0, len(rows), _MOST_PROBLEMS_FUSED):
            block = [cell for row in rows[first : first + _MOST_PROBLEMS_FUSED] for cell in row]
            blocks |= {cell.id: block for cell in block}
    return blocks


class _Batches:
    """Makes each cell's batch. On a CPU, the first cell of a block makes those of the whole block."""

    def __init__(self, tasks: list[tuple[Cell, range]], devices: list[Any]) -> None:
        self._cells, self._devices = {cell.id: cell for cell, _ in tasks}, devices
        self._sizes = collections.Counter[str]()
        for cell, numbers in tasks:
            self._sizes[cell.id] = max(self._sizes[cell.id], len(numbers))
        self._on_cpu = machine.device_memory(devices[0]) is None
        self._blocks = _blocks(self._cells.values()) if self._on_cpu else {}
        self._made: dict[str, Batch] = {}

    def _batch(self, cell: Cell) -> Batch:
        # Every device must take part. A CPU's groups have one width whatever the count.
        count = 2**20 if self._on_cpu else rounded_up(self._sizes[cell.id]) * len(self._devices)
        return cell.batch(count, self._devices)

    def __call__(self, name: str) -> Batch:
        made = {}
        for cell in self._blocks.get(name, ()):
            del self._blocks[cell.id]
            with contextlib.suppress(Exception):  # it will fail again in its turn, and say why
                made[cell.id] = self._batch(cell)
        fuse_if_long([batch.pipeline for batch in made.values()])
        self._made |= made
        batch = self._made.pop(name, None) or self._batch(self._cells[name])
        batch.pipeline.programs()
        return batch


def work_through(schedule: Schedule, tick: Callable[[], None]) -> None:
    devices, workers = machine.chosen_devices(), Workers(tick=tick)
    indices = list(range(len(schedule.tasks)))
    if machine.device_memory(devices[0]) is not None:
        indices = bundles.work_through(schedule, workers, devices)
    if not (tasks := [schedule.tasks[index] for index in indices]):
        return
    places = tuple(devices)
    if devices[0].platform == "cpu":
        places = lay_out(len(tasks), 1, 2**20, devices=devices, cpu_width=1).workers

    def work(device: Any, place: int) -> None:
        index, (cell, numbers) = indices[place], tasks[place]
        batch, outcome = batches.take(cell.id), schedule.failures.get(cell.id)
        try:
            watch = schedule.watcher(index)
            piece = outcome or compute(batch.result(), numbers, device, workers, watch)
        except Exception as error:  # whatever a user's code raises ends its cell alone
            if workers.halt.is_set():
                return
            piece = explained(error)
        schedule.settle(index, piece)

    uses = collections.Counter(cell.id for cell, _ in tasks)
    with contextlib.closing(Prefetcher(_Batches(tasks, devices), uses)) as batches:
        workers.spread(work, range(len(tasks)), places)
