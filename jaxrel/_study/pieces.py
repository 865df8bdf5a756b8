"""A piece, and the bytes of its file."""

import contextlib
import json
from collections.abc import Container, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxrel._study.archives import ArrayArchive, pack_arrays
from jaxrel._study.records import PieceMetadata

# The arrays that become a study's table. The points and the histories are far larger.
COLUMNS = {
    "value": float,
    "feasible": bool,
    "evaluations": int,
    "violation": float,
    "iterations": int,
    "improved_at": int,
    "failures": int,
    "status": str,
}


class Piece(NamedTuple):
    """Consecutive runs of one cell: arrays with a row for each, and what computed them.

    If it has a ``path``, some of its arrays may have been left there.
    """

    numbers: range
    arrays: dict[str, np.ndarray]
    metadata: PieceMetadata
    path: Path | None = None


def missing_runs(finished: Iterable[range], runs: int, piece_size: int) -> Iterator[range]:
    """The run numbers below ``runs`` that are not finished, cut at the multiples of ``piece_size``."""
    first = 0
    for numbers in [*sorted(finished, key=lambda numbers: numbers.start), range(runs, runs)]:
        gap_end = min(numbers.start, runs)
        while first < gap_end:
            stop = min(first - first % piece_size + piece_size, gap_end)
            yield range(first, stop)
            first = stop
        first = max(first, numbers.stop)


def encode_piece(cell: str, piece: Piece) -> bytes:
    place = {"cell": cell, "first": piece.numbers.start, "stop": piece.numbers.stop}
    about = np.array(json.dumps({**piece.metadata, **place, "arrays": sorted(piece.arrays)}))
    return pack_arrays({"about": about, **piece.arrays})


def decode_piece(
    content: bytes, cell: str, numbers: range, wanted: Container[str] | None
) -> Piece | None:
    """The piece with the ``wanted`` arrays, or with all. None if any part of the file is damaged."""
    # Damage shows as a fault of any layer: the archive, a header or the JSON.
    with contextlib.suppress(Exception):
        archive = ArrayArchive(content)
        about = json.loads(archive.array("about").item())
        place = [about.pop(key) for key in ("cell", "first", "stop")]
        names = about.pop("arrays")
        arrays = {name: archive.array(name) for name in names if wanted is None or name in wanted}
        whole = archive.size == 1 + len(names) and all(
            len(array) == len(numbers) for array in arrays.values()
        )
        if whole and place == [cell, numbers.start, numbers.stop]:
            return Piece(numbers, arrays, about)
    return None
