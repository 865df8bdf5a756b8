"""Pieces on this machine: a lane for each core or device, while the next cells compile."""

import collections
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from jaxrel import _batching
from jaxrel._execution import Job
from jaxrel._study.cells import Cell, compute, explained
from jaxrel._study.ledger import Ledger

_CELLS_AHEAD = 3


def work_through(ledger: Ledger, tick: Callable[[], None]) -> None:
    devices, halt, turn = _batching.chosen_devices(), threading.Event(), threading.Lock()
    lanes = _batching.lay_out(len(ledger.tasks), 1, 2**20, devices=devices, cpu_width=1).lanes
    left = collections.Counter(cell.id for cell, _ in ledger.tasks)
    order = list({cell.id: cell for cell, _ in ledger.tasks}.values())
    places = {cell.id: place for place, cell in enumerate(order)}
    sizes = collections.Counter[str]()
    for cell, numbers in ledger.tasks:
        sizes[cell.id] = max(sizes[cell.id], len(numbers))
    jobs: dict[str, Future[Job]] = {}
    tracer = ThreadPoolExecutor(1, "jaxrel-trace")

    def prepare(cell: Cell) -> Job:
        # A CPU's groups have one width whatever the count, and all of its devices take part.
        on_cpu = devices[0].platform == "cpu"
        return cell.prepare((2**20 if on_cpu else sizes[cell.id] * len(devices)), devices)

    def work(device: Any, index: int) -> None:
        cell, numbers = ledger.tasks[index]
        with turn:
            for coming in order[places[cell.id] :][: 1 + _CELLS_AHEAD]:
                if coming.id not in jobs and left[coming.id]:
                    jobs[coming.id] = tracer.submit(prepare, coming)
            job, left[cell.id] = jobs[cell.id], left[cell.id] - 1
            if not left[cell.id]:
                del jobs[cell.id]
        outcome: Any = ledger.failures.get(cell.id)
        try:
            outcome = outcome or compute(job.result(), numbers, device, halt, ledger.watcher(index))
        except Exception as error:  # whatever a user's code raises ends its cell alone
            outcome = explained(error)
        if outcome is not None:
            ledger.settle(index, outcome)

    try:
        _batching.run_groups(work, len(ledger.tasks), _batching.Layout(1, lanes), halt, tick)
    finally:
        tracer.shutdown(cancel_futures=True)
