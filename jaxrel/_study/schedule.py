"""What a study still has to do, and what has come of it."""

import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from jaxrel._study import manifest, rechecks, revisions
from jaxrel._study.cells import Cell
from jaxrel._study.entries import ProblemEntry
from jaxrel._study.folder import Folder, read_piece
from jaxrel._study.pieces import Piece
from jaxrel.kernels.checks import InputError


def _gaps(held: Iterable[range], runs: int, size: int) -> Iterator[range]:
    """The runs that no piece holds, cut at the multiples of ``size``."""
    first = 0
    for numbers in [*sorted(held, key=lambda numbers: numbers.start), range(runs, runs)]:
        while first < (stop := min(numbers.start, runs)):
            yield (gap := range(first, min(first - first % size + size, stop)))
            first = gap.stop
        first = max(first, numbers.stop)


def _first_sound(files: Iterable[tuple[Any, range]], *wanted: str) -> Piece | None:
    return next(filter(None, (read_piece(*file, wanted) for file in files)), None)


def _rechecked(
    entry: ProblemEntry, problem_id: str, folder: Folder, stored: manifest.Manifest
) -> rechecks.Recheck:
    """A problem against the first piece of each of its stored cells, whether asked for or not."""
    if entry.own is None:
        return rechecks.Recheck()
    cells = [name for name in stored["cells"] if name.startswith(problem_id)]
    firsts = (_first_sound(folder.files(name), *rechecks.STORED) for name in cells)
    if not (pieces := [piece.arrays for piece in firsts if piece]):
        return rechecks.Recheck()
    # The histories of two cells may differ in length.
    pieces = [own | {"history_value": own["history_value"][:, :1]} for own in pieces]
    results = {name: np.concatenate([own[name] for own in pieces]) for name in rechecks.STORED}
    if "probes" not in entry.record:
        return rechecks.of_black_box(entry.own, results, stored["settings"]["dtype"])
    signed = any("residuals" in old and old["id"] == problem_id for old in stored["problems"])
    return rechecks.of_functions(
        entry.own, np.array(entry.record["probes"], float), results, signed
    )


def refuse_mixing(
    cells: list[Cell], runs: int, folder: Folder, stored: manifest.Manifest, doubts: dict[str, str]
) -> dict[str, str]:
    """Refuse to add runs of other numerics to a cell, or to take the runs of another problem.

    Return the ``doubts``, by id, as they stand after a look at the stored results.
    """
    for cell in cells:
        files = folder.files(cell.id)
        growing = files and any(_gaps((numbers for _, numbers in files), runs, runs))
        if (
            growing
            and (piece := _first_sound(files))
            and (what := revisions.differing(piece.about, cell.stamp))
        ):
            raise InputError(_mixing(cell, what))
    doubts = dict(doubts)
    for problem_id, entry in {cell.id.partition("-")[0]: cell.problem for cell in cells}.items():
        found = _rechecked(entry, problem_id, folder, stored)
        where = f"problem {entry.record['name']}"
        if found.change:
            raise manifest.conflict([f"{where}: {found.change}"])
        if found.doubt:
            doubts[problem_id] = f"{where}: it is taken to be unchanged, but {found.doubt}"
        elif found.same:
            doubts.pop(problem_id, None)
    return doubts


def _mixing(cell: Cell, what: str) -> str:
    return (
        f"the stored runs of {type(cell.algorithm).__name__} on {cell.problem.record['name']} were made "
        f"by a release in which {what} worked differently, so none can be added to them. They can "
        "still be read. Use another folder or another label, or finish with that release"
    )


class Schedule:
    """``tasks`` are the pieces to compute. Any thread may settle one.

    They are planned from the names of the stored files alone, so that work starts at once.
    """

    def __init__(self, cells: list[Cell], runs: int, size: int, folder: Folder | None) -> None:
        self._cells, self._runs, self._size = cells, runs, size
        self._folder, self._lock = folder, threading.Lock()
        self.pieces: dict[str, list[Piece]] = {cell.id: [] for cell in cells}
        self.failures: dict[str, str] = {}
        self._plan(lambda name: (numbers for _, numbers in folder.files(name)) if folder else ())

    def _plan(self, held: Callable[[str], Iterable[range]]) -> None:
        self.tasks = [
            (cell, gap)
            for cell in self._cells
            if cell.id not in self.failures
            for gap in _gaps(held(cell.id), self._runs, self._size)
        ]
        self._efforts = [cell.effort() * len(numbers) for cell, numbers in self.tasks]
        self._total, self._done = sum(self._efforts), 0.0
        self._live: dict[int, np.ndarray] = {}
        for name in {cell.id for cell, _ in self.tasks} if self._folder else ():
            self._folder.note_failure(name, None)  # type: ignore[union-attr]

    def read_the_rest(self) -> None:
        """Read what was stored before. The ``tasks`` are then those of the damaged pieces."""
        for name, known in self.pieces.items() if self._folder else ():
            known += self._folder.pieces(name, True, {piece.path for piece in known})  # type: ignore[union-attr]
        self._plan(lambda name: (piece.numbers for piece in self.pieces[name]))
        for cell, _ in self.tasks:
            for piece in self.pieces[cell.id]:
                if what := revisions.differing(piece.about, cell.stamp):
                    raise InputError(_mixing(cell, what))

    def watcher(self, index: int) -> Callable[[np.ndarray], None]:
        return lambda shares: self._live.__setitem__(index, shares)

    def settle(self, index: int, outcome: Piece | str) -> None:
        """Take in a finished piece, or the reason why its cell failed."""
        name = (cell := self.tasks[index][0]).id
        if isinstance(outcome, Piece):
            outcome = outcome._replace(about=outcome.about | cell.stamp)
            outcome = self._folder.save(name, outcome) if self._folder else outcome
        with self._lock:
            self._live.pop(index, None)
            self._done += self._efforts[index]
            if isinstance(outcome, Piece):
                self.pieces[name].append(outcome)
            elif name not in self.failures:
                self.failures[name] = outcome
                if self._folder is not None:
                    self._folder.note_failure(name, outcome)

    def share_done(self) -> float:
        partly = sum(
            self._efforts[index] * shares.mean() for index, shares in self._live.copy().items()
        )
        return (self._done + partly) / self._total
