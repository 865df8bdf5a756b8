"""The option ``record`` of a study, which names parts of the algorithms' states."""

from collections.abc import Iterable, Mapping, Sequence

import jax
import numpy as np

from jaxrel._optimize.external import External
from jaxrel._study.cells import Cell
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.search import driver, recording

Recorded = str | Iterable[str] | Mapping[str, str]


def labelled_paths(record: Recorded) -> list[list[str]]:
    """Pairs of a label and a path, as the study's settings store them."""
    given = (
        [record] if isinstance(record, str) or not isinstance(record, Iterable) else list(record)
    )
    pairs = [[label, record[label] if isinstance(record, Mapping) else label] for label in given]
    if not pairs or not all(isinstance(text, str) and text for pair in pairs for text in pair):
        raise InputError(
            'record takes paths in the state, such as "memory.scales", or a dict from labels to '
            f"those, not {record!r}"
        )
    return pairs


def refuse_unknown_paths(cells: Sequence[Cell]) -> None:
    """Each path must be in the state of one of these cells' algorithms, at least."""
    missing = [path for _, path in cells[0].settings["record"]]
    known: list[str] = []

    def look_into(plan: driver.Plan) -> None:
        state = driver.start(plan, np.uint64(0), np.True_).state  # type: ignore[arg-type]
        known.extend(recording.paths_in(state))
        missing[:] = [path for path in missing if recording.part_at(state, path) is None]

    for cell in cells:
        if missing and not isinstance(cell.algorithm, External):
            # JAX would reuse the trace of one function, and then not call it for the next cell.
            jax.eval_shape(lambda plan: look_into(plan), cell.setup().plan)
    if missing:
        raise InputError(
            f"record names {missing[0]!r}, which is no array of any algorithm's state. They have: "
            f"{', '.join(dict.fromkeys(known)) or 'none'}"
        )
