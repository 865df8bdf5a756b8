"""One program on a CPU for the searches and the problems of a long job.

A linked loop pays a host call for each request, and a study of many cells would pay a compilation
for each pair of a search and a problem. A fused program holds each search and each problem once,
and a `Selection` says which pair to run. `kernels.search.fused` has the traced code. This module
collects the parts, compiles them and supplies the arguments.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel.kernels.compiler.programs import Program, compile_for
from jaxrel.kernels.evaluation import Queue, Request
from jaxrel.kernels.jax_internals import uninitialised
from jaxrel.kernels.jax_internals.cutting import Signature
from jaxrel.kernels.jax_internals.host_calls import HostCall
from jaxrel.kernels.search import loop
from jaxrel.kernels.search.driver import Plan
from jaxrel.kernels.search.evaluators import MeasurePoints
from jaxrel.kernels.search.fused import NO_SEARCH, Fused, Selection
from jaxrel.kernels.search.loop import LoopState
from jaxrel.kernels.search.task import Task


class FusionKey(NamedTuple):
    """What searches and problems must have in common to share one fused program."""

    derivative: str | None
    reply_rows: int
    noisy: bool
    dim: int
    dtype: np.dtype


class _Arguments(NamedTuple):
    """What `Fused` takes besides the selection: a place for every search and for every problem."""

    searches: list[tuple[Plan, LoopState]]
    problems: list[Task]
    queue: Queue


def _zeros_if_abstract(leaf: object) -> object:
    return np.zeros(leaf.shape, leaf.dtype) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf


class FusedProgram:
    """Add the searches and the problems, call `start_compiling`, and then `advance` or `respond`.

    Searches or problems that differ only in their numbers get the same index, and so the same code.
    """

    def __init__(self, key: FusionKey, devices: Sequence[jax.Device]) -> None:
        self._key = key
        self._devices = devices
        self._searches: dict[Signature, tuple[Plan, LoopState]] = {}
        self._problems: dict[tuple[int, Signature], Task] = {}  # by their tile and their code
        self._program: Program | None = None
        # The most points that `respond` is asked for, which are a group's first populations.
        self._capacity = 0
        self._placeholders: dict[jax.Device, _Arguments] = {}

    def add_search(self, plan: Plan, state: LoopState) -> int:
        """Add the loop of one stage, and return its index."""
        self._capacity = max(self._capacity, len(state.run.key) * len(plan.given))
        signature = Signature.of(loop.step, plan, state)
        self._searches.setdefault(signature, (plan, state))
        return list(self._searches).index(signature)

    def add_problem(self, task: Task, tile: int) -> int:
        """Add a problem that is evaluated ``tile`` points at a time, and return its index."""
        key = tile, Signature.of(Fused, task)
        self._problems.setdefault(key, task)
        return list(self._problems).index(key)

    def start_compiling(self) -> None:
        try:
            self._program = self._compile()
        except Exception as error:  # tracing runs the user's code, which may raise anything
            self._give_up(error)

    def wait_until_compiled(self) -> bool:
        """Return whether compiling succeeded. If not, the pipelines fall back on their links."""
        program = self._program  # another thread may give up meanwhile
        if program is not None:
            try:
                program.wait()
            except Exception as error:
                self._give_up(error)
        return self._program is not None

    def advance(
        self, device: jax.Device, selection: Selection, task: Task, plan: Plan, state: LoopState
    ) -> tuple[LoopState, Array]:
        """`loop.advance` for the selected search and problem."""
        _, results = self._call(device, selection, task, search=(plan, state))
        return results[selection.search]

    def respond(self, device: jax.Device, problem: int, task: Task, request: HostCall) -> None:
        """Answer the request of a linked program, by running the problem with no search."""
        selection = Selection(NO_SEARCH, problem, steps=0, floor=0)
        queue = self._queue(*map(np.array, request.inputs))
        reply, _ = self._call(device, selection, task, queue=queue)
        request.outputs[0][...] = np.asarray(reply)[:, : queue.length]

    def _call(
        self,
        device: jax.Device,
        selection: Selection,
        task: Task,
        search: tuple[Plan, LoopState] | None = None,
        queue: Queue | None = None,
    ) -> tuple[Array, list[tuple[LoopState, Array]]]:
        """Run the program, with placeholders for the searches and problems that are not selected."""
        if device not in self._placeholders:
            zeros = jax.tree.map(_zeros_if_abstract, self._example_arguments())
            self._placeholders[device] = jax.device_put(zeros, device)
        placeholders = self._placeholders[device]
        searches, problems = list(placeholders.searches), list(placeholders.problems)
        if search is not None:
            searches[selection.search] = search
        problems[selection.problem] = task
        assert self._program is not None
        return self._program.on(device)(
            searches, problems, queue or placeholders.queue, jax.tree.map(np.int64, selection)
        )

    def _compile(self) -> Program:
        uninitialised.register()
        tiles = tuple(tile for tile, _ in self._problems)
        fused = Fused(MeasurePoints(self._key.derivative), tiles)
        selection = Selection(*np.zeros(4, np.int64))
        return compile_for(self._devices, fused, *self._example_arguments(), selection)

    def _example_arguments(self) -> _Arguments:
        points = np.zeros((0, self._key.dim), self._key.dtype)
        empty = self._queue(points, np.zeros(0, bool), np.zeros(0, np.uint64))
        return _Arguments(list(self._searches.values()), list(self._problems.values()), empty)

    def _queue(
        self, points: np.ndarray, counts: np.ndarray, keys: np.ndarray | None = None
    ) -> Queue:
        """Pad a request to the one length that the program is compiled for."""
        request = Request(points, counts, keys if self._key.noisy else None)
        rows = self._capacity
        padded = jax.tree.map(lambda part: np.resize(part, (rows, *part.shape[1:])), request)
        order = np.arange(rows, dtype=np.int32)
        return Queue(padded, order, order, np.int32(len(points)))

    def _give_up(self, error: Exception) -> None:
        self._program = None
        warnings.warn(
            "the searches could not be compiled together with their problems, so they run more slowly. "
            f"{type(error).__name__}: {error}",
            RuntimeWarning,
            stacklevel=1,
        )
