"""One program on a CPU for the searches and the problems of a long job."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.kernels.compiler.programs import Program, compile_for
from jaxrel.kernels.evaluation import LARGEST_TILE, Queue, Request
from jaxrel.kernels.jax_internals.cutting import Signature
from jaxrel.kernels.jax_internals.host_calls import HostCall
from jaxrel.kernels.search import loop
from jaxrel.kernels.search.driver import Plan
from jaxrel.kernels.search.evaluators import Measure
from jaxrel.kernels.search.fused import NO_SEARCH, Choice, Fused
from jaxrel.kernels.search.task import Task

# A first population is evaluated in pieces of this many points.
_PIECE = 4 * LARGEST_TILE


class Kind(NamedTuple):
    """What the searches and the problems of one program have in common."""

    derivative: str | None
    residuals: int
    noisy: bool
    dim: int
    dtype: np.dtype


def _zeros(leaf: Any) -> Any:
    return np.zeros(leaf.shape, leaf.dtype) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf


class FusedProgram:
    """Searches and problems are added, and get their numbers. Then it is compiled, and then called.

    Those that differ only in their numbers get the same code.
    """

    def __init__(self, kind: Kind, devices: Sequence[jax.Device]) -> None:
        self._kind, self._devices = kind, devices
        self._searches: dict[Signature, tuple[Plan, loop.State]] = {}
        self._problems: dict[tuple[int, Signature], Task] = {}
        self._program: Program | None = None
        self._idle: dict[jax.Device, Any] = {}

    def add_search(self, plan: Plan, state: loop.State) -> int:
        self._searches.setdefault(key := Signature.of(loop.step, plan, state), (plan, state))
        return list(self._searches).index(key)

    def add_problem(self, task: Task, tile: int) -> int:
        self._problems.setdefault(key := (tile, Signature.of(Fused, task)), task)
        return list(self._problems).index(key)

    def _queue(self, points: np.ndarray, counts: np.ndarray, keys: Any = None) -> Queue:
        asked = Request(points, counts, keys if self._kind.noisy else None)
        padded = jax.tree.map(lambda part: np.resize(part, (_PIECE, *part.shape[1:])), asked)
        order = np.arange(_PIECE, dtype=np.int32)
        return Queue(padded, order, order, np.int32(len(points)))

    def _arguments(self) -> tuple[Any, ...]:
        points = np.zeros((0, self._kind.dim), self._kind.dtype)
        empty = self._queue(points, np.zeros(0, bool), np.zeros(0, np.uint64))
        return list(self._searches.values()), list(self._problems.values()), empty

    def _compile(self) -> Program:
        fused = Fused(Measure(self._kind.derivative), tuple(tile for tile, _ in self._problems))
        return compile_for(self._devices, fused, *self._arguments(), Choice(*np.zeros(4, np.int64)))

    def start(self) -> None:
        try:
            self._program = self._compile()
        except Exception as error:  # whatever a user's code raises
            self._give_up(error)

    def is_sound(self) -> bool:
        """Wait until it is compiled, and say whether that succeeded."""
        if (program := self._program) is not None:
            try:
                program.wait()
            except Exception as error:
                self._give_up(error)
        return self._program is not None

    def _give_up(self, error: Exception) -> None:
        self._program = None
        warnings.warn(
            "the searches could not be compiled together with their problems, so they run more slowly. "
            f"{type(error).__name__}: {error}",
            RuntimeWarning,
            stacklevel=1,
        )

    def _call(self, device: jax.Device, choice: Choice, task: Task, pair: Any, queue: Any) -> Any:
        # A call needs arguments for the searches and the problems that it does not run, too.
        if device not in self._idle:
            self._idle[device] = jax.device_put(jax.tree.map(_zeros, self._arguments()), device)
        pairs, tasks, empty = self._idle[device]
        pairs = [pair if place == choice.search else idle for place, idle in enumerate(pairs)]
        tasks = [task if place == choice.problem else idle for place, idle in enumerate(tasks)]
        assert self._program is not None
        return self._program.on(device)(
            pairs, tasks, queue or empty, Choice(*map(np.int64, choice))
        )

    def respond(self, device: jax.Device, problem: int, task: Task, request: HostCall) -> None:
        """Answer a linked program, which then needs no program of this problem's own."""
        for first in range(0, len(request.inputs[0]), _PIECE):
            rows = slice(first, first + _PIECE)
            queue = self._queue(*(np.array(part[rows]) for part in request.inputs))
            reply, _ = self._call(device, Choice(NO_SEARCH, problem, 0, 0), task, None, queue)
            request.outputs[0][:, rows] = np.asarray(reply)[:, : queue.length]

    def advance(
        self, device: jax.Device, choice: Choice, task: Task, plan: Plan, state: loop.State
    ) -> tuple[loop.State, Any]:
        """`loop.advance` for the chosen pair."""
        return self._call(device, choice, task, (plan, state), None)[1][choice.search]
