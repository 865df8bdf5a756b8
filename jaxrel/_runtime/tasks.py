"""Advance many tasks together, so that one launch serves them all.

A task is a generator. It yields a `WorkRequest` for some rows of work, and is sent their answers.
"""

import itertools
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxrel._runtime.runner import take

_NUMBERS_A_LAUNCH = 2**24


class WorkRequest(NamedTuple):
    """Rows of work for ``work(*options, rows)``, which answers each row on its own.

    ``size`` is roughly how many numbers the rows and their answers hold in all.
    """

    work: Callable[..., object]
    options: tuple[Hashable, ...]
    rows: object
    size: int


_Result = TypeVar("_Result")
# What a task is sent depends on the request that it has just yielded.
Task = Generator[WorkRequest, Any, _Result]


def _launches(waiting: dict[int, WorkRequest]) -> Iterator[dict[int, WorkRequest]]:
    """Group the requests that one call can serve, as far as memory allows."""
    kinds: dict[Hashable, list[int]] = {}
    for task, request in waiting.items():
        shapes = tuple(leaf.shape[1:] for leaf in jax.tree.leaves(request.rows))
        kinds.setdefault((request.work, request.options, shapes), []).append(task)
    for tasks in kinds.values():
        launch: dict[int, WorkRequest] = {}
        size = 0
        for task in tasks:
            if launch and size + waiting[task].size > _NUMBERS_A_LAUNCH:
                yield launch
                launch = {}
                size = 0
            launch[task], size = waiting[task], size + waiting[task].size
        yield launch


def _serve(requests: list[WorkRequest]) -> list[object]:
    """Serve alike requests by one call, and cut its answer into theirs."""
    rows = [request.rows for request in requests]
    work, options = requests[0].work, requests[0].options
    table = work(*options, jax.tree.map(lambda *parts: np.concatenate(parts), *rows))
    ends = np.cumsum([0, *(len(jax.tree.leaves(own)[0]) for own in rows)])
    return [take(table, slice(*span)) for span in itertools.pairwise(ends)]


def _run_wave(tasks: list[Task[_Result]]) -> list[_Result]:
    results: dict[int, _Result] = {}
    waiting: dict[int, WorkRequest] = {}

    def resume(numbers: Iterable[int], answers: list[object]) -> None:
        for number, answer in zip(numbers, answers, strict=True):
            try:
                waiting[number] = tasks[number].send(answer)
            except StopIteration as end:
                waiting.pop(number, None)
                results[number] = end.value

    resume(range(len(tasks)), [None] * len(tasks))
    while waiting:
        for launch in list(_launches(waiting)):
            resume(launch, _serve(list(launch.values())))
    return [results[number] for number in range(len(tasks))]


def together(tasks: Iterable[Task[_Result]], most: int) -> list[_Result]:
    """Run the tasks, at ``most`` so many at a time, and return what each returns.

    An answer is a view of its whole launch's, so a task must let go of a large one before it asks
    again.
    """
    queue = iter(tasks)
    results = []
    while wave := list(itertools.islice(queue, most)):
        results += _run_wave(wave)
    return results
