"""Computing the pieces of one cell, here or on a worker."""

import platform
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

from jaxrel._optimize.batch import Batch
from jaxrel._optimize.checkpoint import Checkpoint
from jaxrel._optimize.group import Columns
from jaxrel._optimize.planning import Setup, prepare
from jaxrel._optimize.workload import Workload
from jaxrel._runtime.workers import Workers
from jaxrel._study import revisions
from jaxrel._study.entries import OVERRIDES, ProblemEntry
from jaxrel._study.pieces import Piece
from jaxrel._version import VERSION
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.search.contract import Algorithm

_EVALUATIONS_PER_VARIABLE = 10_000
_NOT_STORED = ("standard_error", "polish_status")


class Cell(NamedTuple):
    """All that is needed to make the runs of one algorithm on one problem."""

    id: str
    problem: ProblemEntry
    algorithm: Algorithm
    settings: dict[str, Any]
    overrides: dict[str, Any]
    workload: Workload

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

    @property
    def stamp(self) -> dict[str, int]:
        return revisions.stamp(self.algorithm, self.problem)

    @property
    def seed(self) -> np.uint64:
        return np.uint64(self.settings["key"])

    def setup(self) -> Setup:
        logs = {key: self.settings[key] for key in ("dtype", "history", "diversity")}
        return prepare(
            self.problem.build(), self.algorithm, key=self.seed, **self.options(), **logs
        )

    def batch(self, count: int, devices: Sequence[Any]) -> Batch:
        return Batch(self.setup(), self.seed, count, devices, workload=self.workload)


def compute(
    batch: Batch,
    numbers: range,
    device: Any,
    study: Workers,
    watch: Callable[[np.ndarray], Any] = len,
) -> Piece:
    """Make these runs on one worker. ``watch`` is given the live shares done of each."""
    device = device if device in batch.layout.devices else batch.layout.devices[0]
    watch((work := Checkpoint(numbers)).shares)
    batch.compute(Workers(within=study), work, (device,))
    return as_piece(batch.setup, numbers, work.table, device)


def as_piece(setup: Setup, numbers: range, columns: Columns, device: Any) -> Piece:
    versions = {module.__name__: module.__version__ for module in (jax, jaxlib, np)}
    kind = platform.machine() if device.platform == "cpu" else device.device_kind
    about: dict[str, Any] = {
        "versions": {"jaxrel": VERSION, **versions, "python": platform.python_version()},
        "device": f"{device.platform} ({kind})",
        "dtype": setup.plan.given.dtype.name,
        "population": setup.population,
        "first_population": setup.algorithm.first_size(setup.population),
    }
    return Piece(numbers, {k: v for k, v in columns.items() if k not in _NOT_STORED}, about)


def explained(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
