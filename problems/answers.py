"""The answers that black boxes gave to one reliability analysis, kept in case it is cut short.

Given the same answers, an analysis asks the same questions in the same order. So it is resumed by starting it
again, and only the answers that are missing then cost a call.

The optimiser keeps its answers in a `journal` instead. It has checkpoints, so it can drop the answers
of each finished iteration. An analysis has none and needs all of them, so only a digest of each batch
of points is kept here.

Both ask a box only for what they lack. A box with a store then looks there first (`box_calls`).
"""

import collections
import contextlib
import contextvars
import dataclasses
import hashlib
from collections.abc import Iterator

import numpy as np

from jaxrel.problems.journal import Call

# No more answers than this are kept. A function that can be called so often is cheap to call again.
_MOST_KEPT = 2**24
# The box's number, the shape of one answer, and the digest of the points.
_Key = tuple[int, tuple[int, ...], bytes]


@dataclasses.dataclass
class Answers:
    """For each batch of points, the values and which rows have one. A noisy box may get a batch twice."""

    batches: dict[_Key, list[tuple[np.ndarray, np.ndarray]]] = dataclasses.field(
        default_factory=dict
    )
    calls: int = 0


class Attempt:
    """One try at an analysis. It takes from ``answers`` what earlier ones got, and adds its own."""

    def __init__(self, answers: Answers) -> None:
        self._answers = answers
        # Boxes are numbered by first use, so that the user may replace one that raised an error.
        self._boxes: dict[object, int] = {}
        self._asked = collections.Counter[_Key]()

    @contextlib.contextmanager
    def answering(self, box: object, call: Call, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Fill in those of the ``rows`` that are known, and yield the others for the box to answer."""
        answers = self._answers
        number = self._boxes.setdefault(box, len(self._boxes))
        digest = hashlib.blake2b(call.points[rows].tobytes(), digest_size=16).digest()
        key = number, call.values.shape[1:], digest
        earlier = answers.batches.get(key, [])
        place = self._asked[key]  # how often this attempt has asked the same before
        if place < len(earlier):
            values, answered = earlier[place]
            call.take_in(rows[answered], values[answered])
        missing = rows[~call.answered[rows]]
        try:
            yield missing
        finally:
            if answers.calls < _MOST_KEPT:
                earlier[place : place + 1] = [(call.values[rows], call.answered[rows])]
                answers.batches[key] = earlier
                answers.calls += int(call.answered[missing].sum())
                self._asked[key] += 1


attempt: contextvars.ContextVar[Attempt | None] = contextvars.ContextVar("attempt", default=None)
