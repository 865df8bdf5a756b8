"""One cell of a study: how its `Batch` is built, and how a piece is computed with that batch.

From `Cell.setup` on, this is the path that `optimize` takes, so both give the same runs.
"""

import platform
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

from jaxrel._optimize.batch import Batch
from jaxrel._optimize.checkpoint import Checkpoint
from jaxrel._optimize.external import External
from jaxrel._optimize.external_batch import batch_class
from jaxrel._optimize.group import Columns
from jaxrel._optimize.planning import Setup, prepare
from jaxrel._optimize.workload import Workload
from jaxrel._runtime.workers import Workers
from jaxrel._study import protocols
from jaxrel._study.algorithm_entries import OVERRIDES
from jaxrel._study.pieces import Piece
from jaxrel._study.problem_entries import ProblemEntry
from jaxrel._study.records import PieceMetadata, StudySettings
from jaxrel._study.revisions import revisions_of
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
    settings: StudySettings
    overrides: dict[str, float]
    workload: Workload

    def options(self) -> dict[str, Any]:
        """The keyword arguments of a run: the study's budget, unless the algorithm has its own."""
        options: dict[str, Any] = {key: self.settings.get(key) for key in OVERRIDES}
        if self.overrides.keys() & {"iterations", "evaluations"}:
            options |= {"iterations": None, "evaluations": None}
        options |= self.overrides
        if "protocol" in self.settings:
            options |= protocols.run_options(self.settings, self.problem.record)
        if options["iterations"] is None and options["evaluations"] is None:
            options["evaluations"] = _EVALUATIONS_PER_VARIABLE * self.problem.record["dim"]
        return options

    def effort(self) -> float:
        """Roughly how long a run takes, in no unit. It weighs the cell in the progress bar."""
        options = self.options()
        evaluations = options["evaluations"] or (1 + options["iterations"]) * (
            options["population"] or 50
        )
        return evaluations * (4 + self.problem.record["dim"])

    @property
    def revisions(self) -> PieceMetadata:
        return revisions_of(self.algorithm, self.problem)

    @property
    def seed(self) -> np.uint64:
        return np.uint64(self.settings["key"])

    def setup(self) -> Setup:
        """Check the options and trace the problem. Nothing is compiled yet."""
        return prepare(
            self.problem.build(),
            self.algorithm,
            key=self.seed,
            dtype=self.settings["dtype"],
            history=self.settings["history"],
            diversity=self.settings["diversity"],
            records=tuple(path for _, path in self.settings.get("record", ())),
            fronts=self.problem.objectives > 1,
            **self.options(),
        )

    def batch(self, runs: int, devices: Sequence[jax.Device]) -> Batch:
        """The cell's programs, for groups as wide as suit ``runs`` runs. All its pieces share them."""
        setup = self.setup()
        return batch_class(setup)(setup, self.seed, runs, devices, workload=self.workload)


def compute(
    batch: Batch,
    numbers: range,
    device: jax.Device,
    study_workers: Workers,
    track_progress: Callable[[np.ndarray], None] | None = None,
) -> Piece:
    """Make these runs on the calling thread, once the batch's programs are compiled.

    A run's random numbers depend only on the seed and its number, so any worker gives the same
    piece. ``track_progress`` is given an array of the share done of each run, which stays current.
    """
    if device not in batch.layout.devices:
        device = batch.layout.devices[0]
    checkpoint = Checkpoint(numbers)
    if track_progress is not None:
        track_progress(checkpoint.shares)
    # Nested workers stop when the study is interrupted, and can fail without stopping it.
    batch.compute(Workers(within=study_workers), checkpoint, (device,))
    return as_piece(batch.setup, numbers, checkpoint.table, device)


def as_piece(setup: Setup, numbers: range, columns: Columns, device: jax.Device) -> Piece:
    versions = {module.__name__: module.__version__ for module in (jax, jaxlib, np)}
    kind = platform.machine() if device.platform == "cpu" else device.device_kind
    # An outside optimiser draws its own first points, so its runs pair with no others.
    is_outside = isinstance(setup.algorithm, External)
    metadata: PieceMetadata = {
        "versions": {"jaxrel": VERSION, **versions, "python": platform.python_version()},
        "device": f"{device.platform} ({kind})",
        "dtype": setup.plan.given.dtype.name,
        "population": setup.population,
        "first_population": 0 if is_outside else setup.algorithm.first_size(setup.population),
    }
    arrays = {name: column for name, column in columns.items() if name not in _NOT_STORED}
    return Piece(numbers, arrays, metadata)


def error_message(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
