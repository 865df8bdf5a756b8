"""Compute a study's pending pieces on this machine.

A background thread builds each cell's `Batch` and starts compiling it, a few cells ahead of the
workers. There is a worker thread for each core or accelerator. It takes the next piece, waits for
that cell's batch, and calls `cells.compute`. So a cell is compiled once, however many pieces it has.
"""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterable

import jax
import numpy as np

from jaxrel._optimize.batch import Batch
from jaxrel._optimize.pipeline import fuse_if_long
from jaxrel._runtime.layout import lay_out, rounded_up
from jaxrel._runtime.prefetch import Prefetcher
from jaxrel._runtime.workers import Workers
from jaxrel._study import interleaving
from jaxrel._study.cells import Cell, compute, error_message
from jaxrel._study.schedule import PendingPiece, StudySchedule
from jaxrel.kernels.compiler import machine

# A fused program of many problems takes long to compile, and nothing of it runs until it is whole.
_PROBLEMS_FUSED = 32
# A CPU's batch is laid out for this many runs, so that its width does not depend on the pieces.
_MANY_RUNS = 2**20
# What a piece is taken to need while it runs, in deciding how many workers fit in memory.
_USUAL_BYTES = 2**20


def compute_pending(schedule: StudySchedule, show_progress: Callable[[], None]) -> None:
    devices = machine.chosen_devices()
    workers = Workers(tick=show_progress)
    if _has_own_memory(devices[0]):
        # Small pieces would leave an accelerator idle, so they go together first.
        indices = interleaving.compute_together(schedule, workers, devices)
    else:
        indices = list(range(len(schedule.pending)))
    if not indices:
        return
    pending = [schedule.pending[index] for index in indices]
    worker_devices = tuple(devices)
    if devices[0].platform == "cpu":
        # The layout names the CPU once for each core that gets a worker.
        worker_devices = lay_out(
            len(pending), 1, _USUAL_BYTES, devices=devices, cpu_width=1
        ).workers
    pieces_by_cell = collections.Counter(piece.cell.id for piece in pending)
    compiler = _CellCompiler(pending, devices)
    batches = Prefetcher(compiler.start_compiling, pieces_by_cell)

    def compute_piece(device: jax.Device, index: int) -> None:
        cell, numbers = schedule.pending[index]
        # It is taken even for a failed cell, as a batch is freed only after its last use.
        future_batch = batches.take(cell.id)
        if earlier_failure := schedule.failures.get(cell.id):
            schedule.finish(index, earlier_failure)
            return
        track_progress = functools.partial(schedule.track_progress, index)
        try:
            piece = compute(future_batch.result(), numbers, device, workers, track_progress)
        except Exception as error:  # Whatever a user's code raises fails only its own cell.
            if not workers.halt.is_set():
                schedule.finish(index, error_message(error))
        else:
            schedule.finish(index, piece)

    with contextlib.closing(batches), contextlib.closing(compiler):
        workers.spread(compute_piece, indices, worker_devices)


def _has_own_memory(device: jax.Device) -> bool:
    """True of an accelerator, and false of a CPU."""
    return machine.device_memory(device) is not None


class _CellCompiler:
    """Builds the batch of each cell, and starts compiling its programs.

    An algorithm's loop and a problem's functions are usually separate programs, which all cells of
    the same shapes share. On a CPU, long work is faster with the two fused into one program. That is
    decided for a whole block of cells at once. A block takes seconds to compile, so the next one is
    begun while the workers are busy with this one.
    """

    def __init__(self, pending: list[PendingPiece], devices: list[jax.Device]) -> None:
        self._cells = {cell.id: cell for cell, _ in pending}
        self._devices = devices
        self._largest_piece = collections.Counter[str]()
        for cell, numbers in pending:
            self._largest_piece[cell.id] = max(self._largest_piece[cell.id], len(numbers))
        self._on_cpu = not _has_own_memory(devices[0])
        self._blocks = _fusion_blocks(self._cells.values()) if self._on_cpu else []
        self._block_of = {cell.id: k for k, block in enumerate(self._blocks) for cell in block}
        uses = collections.Counter(self._block_of[name] for name in self._cells if self._on_cpu)
        self._built = Prefetcher(self._build_block, uses, lookahead=1)

    def start_compiling(self, cell_id: str) -> Batch:
        built = self._built.take(self._block_of[cell_id]).result() if self._on_cpu else {}
        batch = built.pop(cell_id, None) or self._build(self._cells[cell_id])
        for pipeline in batch.pipelines:
            pipeline.programs()  # This starts the compilation, and does not wait for it.
        return batch

    def close(self) -> None:
        self._built.close()

    def _build_block(self, index: int) -> dict[str, Batch]:
        batches = {}
        for cell in self._blocks[index]:
            # A cell that fails here is built again in its own turn, and then reports the error.
            with contextlib.suppress(Exception):
                batches[cell.id] = self._build(cell)
        fuse_if_long([pipeline for batch in batches.values() for pipeline in batch.pipelines])
        return batches

    def _build(self, cell: Cell) -> Batch:
        if self._on_cpu:
            return cell.batch(_MANY_RUNS, self._devices)
        # Any accelerator may be given a piece, so the batch is laid out for one piece on each.
        runs = rounded_up(self._largest_piece[cell.id]) * len(self._devices)
        return cell.batch(runs, self._devices)


def _fusion_blocks(cells: Iterable[Cell]) -> list[list[Cell]]:
    """The cells that may be fused with one another: those of a few problems of one dim."""
    by_dim: dict[int, dict[int, list[Cell]]] = collections.defaultdict(dict)
    for cell in cells:
        by_dim[cell.problem.record["dim"]].setdefault(id(cell.problem), []).append(cell)
    blocks = []
    for by_problem in by_dim.values():
        rows = list(by_problem.values())
        # They are of equal size, as a small rest would need programs of its own.
        count = max(round(len(rows) / _PROBLEMS_FUSED), 1)
        for part in np.array_split(np.arange(len(rows)), count):
            blocks.append([cell for index in part for cell in rows[index]])
    return blocks
