"""The checks, against a folder's stored runs, that a request may add to them."""

from collections.abc import Iterable

import numpy as np

from jaxrel._study import rechecks, revisions
from jaxrel._study.cells import Cell
from jaxrel._study.folder import Folder, PieceFile, read_piece
from jaxrel._study.manifest import Doubts, conflict_error
from jaxrel._study.pieces import Piece, missing_runs
from jaxrel._study.problem_entries import ProblemEntry
from jaxrel._study.records import Manifest
from jaxrel.kernels.checks import InputError


def refuse_other_revision(cell: Cell, piece: Piece) -> None:
    """Runs that two releases compute differently must not be mixed in one cell."""
    if what := revisions.difference(piece.metadata, cell.revisions):
        raise InputError(
            f"the stored runs of {type(cell.algorithm).__name__} on {cell.problem.record['name']} were made "
            f"by a release in which {what} worked differently, so none can be added to them. They can "
            "still be read. Use another folder or another label, or finish with that release"
        )


def _first_undamaged(files: Iterable[PieceFile], *wanted: str) -> Piece | None:
    return next(filter(None, (read_piece(file.path, file.numbers, wanted) for file in files)), None)


def _recheck_problem(
    entry: ProblemEntry, problem_id: str, folder: Folder, stored: Manifest
) -> rechecks.Recheck:
    """Compare a problem with the first piece of each of its stored cells, requested or not."""
    if entry.own is None:
        return rechecks.Recheck()
    cells = [name for name in stored["cells"] if name.startswith(problem_id)]
    wanted = *rechecks.ARRAYS_NEEDED, *rechecks.FRONT_ARRAYS
    firsts = (_first_undamaged(folder.files(name), *wanted) for name in cells)
    if not (pieces := [rechecks.results_in(piece.arrays) for piece in firsts if piece]):
        return rechecks.Recheck()
    results = {
        name: np.concatenate([arrays[name] for arrays in pieces]) for name in rechecks.ARRAYS_NEEDED
    }
    if "probes" not in entry.record:
        return rechecks.recheck_black_box(entry.own, results, stored["settings"]["dtype"])
    signed = any("residuals" in old and old["id"] == problem_id for old in stored["problems"])
    probes = np.array(entry.record["probes"], float)
    return rechecks.recheck_functions(entry.own, probes, results, signed)


def check_stored_runs(
    cells: list[Cell], runs: int, folder: Folder, stored: Manifest, doubts: Doubts
) -> Doubts:
    """Refuse to add to runs of another revision, or to use the runs of a problem that has changed.

    Return the ``doubts`` as they stand after the problems were evaluated at stored results.
    """
    for cell in cells:
        files = folder.files(cell.id)
        will_grow = files and any(missing_runs((file.numbers for file in files), runs, runs))
        if will_grow and (piece := _first_undamaged(files)):
            refuse_other_revision(cell, piece)
    doubts = dict(doubts)
    for problem_id, entry in {cell.id.partition("-")[0]: cell.problem for cell in cells}.items():
        found = _recheck_problem(entry, problem_id, folder, stored)
        where = f"problem {entry.record['name']}"
        if found.change:
            raise conflict_error([f"{where}: {found.change}"])
        if found.doubt:
            doubts[problem_id] = f"{where}: it is taken to be unchanged, but {found.doubt}"
        elif found.same:
            doubts.pop(problem_id, None)
    return doubts
