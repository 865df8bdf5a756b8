"""Pieces on this machine: a lane for each core or device, while the next cells compile."""

import collections
import contextlib
from collections.abc import Callable
from typing import Any

from jaxrel._optimize.batch import Batch
from jaxrel._runtime import machine
from jaxrel._runtime.ahead import Ahead
from jaxrel._runtime.layout import Layout, lay_out
from jaxrel._runtime.machine import chosen_devices
from jaxrel._runtime.runner import HostRunner
from jaxrel._study import bundles
from jaxrel._study.cells import compute, explained
from jaxrel._study.schedule import Schedule


def work_through(schedule: Schedule, tick: Callable[[], None]) -> None:
    devices, runner = chosen_devices(), HostRunner(tick=tick)
    indices = list(range(len(schedule.tasks)))
    if machine.device_memory(devices[0]) is not None:
        indices = bundles.work_through(schedule, runner, devices)
    if not (tasks := [schedule.tasks[index] for index in indices]):
        return
    lanes = (
        lay_out(len(tasks), 1, 2**20, devices=devices, cpu_width=1).lanes
        if devices[0].platform == "cpu"
        else tuple(devices)
    )
    cells, sizes = {cell.id: cell for cell, _ in tasks}, collections.Counter[str]()
    for cell, numbers in tasks:
        sizes[cell.id] = max(sizes[cell.id], len(numbers))

    def prepare(name: str) -> Batch:
        # Every device must take part. A CPU's groups have one width whatever the count.
        piece = 1 << (sizes[name] - 1).bit_length()
        count = 2**20 if devices[0].platform == "cpu" else piece * len(devices)
        return cells[name].batch(count, devices)

    def work(device: Any, place: int) -> None:
        index, (cell, numbers) = indices[place], tasks[place]
        batch, outcome = batches.take(cell.id), schedule.failures.get(cell.id)
        try:
            watch = schedule.watcher(index)
            piece = outcome or compute(batch.result(), numbers, device, runner, watch)
        except Exception as error:  # whatever a user's code raises ends its cell alone
            if runner.halt.is_set():
                return
            piece = explained(error)
        schedule.settle(index, piece)

    uses = collections.Counter(cell.id for cell, _ in tasks)
    with contextlib.closing(Ahead(prepare, uses)) as batches:
        runner.spread(work, len(tasks), Layout(1, lanes))
