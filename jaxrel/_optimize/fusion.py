"""One program on a CPU for the searches and the problems of a long job.

A linked loop pays a host call for each request, and a study of many cells would pay a compilation
for each pair of a search and a problem. A fused program holds each search and each problem once,
and a `Selection` says which pair to run. `kernels.search.fused` has the traced code. This module
collects the parts, compiles them and supplies the arguments.
"""

import collections
import functools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel.kernels.compiler.programs import Program, compile_for
from jaxrel.kernels.evaluation import Queue, Request
from jaxrel.kernels.jax_internals.cutting import Signature
from jaxrel.kernels.jax_internals.host_calls import HostCall
from jaxrel.kernels.search import loop
from jaxrel.kernels.search.driver import Plan
from jaxrel.kernels.search.evaluators import MeasurePoints
from jaxrel.kernels.search.fused import NO_SEARCH, Fused, Selection, Workspace, blank_workspace
from jaxrel.kernels.search.loop import LoopState
from jaxrel.kernels.search.task import Task


class FusionKey(NamedTuple):
    """What searches and problems must have in common to share one fused program."""

    derivative: str | None
    residuals: int
    noisy: bool
    dim: int
    dtype: np.dtype


def _queue_of(request: Request, capacity: int) -> Queue:
    """Pad a request to the one length that the program is compiled for."""
    padded = jax.tree.map(lambda part: np.resize(part, (capacity, *part.shape[1:])), request)
    order = np.arange(capacity, dtype=np.int32)
    return Queue(padded, order, order.copy(), np.int32(len(request.points)))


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
        self._placeholders: dict[jax.Device, tuple[list[Plan], list[Task]]] = {}
        # Each call takes one of these and puts it back, so there come to be as many as workers.
        self._idle_workspaces: dict[jax.Device, list[Workspace]] = collections.defaultdict(list)

    def add_search(self, plan: Plan, state: LoopState) -> int:
        """Add the loop of one stage, and return its index."""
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
        workspace, index = self._take_workspace(device), selection.search
        spare = workspace.states[index]
        # The program overwrites the state that it is given, and the caller may still need its own.
        workspace.states[index] = jax.device_put(state, device, may_alias=False)
        workspace, shares = self._call(device, selection, task, workspace, plan)
        state, workspace.states[index] = workspace.states[index], spare
        self._idle_workspaces[device].append(workspace)
        return state, shares[index]

    def respond(self, device: jax.Device, problem: int, task: Task, request: HostCall) -> None:
        """Answer the request of a linked program, by running the problem with no search."""
        selection = Selection(NO_SEARCH, problem, steps=0, floor=0)
        workspace = self._take_workspace(device)
        capacity = len(workspace.queue.order)
        for first in range(0, len(request.inputs[0]), capacity):
            rows = slice(first, first + capacity)
            queue = _queue_of(Request(*(part[rows] for part in request.inputs)), capacity)
            workspace, _ = self._call(device, selection, task, workspace._replace(queue=queue))
            request.outputs[0][:, rows] = np.array(workspace.reply)[:, : queue.length]
        self._idle_workspaces[device].append(workspace)

    def _take_workspace(self, device: jax.Device) -> Workspace:
        try:
            return self._idle_workspaces[device].pop()
        except IndexError:
            zeros = jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), self._workspace_shapes)
            return jax.device_put(zeros, device, may_alias=False)

    def _call(
        self,
        device: jax.Device,
        selection: Selection,
        task: Task,
        workspace: Workspace,
        plan: Plan | None = None,
    ) -> tuple[Workspace, list[Array]]:
        """Run the program, with placeholders for the plans and problems that are not selected."""
        if device not in self._placeholders:
            self._placeholders[device] = jax.device_put(self._examples(), device)
        plans, tasks = self._placeholders[device]
        plans, tasks = list(plans), list(tasks)
        if plan is not None:
            plans[selection.search] = plan
        tasks[selection.problem] = task
        assert self._program is not None
        return self._program.on(device)(plans, tasks, workspace, jax.tree.map(np.int64, selection))

    def _compile(self) -> Program:
        tiles = tuple(tile for tile, _ in self._problems)
        fused = Fused(MeasurePoints(self._key.derivative), tiles)
        arguments = *self._examples(), self._workspace_shapes, Selection(*np.zeros(4, np.int64))
        return compile_for(self._devices, fused, *arguments, donate=[2])

    def _examples(self) -> tuple[list[Plan], list[Task]]:
        return [plan for plan, _ in self._searches.values()], list(self._problems.values())

    @functools.cached_property
    def _workspace_shapes(self) -> Workspace:
        """They come from a program, as the disk cache then has them with no tracing."""
        keys = np.zeros(0, np.uint64) if self._key.noisy else None
        request = Request(np.zeros((0, self._key.dim), self._key.dtype), np.zeros(0, bool), keys)
        pairs = list(self._searches.values())
        return compile_for(self._devices[:1], blank_workspace, pairs, request, effort="once").output

    def _give_up(self, error: Exception) -> None:
        self._program = None
        warnings.warn(
            "the searches could not be compiled together with their problems, so they run more slowly. "
            f"{type(error).__name__}: {error}",
            RuntimeWarning,
            stacklevel=1,
        )
