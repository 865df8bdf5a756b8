"""One program for the searches and the problems of many batches on a CPU."""

import functools
from typing import Any

import jax
import numpy as np

from jaxrel._runtime.programs import Program, compile_for
from jaxrel.kernels.search import loop
from jaxrel.kernels.search.cutting import Signature
from jaxrel.kernels.search.driver import Plan
from jaxrel.kernels.search.requests import Request
from jaxrel.kernels.search.shared import NO_SEARCH, Choice, Shared
from jaxrel.kernels.search.task import Task


def _zeros(leaf: Any) -> Any:
    return np.zeros(leaf.shape, leaf.dtype) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf


class SharedProgram:
    """Batches add what they need and get its number. Then it is started, and then called.

    Searches or problems that differ only in their numbers get the same code.
    """

    def __init__(self, request: Request) -> None:
        self._request = request
        self._searches: dict[Any, tuple[Plan, loop.State]] = {}
        self._problems: dict[Any, Task] = {}
        self._program: Program | None = None
        # A call needs arguments for the searches and the problems that it does not run, too.
        self._idle = functools.cache(
            lambda d: jax.device_put(jax.tree.map(_zeros, self._shapes()), d)
        )

    def add_search(self, plan: Plan, state: loop.State) -> int:
        self._searches.setdefault(key := Signature.of(loop.step, plan, state), (plan, state))
        return list(self._searches).index(key)

    def add_problem(self, task: Task, tile: int) -> int:
        self._problems.setdefault(key := (tile, Signature.of(Shared, task)), task)
        return list(self._problems).index(key)

    def _shapes(self) -> tuple[Any, ...]:
        return list(self._searches.values()), list(self._problems.values()), self._request

    def start(self, devices: Any) -> None:
        shared, choice = Shared(tuple(tile for tile, _ in self._problems)), _choice(0, 0, 0, 0)
        self._program = compile_for(devices, shared, *self._shapes(), choice, use="shared")

    def wait(self) -> None:
        assert self._program is not None
        self._program.wait()

    def _call(self, device: Any, task: Task, choice: Choice, pair: Any, request: Any) -> Any:
        assert self._program is not None
        pairs, tasks, no_request = self._idle(device)
        pairs = [pair if place == choice.search else idle for place, idle in enumerate(pairs)]
        tasks = [task if place == choice.problem else idle for place, idle in enumerate(tasks)]
        return self._program.on(device)(pairs, tasks, request or no_request, choice)

    def answer(self, device: Any, problem: int, task: Task, request: Request) -> Any:
        return self._call(device, task, _choice(NO_SEARCH, problem, 0, 0), None, request)[0]

    def advance(
        self, device: Any, numbers: tuple[int, int], task: Task, pair: Any, steps: int, floor: int
    ) -> tuple[loop.State, Any]:
        """`loop.advance` for the search and the problem with these ``numbers``."""
        return self._call(device, task, _choice(*numbers, steps, floor), pair, None)[1][numbers[0]]


def _choice(*numbers: int) -> Choice:
    return Choice(*map(np.int64, numbers))
