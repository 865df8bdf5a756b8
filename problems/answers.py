"""The answers that black boxes gave to one reliability analysis, kept in case it is cut short.

Given the same answers, an analysis asks the same questions in the same order. So it is resumed by starting it
again, and only the answers that are missing then cost a call.
"""

import collections
import contextlib
import contextvars
import dataclasses
import hashlib
from collections.abc import Iterator

import numpy as np

from jaxrel.problems.journal import Call

# A function that has been called more often than this is cheap to call again.
_MOST_KEPT = 2**24
_Key = tuple[
    int, tuple[int, ...], bytes
]  # the box's number, the answers' shape, the points' digest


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
        self._boxes: dict[object, int] = {}  # numbered by first use, so that a mended box fits too
        self._asked = collections.Counter[_Key]()

    @contextlib.contextmanager
    def answering(self, box: object, call: Call, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Fill in those of the ``rows`` that are known, and yield the others for the box to answer."""
        answers, number = self._answers, self._boxes.setdefault(box, len(self._boxes))
        digest = hashlib.blake2b(call.points[rows].tobytes(), digest_size=16).digest()
        key = number, call.values.shape[1:], digest
        earlier, place = answers.batches.get(key, []), self._asked[key]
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
