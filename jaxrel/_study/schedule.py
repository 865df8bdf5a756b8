"""The pieces that a study still has to compute, and the results and failures so far.

`local.compute_pending`, or its counterpart in `cluster`, works through them.
"""

import threading
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jaxrel._study.cells import Cell
from jaxrel._study.folder import Folder
from jaxrel._study.pieces import Piece, missing_runs
from jaxrel._study.resuming import refuse_other_revision


class PendingPiece(NamedTuple):
    cell: Cell
    numbers: range  # of its runs


class StudySchedule:
    """Workers take the pieces in ``pending`` by their index, and any thread may `finish` one.

    They are first listed from the names of the stored files alone, so that work starts at once.
    ``pieces`` and ``failures`` are by the id of the cell.
    """

    def __init__(
        self, cells: list[Cell], runs: int, piece_size: int, folder: Folder | None
    ) -> None:
        self._cells = cells
        self._runs = runs
        self._piece_size = piece_size
        self._folder = folder
        self._lock = threading.Lock()
        self.pieces: dict[str, list[Piece]] = {cell.id: [] for cell in cells}
        self.failures: dict[str, str] = {}
        self._list_pending(
            lambda cell_id: [file.numbers for file in folder.files(cell_id)] if folder else []
        )

    def _list_pending(self, finished_runs: Callable[[str], Iterable[range]]) -> None:
        self.pending = [
            PendingPiece(cell, numbers)
            for cell in self._cells
            if cell.id not in self.failures
            for numbers in missing_runs(finished_runs(cell.id), self._runs, self._piece_size)
        ]
        self._efforts = [cell.effort() * len(numbers) for cell, numbers in self.pending]
        self._total_effort = sum(self._efforts)
        self._finished_effort = 0.0
        self._in_progress: dict[int, np.ndarray] = {}
        if self._folder is not None:
            # A cell that failed in an earlier call is now tried again.
            for cell_id in {piece.cell.id for piece in self.pending}:
                self._folder.clear_failure(cell_id)

    def load_stored_pieces(self) -> None:
        """Read what earlier calls stored. The runs of any damaged file become pending again."""
        if self._folder is not None:
            for cell_id, pieces in self.pieces.items():
                loaded = {piece.path for piece in pieces}
                pieces += self._folder.pieces(cell_id, set_damaged_aside=True, skip=loaded)
        self._list_pending(lambda cell_id: (piece.numbers for piece in self.pieces[cell_id]))
        for cell, _ in self.pending:
            for piece in self.pieces[cell.id]:
                refuse_other_revision(cell, piece)

    def track_progress(self, index: int, shares: np.ndarray) -> None:
        """``shares`` says how far each run of a piece has got, and its worker updates it in place."""
        self._in_progress[index] = shares

    def finish(self, index: int, outcome: Piece | str) -> None:
        """Store a computed piece, or the reason why its cell failed."""
        cell = self.pending[index].cell
        if isinstance(outcome, Piece):
            outcome = outcome._replace(metadata=outcome.metadata | cell.revisions)
            if self._folder is not None:
                outcome = self._folder.save(cell.id, outcome)
        with self._lock:
            self._in_progress.pop(index, None)
            self._finished_effort += self._efforts[index]
            if isinstance(outcome, Piece):
                self.pieces[cell.id].append(outcome)
            elif cell.id not in self.failures:
                self.failures[cell.id] = outcome
                if self._folder is not None:
                    self._folder.save_failure(cell.id, outcome)

    def share_done(self) -> float:
        in_progress = self._in_progress.copy()  # Workers may change it meanwhile.
        partly = sum(self._efforts[index] * shares.mean() for index, shares in in_progress.items())
        return (self._finished_effort + partly) / self._total_effort
