"""Computing the pieces of one cell, here or on a worker."""

import platform
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

import jaxrel
from jaxrel._execution import Job, Rows
from jaxrel._planning import plan_for, population_for
from jaxrel._study.entries import OVERRIDES, ProblemEntry
from jaxrel._study.folder import Piece
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.problems.black_box import supervise

_EVALUATIONS_PER_VARIABLE = 10_000


class Cell(NamedTuple):
    """All that is needed to make the runs of one algorithm on one problem."""

    id: str
    problem: ProblemEntry
    algorithm: Algorithm
    settings: dict[str, Any]
    overrides: dict[str, Any]

    def options(self) -> dict[str, Any]:
        """The study's budget, unless the algorithm has its own."""
        options = {key: self.settings.get(key) for key in OVERRIDES}
        if self.overrides.keys() & {"iterations", "evaluations"}:
            options |= {"iterations": None, "evaluations": None}
        options |= self.overrides
        if options["iterations"] is None and options["evaluations"] is None:
            options["evaluations"] = _EVALUATIONS_PER_VARIABLE * self.problem.record["dim"]
        return options

    def effort(self) -> float:
        """Roughly how long a run takes, in no unit."""
        options = self.options()
        evaluations = options["evaluations"] or (1 + options["iterations"]) * (
            options["population"] or 50
        )
        return evaluations * (4 + self.problem.record["dim"])

    def prepare(self, count: int, devices: Sequence[Any]) -> Job:
        problem, options, seed = (
            self.problem.build(),
            self.options(),
            np.uint64(self.settings["key"]),
        )
        options["population"] = population_for(
            problem, self.algorithm, options["population"], options["evaluations"]
        )
        logs = {key: self.settings[key] for key in ("dtype", "history", "diversity")}
        plan = plan_for(problem, self.algorithm, key=seed, **options, **logs)
        return Job(problem, self.algorithm, options["population"], plan, seed, count, devices)


class Halt(threading.Event):
    """Ends one piece. It is also set once the whole study is halted."""

    def __init__(self, study: threading.Event) -> None:
        super().__init__()
        self._study = study

    def is_set(self) -> bool:
        return super().is_set() or self._study.is_set()


def compute(
    job: Job,
    numbers: range,
    device: Any,
    halt: threading.Event,
    watch: Callable[[np.ndarray], Any] = len,
) -> Piece | None:
    """Make these runs, or None if halted. ``watch`` is given the live shares done of each."""
    rows, width, own = Rows(job, numbers), job.layout.width, Halt(halt)
    device = device if device in job.layout.devices else job.layout.devices[0]
    watch(rows.shares)
    # Groups begin at multiples of their width, so a run's place in one never depends on the piece.
    with supervise(job.boxes, own):
        for first in range(numbers.start - numbers.start % width, numbers.stop, width):
            if not own.is_set():
                job.run_group(device, first, rows, own)
    if own.is_set():
        return None
    versions = {module.__name__: module.__version__ for module in (jaxrel, jax, jaxlib, np)}
    about = {
        "versions": versions | {"python": platform.python_version()},
        "device": f"{device.platform} ({platform.machine() if device.platform == 'cpu' else device.device_kind})",
        "dtype": job.plan.given.dtype.name,
        "population": job.population,
    }
    return Piece(
        numbers, rows.columns | {f"history_{k}": v for k, v in rows.history.items()}, about
    )


def explained(error: BaseException) -> str:
    return (
        str(error) if isinstance(error, jaxrel.InputError) else f"{type(error).__name__}: {error}"
    )
